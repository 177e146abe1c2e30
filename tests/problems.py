"""Random problems of awkward kinds, for property-based tests."""

from functools import partial

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC

from .helpers import DEVIANCES

COLUMNS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "correlated": lambda rng, shape: rng.normal(size=shape) @ rng.normal(size=(shape[1],) * 2) ** 3,
    "rare flags": lambda rng, shape: 1.0 * (rng.random(shape) < rng.random(shape[1]) ** 3),
    "skewed": lambda rng, shape: rng.lognormal(sigma=2, size=shape),
    "tied": lambda rng, shape: 1.0 * rng.integers(3, size=shape),
    "sparse": lambda rng, shape: rng.normal(size=shape) * (rng.random(shape) < 0.2),
}
REGRESSION = ["squared_error", "absolute_error", "quantile", "huber", "epsilon_insensitive"]
PIECEWISE, LOGISTIC = ["hinge", "squared_hinge", *REGRESSION], ["log_loss", "softmax"]


@st.composite
def problems(draw, losses=PIECEWISE, selective=False):
    """Draw an unfitted model, X, y and weights. A selective model has an L1 term or a sign."""
    return problem(
        lambda *options: draw(st.sampled_from(options)),
        draw(st.integers(0, 2**32 - 1)),
        losses,
        selective,
    )


def problem(pick, seed, losses, selective):
    rng, (n, p) = np.random.default_rng(seed), (pick(3, 30, 200, 1200), pick(1, 3, 10, 40))
    X = COLUMNS[pick(*COLUMNS)](rng, (n, p))
    signal = X @ (rng.normal(size=p) / (X.std(axis=0) + 1e-9)) + pick(0.1, 1, 10) * rng.standard_t(
        3, n
    )
    X[0] *= pick(1, 1, 1e4)
    X = X * 10 ** rng.uniform(*pick((0, 0), (-3, 4)), p)
    X = X + pick(0, 100) * X.std(axis=0) * rng.normal(size=p)
    weight = pick(
        np.ones(n), rng.integers(4, size=n) + (np.arange(n) < 2), rng.lognormal(sigma=2, size=n)
    )

    loss = pick(*losses)
    shared = {
        "fit_intercept": pick(True, False),
        "tol": pick(1e-2, 1e-4, 1e-7),
        "random_state": seed,
    }
    if selective:
        shared["l1_ratio"], shared["positive"] = pick(
            (1, False), (0.5, False), (1, True), (0, True)
        )
    if pick(False, False, True):
        shared["penalty_factor"] = rng.choice([0, 0.01, 1, 1, 100, np.inf], p)
        shared["offset_column"] = None if loss == "softmax" else pick(None, 0)
        if selective:
            sizes = pick(0.1, 10) / (X.std(axis=0) + 1)
            shared["bounds"] = pick(None, (-sizes, sizes), (None, sizes))
    if loss in REGRESSION:
        y = pick(signal, np.round(signal)) * pick(1, 1e-3, 1e4)
        options = {"quantile": pick(0.05, 0.5), "epsilon": pick(1e-3, 0.5) * (y.std() or 1)}
        model = WeightedBatchRegressor(pick(0, 1e-4, 1, 1e5), loss=loss, **options, **shared)
    elif loss in DEVIANCES:
        y = np.exp(pick(0.3, 2) * np.clip(signal / signal.std(), -4, 4))
        y = pick(1, 1e-3, 1e4) * (y if loss == "gamma" else np.floor(y) + (np.arange(n) == 1))
        options = {"power": pick(1.01, 1.5, 1.9)} if loss == "tweedie" else {}
        model = WeightedBatchRegressor(pick(0, 1e-4, 1, 1e5), loss=loss, **options, **shared)
        if model.offset_column is not None:
            X[:, 0] = rng.normal(size=n)
    else:
        y = np.append([0, 1], signal[2:] > np.quantile(signal, pick(0.5, 0.98)))
        if loss == "softmax":
            y[2:] += 2 * (signal[2:] < np.quantile(signal, 0.3)) * (1 - y[2:])
            y[2], weight[2] = 2, weight[2] or 1
        kind = (
            WeightedBatchLogisticRegression
            if loss in LOGISTIC
            else partial(WeightedBatchSVC, loss=loss)
        )
        model = kind(pick(1e-4, 1, 1e4), **shared)
    return model, pick(np.asarray, sparse.csr_matrix)(X), y, weight
