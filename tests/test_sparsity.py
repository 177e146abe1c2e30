"""``l1_ratio`` and ``positive``, against Clarabel, scikit-learn and optimality conditions."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn import config_context
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.preprocessing import OneHotEncoder

from sklearn_wbsgd import WeightedBatchRegressor

from .helpers import EVERY_LOSS, LOG_LOSSES, SHAPES, allow_only, model_for, target_for, zipf_counts
from .reference import assert_optimal, objectives


def lasso(alpha, **parameters):
    return WeightedBatchRegressor(alpha, l1_ratio=1, random_state=0, **parameters)


def emptying(X, y):
    """Return the least alpha at which the lasso has no coefficient."""
    return np.abs(X.T @ (y - y.mean())).max()


@pytest.fixture
def few_matter(rng):
    X = rng.normal(size=(150, 20))
    return X, X[:, :4] @ [3, -2, 2, 1] + rng.normal(size=150)


@pytest.mark.parametrize("loss", EVERY_LOSS + LOG_LOSSES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_every_loss_and_penalty_on_a_raw_table(raw_table, rng, loss, shape, form):
    X, y = form(raw_table[0][:500]), target_for(loss, raw_table[1][:500])
    model, weight = model_for(loss, **shape), rng.integers(3, size=500)
    assert_optimal(model, X, y, weight)
    assert_allclose(model.objective_, objectives(model, X, y, weight).sum(), rtol=1e-9)


@pytest.mark.parametrize("loss", EVERY_LOSS + LOG_LOSSES)
def test_zeros_are_exact(few_matter, loss):
    X, y = few_matter[0], target_for(loss, few_matter[1])
    strength = (
        {"C": 0.1}
        if y.dtype.kind != "f"
        else {"alpha": 40 if loss == "squared_error" else 2 if loss == "huber" else 8}
    )
    sizes = np.abs(assert_optimal(model_for(loss, l1_ratio=1, **strength), X, y).coef_)
    assert 0 < np.count_nonzero(sizes) < sizes.size * 0.7
    assert sizes[sizes > 0].min() > 1e-5


@pytest.mark.parametrize("loss", EVERY_LOSS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("method", ["interior point", "proximal"])
def test_each_phase_reaches_the_optimum_alone(few_matter, monkeypatch, loss, shape, method):
    allow_only(monkeypatch, method)
    assert_optimal(model_for(loss, **shape), few_matter[0], target_for(loss, few_matter[1]))


@pytest.mark.parametrize("loss", ["squared_error", "quantile", "hinge", *LOG_LOSSES])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_many_more_columns_than_rows(rng, loss, form):
    X = rng.normal(size=(50, 500)) * (rng.random((50, 500)) < 0.3)
    y = target_for(loss, X[:, :9].sum(axis=1) + rng.normal(size=50))
    assert_optimal(model_for(loss, l1_ratio=1), form(X), y)


@pytest.mark.parametrize("loss", ["squared_error", "squared_hinge", *LOG_LOSSES])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_support_too_large_for_a_matrix(rng, loss, fit_intercept):
    X = zipf_counts(rng, 400, 300, 10)
    y = target_for(loss, X @ rng.normal(size=300) + rng.normal(size=400))
    with config_context(working_memory=0.05):  # room for 33 columns
        model = assert_optimal(model_for(loss, l1_ratio=0.9, fit_intercept=fit_intercept), X, y)
    assert np.count_nonzero(model.coef_) > 50


@pytest.mark.parametrize("kind", ["text", "tall", "targets", "file"])
def test_a_large_lasso_meets_the_conditions_of_its_optimum(rng, tmp_path, kind):
    X = zipf_counts(rng, 5000, 30_000, 30) if kind == "text" else rng.normal(size=(30_000, 300))
    effects = rng.normal(size=(X.shape[1], 5 if kind == "targets" else 1)) ** 3
    y = X @ effects + rng.normal(size=(X.shape[0], effects.shape[1]))
    if kind == "file":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = lasso(1e-3 * emptying(X, y[:, 0]), tol=1e-9).fit(X, y)
    coef = np.atleast_2d(model.coef_)
    slopes = (X.T @ (y - X @ coef.T - model.intercept_)).T / model.alpha
    assert 0 < np.count_nonzero(coef) < coef.size
    assert_allclose(slopes[coef != 0], np.sign(coef[coef != 0]), rtol=1e-4)
    assert np.abs(slopes).max() < 1 + 1e-4


@pytest.mark.parametrize("noise", [1, 1e-7])
def test_positive_least_squares_with_columns_that_add_up_to_the_intercept(rng, noise):
    X = np.column_stack(
        [np.eye(3)[np.sort(rng.integers(3, size=20_000))], rng.normal(size=(20_000, 4))]
    )
    y = X @ [0, 1, 5, 2, 1, 0, -noise] + noise * rng.integers(2, size=20_000)
    model = WeightedBatchRegressor(0, positive=True).fit(sparse.csr_matrix(X), y)
    assert model.coef_.min() == 0
    assert model.coef_.max() < 10
    assert_allclose(model.objective_, nnls(X - X.mean(axis=0), y - y.mean())[1] ** 2, rtol=1e-6)


@pytest.mark.parametrize("loss", ["squared_error", "quantile"])
def test_positive_coefficients_of_ids_stay_moderate(rng, loss):
    """Adding one number to all of them changes nothing, and some ids have a single row."""
    X = np.column_stack(
        [np.eye(40)[np.append(np.arange(40), rng.integers(9, size=60))], rng.normal(size=100)]
    )
    y = X @ rng.normal(size=41) + rng.normal(size=100)
    assert assert_optimal(model_for(loss, alpha=0, positive=True), X, y).coef_.max() < 100


def test_the_penalty_that_just_empties_the_model(few_matter):
    edge = emptying(*few_matter)
    assert not lasso(edge * (1 + 1e-6)).fit(*few_matter).coef_.any()
    assert np.count_nonzero(lasso(edge * (1 - 1e-6)).fit(*few_matter).coef_) == 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_tiny_units_and_an_empty_column_keep_the_support(few_matter, form):
    X, y = few_matter[0] * (np.arange(20) != 1), few_matter[1]
    expected = Lasso(20 / len(y), tol=1e-12).fit(X, y).coef_
    found = lasso(20e-16).fit(form(1e-8 * X), 1e-8 * y).coef_
    assert_array_equal(found != 0, expected != 0)
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
def test_a_default_penalty_that_empties_the_model_gets_a_warning(few_matter, loss):
    model = type(model_for(loss))(l1_ratio=1)
    with pytest.warns(UserWarning, match="Every coefficient is zero"):
        model.fit(1e-6 * few_matter[0], target_for(loss, few_matter[1]))


def test_select_from_model_keeps_the_columns_that_are_not_zero(few_matter):
    selector = SelectFromModel(lasso(10)).fit(*few_matter)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)
    assert 4 < selector.get_support().sum() < 20


@pytest.mark.parametrize("loss", ["squared_error", "hinge", *LOG_LOSSES])
def test_a_warm_start_from_a_model_of_both_signs(few_matter, loss):
    X, y = few_matter[0], target_for(loss, few_matter[1])
    model = model_for(loss, warm_start=True).fit(X, y)
    assert_optimal(model.set_params(positive=True, l1_ratio=0.5), X, y)


@pytest.mark.parametrize("loss", ["squared_error", "hinge", *LOG_LOSSES])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_batch_size_is_ignored_with_a_warning(few_matter, loss, shape):
    X, y = few_matter[0], target_for(loss, few_matter[1])
    with pytest.warns(UserWarning, match="ignores batch_size=9 unless there is no L1"):
        model = model_for(loss, batch_size=9, **shape).fit(X, y)
    assert np.array_equal(model.coef_, model_for(loss, **shape).fit(X, y).coef_)


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "log_loss"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_streams_and_the_papers_solver_refuse_and_name_the_alternative(labelled, loss, shape):
    with pytest.raises(ValueError, match="use solver='primal_dual'"):
        model_for(loss, solver="sgd", **shape).fit(*labelled)
    model = model_for(loss, **shape)
    assert not hasattr(model, "partial_fit")
    with pytest.raises(ValueError, match="Use fit"):
        model.partial_fit(*labelled)
    with pytest.raises(ValueError, match="Call fit instead"):
        model.fit(*labelled).set_params(l1_ratio=0, positive=False).partial_fit(*labelled)


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "log_loss"])
@pytest.mark.parametrize(
    ("name", "value"),
    [*(("l1_ratio", each) for each in (-0.1, 2, np.nan, None, "1", [0.5])), ("positive", "yes")],
)
def test_a_bad_value_is_named(labelled, loss, name, value):
    with pytest.raises(ValueError, match=f"'{name}' parameter"):
        model_for(loss, **{name: value}).fit(*labelled)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_older_pickles_get_the_defaults():
    for model in pickle.loads((Path(__file__).parent / "stored" / "0.1.0.pickle").read_bytes()):
        assert (model.get_params()["l1_ratio"], model.positive) == (0.0, False)


def test_a_weak_lasso_on_ids_does_not_drift_along_their_sums(rng):
    """The columns of each factor add up to the intercept's."""
    codes = [rng.zipf(1.1, 30_000) % levels for levels in (5000, 1500, 30)]
    X = OneHotEncoder().fit_transform(np.transpose(codes))
    y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=30_000)
    model = lasso(0.5).fit(X, y)
    image, used = (y - model.predict(X)) @ X, model.coef_ != 0
    assert_allclose(image[used], 0.5 * np.sign(model.coef_[used]), atol=1e-3)
    assert np.abs(image).max() < 0.501
    assert model.n_iter_ < 500
