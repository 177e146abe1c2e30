"""Random problems of awkward kinds, for property-based tests."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC

COLUMNS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "correlated": lambda rng, shape: rng.normal(size=shape) @ rng.normal(size=(shape[1],) * 2) ** 3,
    "rare flags": lambda rng, shape: 1.0 * (rng.random(shape) < rng.random(shape[1]) ** 3),
    "skewed": lambda rng, shape: rng.lognormal(sigma=2, size=shape),
    "tied": lambda rng, shape: 1.0 * rng.integers(3, size=shape),
    "sparse": lambda rng, shape: rng.normal(size=shape) * (rng.random(shape) < 0.2),
}
REGRESSION = ["squared_error", "absolute_error", "quantile", "huber", "epsilon_insensitive"]


@st.composite
def problems(draw):
    """Draw an unfitted model, X, y and weights."""

    def pick(*options):
        return draw(st.sampled_from(options))

    seed = draw(st.integers(0, 2**32 - 1))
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

    loss = pick("hinge", "squared_hinge", *REGRESSION)
    shared = {
        "loss": loss,
        "fit_intercept": pick(True, False),
        "tol": pick(1e-2, 1e-4, 1e-7),
        "random_state": seed,
    }
    if loss in REGRESSION:
        y = pick(signal, np.round(signal)) * pick(1, 1e-3, 1e4)
        options = {"quantile": pick(0.05, 0.5), "epsilon": pick(1e-3, 0.5) * (y.std() or 1)}
        model = WeightedBatchRegressor(pick(0, 1e-4, 1, 1e5), **options, **shared)
    else:
        y = np.append([0, 1], signal[2:] > np.quantile(signal, pick(0.5, 0.98)))
        model = WeightedBatchSVC(pick(1e-4, 1, 1e4), **shared)
    return model, pick(np.asarray, sparse.csr_matrix)(X), y, weight
