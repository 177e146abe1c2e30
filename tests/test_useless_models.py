"""Optima that are of no use must not be returned in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import median_abs_deviation
from sklearn.linear_model import HuberRegressor
from sklearn.metrics import r2_score, roc_auc_score

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC

from .helpers import ROBUST_LOSSES
from .reference import assert_optimal, objectives, optima

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def auc(model, X, y):
    return roc_auc_score(y, model.decision_function(X))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("C", [1.0, 100.0])
def test_a_hinge_whose_optimum_is_zero_warns_and_ranks(rare_class, container, flip, C):
    X, y = container(rare_class[0] + 3), rare_class[1] ^ flip
    with pytest.warns(UserWarning, match="class_weight='balanced' or loss='squared_hinge'"):
        model = assert_optimal(WeightedBatchSVC(C, random_state=0), X, y)
    assert_allclose(model.objective_, objectives(model, X, y)[0])
    assert model.objective_ <= 200 * C * (1 + model.gap_) * (1 + 1e-12)
    assert auc(model, X, y) > auc(WeightedBatchSVC(loss="squared_hinge").fit(X, y), X, y) - 1e-3
    assert auc(model, X, y) > 0.75


def test_a_rare_column_that_frees_one_row_does_not_hide_it(rare_class):
    X, y = np.column_stack([rare_class[0], np.arange(5000) == 0]), rare_class[1]
    with pytest.warns(UserWarning, match="hardly better than a constant"):
        assert auc(assert_optimal(WeightedBatchSVC(random_state=0), X, y), X, y) > 0.75


def test_the_flat_class_among_several_is_named(rare_class):
    X, y = rare_class
    labels = np.where(y, "rare", np.where(X[:, 0] > 0, "east", "west"))
    with pytest.warns(UserWarning, match=r"classes \['rare'\]"):
        scores = assert_optimal(WeightedBatchSVC(), X, labels).decision_function(X)
    assert roc_auc_score(y, scores[:, 1]) > 0.75


def test_the_advice_and_a_search_over_c_are_quiet(rare_class, labelled):
    assert auc(WeightedBatchSVC(class_weight="balanced").fit(*rare_class), *rare_class) > 0.75
    for C in 1e-9, 1e-6, 1e-3:
        assert auc(assert_optimal(WeightedBatchSVC(C), *labelled), *labelled) > 0.9


@pytest.fixture
def outliers(rng):
    """X, y, and which rows are clean. A tenth are not."""
    X, clean = rng.normal(size=(2000, 5)), np.arange(2000) >= 200
    return X, X @ [2, -2, 1, 1, 1] + rng.normal(size=2000) + 50 * ~clean * X[:, 0], clean


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
@pytest.mark.parametrize("unit", [1e-3, 1e5, 1e10])
def test_the_default_penalty_suits_prices(outliers, loss, unit):
    X, y = outliers[0][200:], unit * (outliers[1][200:] + 5)
    assert WeightedBatchRegressor(loss=loss).fit(X, y).score(X, y) > 0.9


def huber(**parameters):
    return WeightedBatchRegressor(**{"loss": "huber"} | parameters)


@pytest.mark.parametrize("unit", [1e-3, 1e5])
def test_the_automatic_threshold_gives_one_model_in_any_units(outliers, unit):
    X, y, clean = outliers
    plain, scaled = huber(random_state=0).fit(X, y), huber(random_state=0).fit(X, unit * y)
    assert_allclose(scaled.coef_, unit * plain.coef_, rtol=1e-6)
    assert_allclose(scaled.epsilon_, unit * plain.epsilon_, rtol=1e-6)
    deviation = median_abs_deviation(y - plain.predict(X), scale="normal")
    assert_allclose(plain.epsilon_, 1.35 * deviation, rtol=2e-3)
    theirs = r2_score(y[clean], HuberRegressor().fit(X, y).predict(X[clean]))
    assert plain.score(X[clean], y[clean]) > theirs - 0.005 > 0.9
    assert_allclose(plain.objective_, optima(plain, X, y), rtol=1e-6)


def test_the_threshold_of_weights_targets_and_exact_fits(outliers, rng):
    X, y, _ = outliers
    weight = rng.integers(3, size=2000)
    repeated = huber().fit(X.repeat(weight, axis=0), y.repeat(weight)).epsilon_
    both = huber().fit(X, np.outer(y, [1, 1e3]), sample_weight=weight)
    assert_allclose(both.epsilon_, [repeated, 1e3 * repeated], rtol=2e-3)
    assert_allclose(huber(alpha=0).fit(X, X[:, 0]).coef_, [1, 0, 0, 0, 0], atol=1e-9)
    assert_allclose(huber().fit(X, np.full(2000, 4.0)).predict(X), 4.0)


def test_a_stream_takes_its_threshold_from_the_first_chunk(outliers, rng):
    X, y = (each[np.random.default_rng(1).permutation(2000)] for each in outliers[:2])
    model = huber().partial_fit(X[:500], y[:500])
    assert_allclose(model.epsilon_, huber().fit(X[:500], y[:500]).epsilon_, rtol=2e-3)
    assert_allclose(model.partial_fit(X[500:], y[500:]).coef_, huber().fit(X, y).coef_, atol=0.03)
    with pytest.raises(ValueError, match="first chunk"):
        huber().partial_fit(X[:5], y[:5])
