import numpy as np
from numpy.testing import assert_allclose

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, coefficient_table

KINDS = ["squared_error", "huber", "quantile", "poisson", "gamma", "tweedie", "logistic", "softmax"]
TRUTH = np.array([0.5, -0.3, 0.0])


def model_of(kind, **parameters):
    parameters = {"alpha": 0, "tol": 1e-10, "random_state": 0} | parameters
    if kind in ("logistic", "softmax"):
        return WeightedBatchLogisticRegression(**parameters)
    own = {
        "huber": {"epsilon": 1.0},
        "epsilon_insensitive": {"epsilon": 0.1},
        "quantile": {"quantile": 0.7},
    }.get(kind, {})
    return WeightedBatchRegressor(loss=kind, **own | parameters)


def draw(rng, kind, score):
    """Return y from the model itself. The classes of a softmax have 0, 1 and -1 times the score."""
    if kind in ("logistic", "softmax"):
        scores = np.outer(score, [0, 1, -1][: 2 + (kind == "softmax")])
        return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    if kind == "poisson":
        return rng.poisson(np.exp(score))
    if kind == "gamma":
        return rng.gamma(4, np.exp(score) / 4)
    if kind == "tweedie":  # a Poisson number of exponential amounts has the power 1.5
        return rng.gamma(rng.poisson(2 * np.exp(score / 2)), np.exp(score / 2) / 2)
    return score + rng.normal(size=len(score))


def sample(rng, kind, n_rows=400):
    X = rng.normal(size=(n_rows, 3))
    return X + np.array([10, 0, -1]), draw(rng, kind, X @ TRUTH)


def table_of(model, X, y, **options):
    model.fit(X, y, sample_weight=options.get("sample_weight"))
    return coefficient_table(model, X, y, **options)


def assert_same(table, other, rtol=1e-6):
    assert np.isfinite(table.covariance).all()
    assert_allclose(table.standard_error, other.standard_error, rtol=rtol)
    assert_allclose(table.upper - table.lower, other.upper - other.lower, rtol=rtol)
