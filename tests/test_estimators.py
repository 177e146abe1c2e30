"""Inputs, outputs and parameters of the two estimators."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, coefficient_table, plan_batches

from .reference import assert_optimal, objectives, optima


@pytest.fixture(params=["regressor", "svc"])
def case(request, raw_table):
    X, y = raw_table
    if request.param == "svc":
        return WeightedBatchSVC(random_state=0), X, y > np.median(y)
    return WeightedBatchRegressor(random_state=0), X, y


@pytest.mark.parametrize(
    "store",
    [
        np.asfortranarray,
        np.float32,
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        sparse.csr_array,
        sparse.csc_matrix,
        sparse.coo_array,
        lambda X: sparse.csr_matrix(X, dtype=np.float32),
        pd.DataFrame,
    ],
)
@pytest.mark.slow
def test_every_kind_of_storage(case, store):
    model, X, y = case
    assert_optimal(model, store(X), y)
    assert_allclose(model._predict(store(X)), model._predict(X), atol=1e-4)


@pytest.mark.parametrize("n_targets", [1, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_several_targets_are_shaped_as_in_ridge(table, rng, n_targets, fit_intercept):
    X, Y = table[0], table[1][:, None] + rng.normal(size=(200, n_targets))
    ours = WeightedBatchRegressor(fit_intercept=fit_intercept).fit(X, Y)
    theirs = Ridge(fit_intercept=fit_intercept).fit(X, Y)
    for part in (
        lambda model: model.coef_,
        lambda model: model.intercept_,
        lambda model: model.predict(X),
    ):
        assert np.shape(part(ours)) == np.shape(part(theirs))
        assert_allclose(part(ours), part(theirs))


def test_classes_may_have_any_labels():
    X, codes = load_wine(return_X_y=True)
    y = np.array(["red", "amber", "white"])[codes]
    model = assert_optimal(WeightedBatchSVC(), X, y)
    assert model.classes_.tolist() == ["amber", "red", "white"]
    assert_array_equal(model.predict(X), model.classes_[model.decision_function(X).argmax(axis=1)])
    assert model.score(X, y) > 0.98


def test_more_classes_than_are_fitted_at_once(rng):
    y = np.arange(200) % 20
    assert_optimal(
        WeightedBatchSVC(n_jobs=2), rng.normal(size=(20, 6))[y] + rng.normal(size=(200, 6)), y
    )


def test_class_weights_multiply_row_weights(labelled, rng):
    X, y = labelled
    weight = rng.uniform(0.5, 2, len(y))
    model = WeightedBatchSVC(class_weight={0: 5.0}).fit(X, y, sample_weight=weight)
    both = weight * np.where(y == 0, 5.0, 1.0)
    assert_allclose(objectives(model, X, y, both), optima(model, X, y, both), rtol=1e-4)


def test_a_warm_start_from_the_answer_needs_less_work(case):
    model, X, y = case
    if model.loss == "squared_error":  # the full Hessian takes one step from anywhere
        model.set_params(precondition="diagonal")
    cold = model.set_params(warm_start=True).fit(X, y).n_steps_
    assert assert_optimal(model, X, y).n_steps_ < cold / 2


def test_a_warm_start_from_a_bad_model_still_reaches_the_optimum(case):
    model, X, y = case
    model.set_params(warm_start=True).fit(X[::-1] * 1e-3, y)
    assert_optimal(model, X, y)


@pytest.mark.parametrize("shape", [(40_000, 60), (1500, 1500)])
@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_n_jobs_changes_no_bit(rng, shape, n_classes):
    X = rng.normal(size=shape) / np.sqrt(shape[1])
    y = X @ rng.normal(size=shape[1]) + rng.normal(size=shape[0])
    model = (
        WeightedBatchSVC(random_state=0) if n_classes else WeightedBatchRegressor(random_state=0)
    )
    y = np.digitize(y, [-0.5, 0.5][: n_classes - 1]) if n_classes else y
    assert_array_equal(clone(model).fit(X, y).coef_, model.set_params(n_jobs=2).fit(X, y).coef_)


def test_a_pickle_predicts_alike_and_holds_nothing_for_each_row(case):
    model, X, y = case
    stored = pickle.dumps(model.fit(X, y))
    assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))
    assert len(stored) < len(X)


@pytest.mark.slow
def test_grid_search_over_the_batch_parameters_in_a_pipeline(table):
    grid = {
        "weightedbatchregressor__batch_size": [4, 32],
        "weightedbatchregressor__partition": ["sorted", "random"],
        "weightedbatchregressor__lipschitz": ["exact", "max_norm"],
    }
    pipeline = make_pipeline(PolynomialFeatures(), WeightedBatchRegressor())
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(*table)
    exact = GridSearchCV(make_pipeline(PolynomialFeatures(), Ridge()), {}, cv=2).fit(*table)
    assert_allclose(search.cv_results_["mean_test_score"], exact.best_score_)


@pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("stored/*.pickle")), ids=lambda path: path.name
)
def test_models_stored_by_earlier_releases_predict_and_stream_on(path):
    """Each file starts with a regressor and an SVC, fitted to the first 100 of these rows."""
    X = np.random.RandomState(0).normal(size=(200, 3))
    y = X @ [1, -2, 0.5] + 3
    regressor, svc, *later = pickle.loads(path.read_bytes())
    assert_allclose(regressor.predict(X), Ridge().fit(X[:100], y[:100]).predict(X))
    assert_allclose(
        regressor.partial_fit(X[100:], y[100:]).coef_, Ridge().fit(X, y).coef_, rtol=1e-5
    )
    assert np.isnan(regressor.epsilon_)
    assert (regressor.alpha, regressor.alpha_, regressor.epsilon) == (1, 1, 0.1)
    assert svc.partial_fit(X[100:], y[100:] > 3).score(X, y > 3) > 0.95
    if path.stem == "0.1.0":
        return
    stream, lasso, quantiles, search, lasso_path, plan, *later = later
    labels = np.digitize(y, [2, 4])
    assert stream._is_streamed
    assert not lasso._is_streamed
    assert stream.partial_fit(X[100:], labels[100:]).score(X, labels) > 0.9
    assert_allclose(lasso.coef_, Lasso(0.6, tol=1e-12).fit(X[:100], y[:100]).coef_, atol=1e-6)
    assert_allclose(quantiles.predict(X), np.column_stack([y, y]), atol=1e-4)
    again = clone(search).set_params(scoring=search.scoring or "accuracy").fit(X[:100], y[:100] > 3)
    assert_allclose(search.predict_proba(X), again.predict_proba(X), atol=1e-2)
    assert_allclose(lasso_path.coefs[0], lasso.coef_, atol=1e-6)
    assert plan.speedup == pytest.approx(plan_batches(X, 10, random_state=0).speedup)
    if path.stem == "0.2.0":
        return
    amounts, logistic, table = later
    assert_allclose(amounts.predict(X), np.exp(y), rtol=1e-4)
    assert amounts.score(X, np.exp(y)) == pytest.approx(1)
    assert_allclose(logistic.coef_, clone(logistic).fit(X[:100], y[:100] > 3).coef_, rtol=1e-2)
    rows = X[:100, :2], y[:100]
    same = coefficient_table(WeightedBatchRegressor(0).fit(*rows), *rows, covariance="hc1")
    assert repr(table) == repr(same)
