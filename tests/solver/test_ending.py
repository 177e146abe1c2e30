"""Every fit ends."""

import ast
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import sklearn_wbsgd
from sklearn_wbsgd import WeightedBatchLogisticRegression

from ..reference import objectives


@pytest.mark.slow
def test_a_class_so_rare_that_a_sample_of_the_rows_lacks_it(rng):
    X = rng.normal(size=(200_000, 20))
    signal = X[:, 0] + rng.normal(size=len(X))
    y = signal >= np.sort(signal)[-20]
    other = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    for seed in range(8):
        model = WeightedBatchLogisticRegression(random_state=seed).fit(X, y)
        assert model.converged_
        model.coef_, model.intercept_ = other.coef_, other.intercept_
        assert model.objective_ == pytest.approx(objectives(model, X, y)[0], rel=1e-6)


def test_a_tolerance_of_zero_ends_in_a_warning():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200, 3))
    y = X[:, 0] + rng.normal(size=200) > 0
    with pytest.warns(ConvergenceWarning, match="tol=0"):
        model = WeightedBatchLogisticRegression(tol=0, max_iter=50).fit(X, y)
    assert model.n_iter_ <= 50
    assert model.gap_ < 1e-10


def test_no_compiled_loop_is_a_while_loop():
    """Ctrl-C cannot stop compiled code, so each of its loops runs over a range."""
    compiled = [
        node
        for path in Path(sklearn_wbsgd.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef)
        and any(
            "kernel" in name or "device" in name for name in map(ast.unparse, node.decorator_list)
        )
    ]
    assert len(compiled) > 20
    loose = [own.name for own in compiled if any(isinstance(n, ast.While) for n in ast.walk(own))]
    assert not loose
