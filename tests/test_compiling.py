"""What a first fit compiles, and how it says so."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_wbsgd._estimator.progress import Display
from sklearn_wbsgd._rows import design
from sklearn_wbsgd._runtime.compile import kernel

from .helpers import EVERY_LOSS, LOG_LOSSES, model_for, target_for

FIFTEEN = """
import numpy as np
from scipy import sparse
from sklearn_wbsgd import *

rng = np.random.default_rng(1)
for shape in (300, 8), (8000, 30):
    X = rng.normal(size=shape) * (rng.random(shape) < 0.4)
    y = X @ rng.normal(size=shape[1]) + rng.normal(size=shape[0])
    for rows in X, X.astype(np.float32), sparse.csr_matrix(X):
        WeightedBatchRegressor(verbose=1).fit(rows, y)
        WeightedBatchRegressor(l1_ratio=1, verbose=1).fit(rows, y)
        WeightedBatchRegressor(loss="quantile", verbose=1).fit(rows, y)
        WeightedBatchSVC(verbose=1).fit(rows, y > 0)
        WeightedBatchLogisticRegression(verbose=1).fit(rows, y > 0)
"""


def test_dense_smooth_fits_do_not_even_import_numba():
    code = """
import sys
import numpy as np
from sklearn_wbsgd import *
rng = np.random.default_rng(1)
for shape in (100, 4), (50_000, 20), (1000, 400), (80, 900):
    X = rng.normal(5, 2, shape).astype(np.float32)
    y = (X[:, 0] - 5) / 2 + rng.normal(size=len(X))
    WeightedBatchRegressor().fit(X, y).score(X, y)
    for loss in "poisson", "gamma", "tweedie":
        WeightedBatchRegressor(loss=loss).fit(X, np.exp(y)).score(X, np.exp(y))
    for edges in [0], [-1, 1]:
        WeightedBatchLogisticRegression(verbose=1).fit(X, np.digitize(y, edges)).predict(X)
print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("False\n")


def test_a_display_says_once_that_loops_are_compiled(capsys):
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # without a file, it is never in the cache
    double = kernel(namespace["double"])
    with Display(1, "Model", tol=1e-4, max_iter=10):
        assert (double(1), double(1.5)) == (2, 3.0)
    assert capsys.readouterr().out.count("Model: compiling") == 1
    with Display(1, "Model", tol=1e-4, max_iter=10):
        double(2)
    double(1j)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("loss", [*EVERY_LOSS, *LOG_LOSSES])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_float32_that_stays_so_gives_the_model_of_its_copy(raw_table, monkeypatch, loss, kind):
    X, y = kind(raw_table[0].astype(np.float32)), target_for(loss, raw_table[1])
    converted = model_for(loss, tol=1e-8).fit(X, y)
    monkeypatch.setattr(design, "CONVERTED_VALUES", 0)
    assert_allclose(model_for(loss, tol=1e-8).fit(X, y).objective_, converted.objective_, rtol=2e-8)


@pytest.mark.slow
def test_after_the_command_ordinary_fits_compile_nothing(tmp_path):
    def run(*arguments):
        cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, *arguments], env=cache, text=True)

    progress = run("-m", "sklearn_wbsgd", "compile")
    assert "compiling" in progress
    done, _, total = progress.splitlines()[-1].split()[1:4]
    assert done == total
    assert "gap" in (shown := run("-c", FIFTEEN))
    assert "compiling" not in shown
