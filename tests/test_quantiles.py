"""A list of quantiles."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import d2_pinball_score

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, regularization_path

from .helpers import model_for
from .reference import is_within

LEVELS = [0.9, 0.1, 0.5]


@pytest.mark.parametrize("levels", [LEVELS, (0.3,), np.array([0.2, 0.2])], ids=str)
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1, "fit_intercept": False}], ids=str)
def test_each_column_is_the_optimum_of_its_quantile(raw_table, rng, levels, options):
    X, y, weight = raw_table[0][:700], raw_table[1][:700], rng.integers(3, size=700)
    model = model_for("quantile", alpha=0.1, quantile=levels, **options).fit(X, y, weight)
    predicted = pickle.loads(pickle.dumps(model)).predict(X)
    assert model.converged_
    assert predicted.shape == (700, len(levels))
    for level, coef, intercept in zip(levels, model.coef_, model.intercept_, strict=True):
        single = model_for("quantile", alpha=0.1, quantile=level, **options)
        single.coef_, single.intercept_, single.n_features_in_ = coef, intercept, 9
        assert is_within(model.tol, single, X, y, weight)
    scores = [
        d2_pinball_score(y.repeat(weight), column.repeat(weight), alpha=level)
        for level, column in zip(levels, predicted.T, strict=True)
    ]
    assert_allclose(model.score(X, y, weight), np.mean(scores), rtol=1e-4)


@pytest.mark.parametrize("stored", [np.asarray, da.from_array])
def test_predictions_are_in_the_order_of_their_levels(rng, stored):
    X, y = rng.normal(size=(60, 8)), rng.normal(size=60)
    model = WeightedBatchRegressor(loss="quantile", quantile=[0.6, 0.4, 0.5, 0.7]).fit(X, y)
    lines = (X @ model.coef_.T + model.intercept_)[:, [1, 2, 0, 3]]
    assert (np.diff(lines) < -0.01).any()
    predicted = np.asarray(model.set_params(quantile=0.5).predict(stored(X)))
    assert_allclose(predicted[:, [1, 2, 0, 3]], np.sort(lines))
    assert model.score(stored(X), y) == pytest.approx(model.score(X, y))


def test_a_stream_covers_its_shares(raw_table):
    (X, y), model = raw_table, model_for("quantile", alpha=0.01, quantile=LEVELS)
    for start in range(0, 3000, 500):
        model.partial_fit(X[start : start + 500], y[start : start + 500])
    assert_allclose((y[:, None] < model.predict(X)).mean(axis=0), LEVELS, atol=0.02)


def test_paths_and_searches(table):
    model = model_for("quantile", quantile=LEVELS, l1_ratio=1)
    path = regularization_path(model, *table, 4)
    assert path.coefs.shape == (4, 3, 3)
    assert not path.coefs[0].any()
    search = PathSearchCV(model, [0.1], cv=[(np.arange(100), np.arange(100, 200))]).fit(*table)
    single = model.set_params(alpha=0.1).fit(table[0][:100], table[1][:100])
    assert_allclose(search.best_score_, single.score(table[0][100:], table[1][100:]))


@pytest.mark.parametrize("levels", [[], [0.5, 1], [[0.5]], ["a"], [np.nan]], ids=str)
def test_bad_lists_are_refused(table, levels):
    with pytest.raises(ValueError, match="'quantile'"):
        model_for("quantile", quantile=levels).fit(*table)


def test_several_targets_are_refused_and_another_loss_warns(table):
    with pytest.raises(ValueError, match="needs one target"):
        model_for("quantile", quantile=LEVELS).fit(table[0], table[0])
    with pytest.warns(UserWarning, match="ignores quantile"):
        model = WeightedBatchRegressor(quantile=np.array(LEVELS)).fit(*table)
    assert model.coef_.shape == (3,)
