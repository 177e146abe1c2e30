"""The rows from whose optimum a tall fit starts."""

import numpy as np

from sklearn_wbsgd._phases.subsample import _drawn
from sklearn_wbsgd._rows.design import prepare


def test_it_keeps_the_rare_class_and_the_total_weight(rng):
    X, labels = rng.normal(size=(20_000, 3)), np.where(np.arange(20_000) < 50, 1.0, -1.0)[None]
    chunk = prepare(X, np.ones(20_000), labels.T, True).rows.chunk
    ((_, weight, drawn),) = _drawn(chunk, labels, labels / 2, np.ones(20_000), rate=0.05, seed=0)
    assert np.count_nonzero(drawn > 0) == 50
    assert np.isclose(weight.sum(), 20_000, rtol=0.1)
