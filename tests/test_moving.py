"""Rows of the manual's table for people who come from scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as linear

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor

N = 200
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
SAGA = {"solver": "saga", "random_state": 0} | TIGHT
NEWTON = {"solver": "newton-cholesky", "tol": 1e-10}


def logistic(l1_ratio, ours):
    """scikit-learn has ``alpha`` from 1.10 on. Before 1.8, ``l1_ratio`` needs a ``penalty``."""
    defaults = linear.LogisticRegression().get_params()
    given = {"alpha": 10} if "alpha" in defaults else {"C": 0.1}
    given |= {"penalty": "elasticnet"} if defaults["l1_ratio"] is None else {}
    theirs = linear.LogisticRegression(l1_ratio=l1_ratio, **SAGA, **given)
    return theirs, WeightedBatchLogisticRegression(l1_ratio=l1_ratio, **ours)


ROWS = {
    "Ridge": (linear.Ridge(30), WeightedBatchRegressor(30)),
    "LinearRegression": (linear.LinearRegression(), WeightedBatchRegressor(0)),
    "positive": (linear.LinearRegression(positive=True), WeightedBatchRegressor(0, positive=True)),
    "Lasso": (linear.Lasso(0.2, **TIGHT), WeightedBatchRegressor(0.2 * N, l1_ratio=1)),
    "ElasticNet": (
        linear.ElasticNet(0.2, l1_ratio=0.7, **TIGHT),
        WeightedBatchRegressor(0.2 * N, l1_ratio=0.7),
    ),
    "QuantileRegressor": (
        linear.QuantileRegressor(quantile=0.777, alpha=0.05),
        WeightedBatchRegressor(0.05 * N / 2, loss="quantile", quantile=0.777, l1_ratio=1, tol=1e-9),
    ),
    "PoissonRegressor": (
        linear.PoissonRegressor(alpha=0.2, **NEWTON),
        WeightedBatchRegressor(0.2 * N, loss="poisson"),
    ),
    "GammaRegressor": (
        linear.GammaRegressor(alpha=0.2, **NEWTON),
        WeightedBatchRegressor(0.2 * N, loss="gamma"),
    ),
    **{
        f"TweedieRegressor {power}": (
            linear.TweedieRegressor(alpha=0.2, power=power, link="log", **NEWTON),
            WeightedBatchRegressor(0.2 * N, loss="tweedie", power=power),
        )
        for power in (1, 1.3, 2)
    },
    **{
        f"LogisticRegression {ratio} {name}": logistic(ratio, {name: value})
        for ratio in (0, 0.5, 1)
        for name, value in [("C", 0.1), ("alpha", 10)]
    },
}


@pytest.mark.parametrize("row", ROWS)
def test_both_sides_give_the_same_model(rng, row):
    X = rng.normal(size=(N, 8))
    y = X[:, :3] @ [2, -1, 0.5] + 1 + rng.normal(size=N)
    if row.startswith(("Poisson", "Gamma", "Tweedie")):
        y = np.exp(y / 2)
    for target in [y > 0, np.digitize(y, [0, 2])] if row.startswith("Logistic") else [y]:
        theirs, ours = (model.fit(X, target) for model in ROWS[row])
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
        assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
        assert_allclose(ours.score(X, target), theirs.score(X, target), atol=1e-5)
        assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
