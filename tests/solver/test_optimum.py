"""The default solver against optima found by other solvers."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.svm import SVC

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC

from ..helpers import MARGIN_LOSSES, THREE_LOSSES, awkward, model_for, target_for, zipf_counts
from ..reference import assert_optimal, objectives, optima

SETS = "cancer iris wine digit_eight one_in_a_hundred duplicate_rows collinear wide very_wide"


@pytest.mark.parametrize("name", SETS.split())
@pytest.mark.parametrize("alpha", [0, 1e-3, 1, 1e6])
def test_ridge_on_unscaled_data(name, alpha):
    X, y = awkward(name)
    assert_optimal(WeightedBatchRegressor(alpha, random_state=0), X, y.astype(float))


@pytest.mark.parametrize("name", SETS.split())
@pytest.mark.parametrize("loss", MARGIN_LOSSES)
@pytest.mark.parametrize("C", [1e-4, 1, 1e2, 1e4])
def test_svm_on_unscaled_data(name, loss, C):
    assert_optimal(model_for(loss, C=C), *awkward(name))


def test_coefficients_are_those_of_ridge_and_svc(table, labelled):
    ours, theirs = WeightedBatchRegressor(3.0).fit(*table), Ridge(3.0).fit(*table)
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-9)
    assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-9)
    ours, theirs = WeightedBatchSVC(3.0), SVC(C=3.0, kernel="linear", tol=1e-9)
    assert_allclose(ours.fit(*labelled).coef_, theirs.fit(*labelled).coef_, rtol=1e-4)
    assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-4)


@pytest.mark.parametrize("loss", THREE_LOSSES)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_tight_tolerance_is_met_and_reported(raw_table, loss, fit_intercept):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    model = assert_optimal(model_for(loss, tol=1e-8, fit_intercept=fit_intercept), X, y)
    assert_allclose(model.objective_, objectives(model, X, y).sum(), rtol=1e-10)
    assert model.history_["objective"][-1] == model.objective_


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_an_exact_fit_is_recognised(raw_table, rng, container):
    X = raw_table[0]
    planted = rng.normal(size=X.shape[1]) / X.std(axis=0)
    model = WeightedBatchRegressor(0, random_state=0).fit(container(X), X @ planted + 5)
    assert model.converged_
    assert_allclose(model.coef_, planted, rtol=1e-8)


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_targets_and_columns(table, value):
    model = WeightedBatchRegressor().fit(table[0], np.full(200, value))
    assert (model.converged_, model.intercept_, model.coef_.any()) == (True, value, False)
    assert_optimal(WeightedBatchRegressor(0), np.full((200, 2), value), table[1])
    assert_optimal(WeightedBatchSVC(), np.full((200, 2), value), table[1] > 2)


@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_every_way_of_batching_reaches_the_optimum(raw_table, loss):
    X, y = raw_table[0][:601], target_for(loss, raw_table[1][:601])
    best = assert_optimal(model_for(loss, tol=1e-8), X, y).objective_
    names = "batch_size", "partition", "lipschitz", "sampling"
    grid = [1, 7, 100, 1000], ["sorted", "random", "contiguous"], ["exact", "power", "max_norm"]
    for values in itertools.product(*grid, ["weighted", "uniform"]):
        model = model_for(loss, **dict(zip(names, values, strict=True))).fit(X, y)
        assert model.batch_size_ == min(values[0], 601)
        assert objectives(model, X, y)[0] <= best * (1 + model.tol), values


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["squared_error", "hinge"])
@pytest.mark.parametrize(
    "change",
    [
        {"batch_size": 9},
        {"partition": "random"},
        {"lipschitz": "max_norm"},
        {"sampling": "uniform"},
    ],
)
def test_each_batch_parameter_drives_the_steps(raw_table, loss, change):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    usual, changed = (model_for(loss, max_iter=1, **each).fit(X, y) for each in ({}, change))
    assert not np.allclose(usual.coef_, changed.coef_, rtol=1e-4)


@pytest.mark.parametrize("loss", THREE_LOSSES)
@pytest.mark.parametrize("precondition", ["full", "diagonal", "none"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_every_metric_reaches_the_optimum(table, loss, precondition, container):
    X, y = table[0] * [1, 2, 4] + 3, target_for(loss, table[1])
    assert_optimal(model_for(loss, precondition=precondition), container(X), y)


@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_a_norm_estimate_that_is_far_too_low_is_corrected(rng, loss):
    X = 1 + 0.01 * rng.normal(size=(2000, 3))  # near-parallel rows
    y = target_for(loss, X @ [100, 0, -50] + rng.normal(size=2000))
    model = model_for(loss, lipschitz="max_norm", batch_size=500, fit_intercept=False)
    assert_optimal(model, X, y)


def text_beside_numbers(rng, n_rows, n_words):
    words = rng.zipf(1.3, size=(n_rows, 30)) % n_words
    text = sparse.csr_matrix(
        (np.ones(words.size), words.ravel(), 30 * np.arange(n_rows + 1)), (n_rows, n_words)
    )
    text.sum_duplicates()
    text.data[:] = 0.2
    numbers = np.column_stack([rng.lognormal(6, 1, n_rows), 1.7e9 + 1e6 * rng.random(n_rows)])
    y = text @ rng.normal(size=n_words) + numbers @ [1e-3, 1e-6] + rng.normal(size=n_rows)
    return sparse.hstack([text, numbers], format="csr"), y


@pytest.mark.slow
@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_sparse_text_beside_raw_numbers(rng, loss):
    X, y = text_beside_numbers(rng, 400, 5000)
    assert_optimal(model_for(loss), X, target_for(loss, y))


@pytest.mark.slow
@pytest.mark.parametrize("loss", THREE_LOSSES)
@pytest.mark.parametrize("n_rows", [2500, 12000])
def test_light_columns_reach_the_optimum_of_the_full_metric(rng, loss, n_rows):
    X, y = text_beside_numbers(rng, n_rows, 1200 if n_rows > 3000 else 1400)
    y = target_for(loss, y)
    light, full = (model_for(loss, precondition=p).fit(X, y) for p in ("auto", "full"))
    assert_allclose(objectives(light, X, y), objectives(full, X, y), rtol=light.tol)


def test_directions_that_only_a_slight_penalty_decides():
    rng = np.random.default_rng(410)
    X = (rng.integers(3, size=(30, 5)) + 100 * rng.normal(size=5)) * [0.3, 300, 0.003, 100, 60]
    model = WeightedBatchSVC(1e4, tol=1e-8, random_state=0)
    assert_optimal(model, sparse.csr_matrix(X), np.arange(30) < 2)


def test_separable_classes_with_very_uneven_weights(rng):
    X = rng.normal(size=(200, 60)) * (rng.random((200, 60)) < 0.2)
    weight = np.exp(3 * rng.normal(size=200))
    assert_optimal(WeightedBatchSVC(1e3, random_state=0), X, X.sum(axis=1) > 0, weight)


@pytest.mark.parametrize("name", ["iris", "wine", "wide"])
@pytest.mark.parametrize("loss", MARGIN_LOSSES)
def test_a_hard_margin_whose_objective_is_below_the_rounding_of_one_row(name, loss):
    X, y = awkward(name)
    tight = assert_optimal(model_for(loss, C=1e8), X, y == 0)
    huge = model_for(loss, C=1e4).fit(X * 1e6, y == 0)
    assert_allclose(objectives(huge, X * 1e6, y == 0) * 1e12, tight.objective_, rtol=2e-4)


@pytest.mark.parametrize("scale", [7e5, 1e6, 2e6, 3e6, 5e6])
def test_no_prediction_is_rounded_into_a_hard_margin(scale):
    X, y = awkward("iris")
    model = WeightedBatchSVC(1e4, random_state=0).fit(X * scale, y == 0)
    assert model.converged_
    assert (np.where(y == 0, 1, -1) * model.decision_function(X * scale)).min() > 1


@pytest.mark.slow
def test_raw_counts_with_too_many_rows_for_their_span(rng):
    X, y = zipf_counts(rng, 1500, 6000, 60), rng.normal(size=1500)
    with config_context(working_memory=10):
        model = WeightedBatchRegressor(0.1, random_state=0).fit(X, y)
    assert objectives(model, X, y) <= optima(model, X, y) * (1 + model.tol)


def test_wide_sparse_data_without_a_penalty_is_fitted_exactly(rng):
    X, y = zipf_counts(rng, 6000, 10**6, 40), rng.normal(size=6000)
    model = WeightedBatchRegressor(0, random_state=0).fit(X, y)
    assert model.converged_
    assert np.sum((model.predict(X) - y) ** 2) <= 1e-8 * np.sum((y - y.mean()) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_a_metric_in_single_precision_is_used_only_where_it_is_sound(rng, noise):
    X = rng.normal(size=(5000, 1)) + noise * rng.normal(size=(5000, 560))
    assert_optimal(WeightedBatchRegressor(1e-9, random_state=0), X, X[:, 0] + rng.normal(size=5000))
