"""The rows from whose optimum a tall fit starts."""

import numpy as np

from sklearn_wbsgd._phases.subsample import _sample

from ..helpers import problem_of


def test_it_keeps_the_rare_class_and_the_total_weight(rng):
    X, labels = rng.normal(size=(40_000, 3)), np.where(np.arange(40_000) < 50, 1.0, -1.0)
    parts = _sample(problem_of(X, labels, "hinge", fit_intercept=True), rate=0.05, seed=0)
    assert sum(np.count_nonzero(part.y > 0) for part in parts) == 50
    assert np.isclose(sum(part.weight.sum() for part in parts), 40_000, rtol=0.1)
