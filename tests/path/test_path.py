"""Every point of a path is the optimum of its own problem."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge, lasso_path
from sklearn.pipeline import make_pipeline

from sklearn_wbsgd import WeightedBatchRegressor, regularization_path
from sklearn_wbsgd._batching import planning
from sklearn_wbsgd._estimator.progress import Tally
from sklearn_wbsgd._path.walk import Data, walk
from sklearn_wbsgd._phases.newton.column_descent import ColumnModel

from ..helpers import EVERY_LOSS, LOG_LOSSES, model_for, target_for
from ..reference import is_within, objectives

LOSSES = [*EVERY_LOSS, *LOG_LOSSES]


def points(model, path, X, y):
    """Yield a model for each point, and its gap."""
    for value, coef, intercept, gap in zip(
        path.values, path.coefs, path.intercepts, path.gaps, strict=True
    ):
        own = clone(model).set_params(**{path.parameter: value})
        own.coef_, own.intercept_, own.classes_ = coef, intercept, np.unique(y)
        own.n_features_in_ = X.shape[1]
        yield own, gap


def assert_proved(model, X, y, values, weight=None):
    path = regularization_path(model, X, y, values, sample_weight=weight)
    for (own, gap), objective in zip(points(model, path, X, y), path.objectives, strict=True):
        assert gap <= model.tol
        assert is_within(model.tol, own, X, y, weight)
        assert_allclose(objective, np.sum(objectives(own, X, y, weight)), rtol=1e-7)
    return path


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "shape", [{}, {"l1_ratio": 1}, {"l1_ratio": 0.5, "positive": True}], ids=str
)
def test_each_point_is_optimal(raw_table, rng, loss, shape):
    X, y = raw_table[0][:600], target_for(loss, raw_table[1][:600])
    path = assert_proved(
        model_for(loss, **shape), X, y, [1, 30, 0.05, 0.3], rng.integers(3, size=600)
    )
    assert path.values.tolist() == sorted([1, 30, 0.05, 0.3], reverse=path.parameter == "alpha")


@pytest.mark.parametrize("loss", ["squared_error", "hinge", "log_loss"])
@pytest.mark.parametrize("options", [{"batch_size": 32}, {"fit_intercept": False}], ids=str)
def test_other_parameters_and_sparse_rows(raw_table, loss, options):
    X, y = sparse.csr_matrix(raw_table[0][:900]), target_for(loss, raw_table[1][:900])
    assert_proved(model_for(loss, **options), X, y, [10, 3, 1, 0.1])


@pytest.mark.parametrize("loss", ["squared_error", "quantile", "softmax"])
def test_a_path_can_end_without_a_penalty(table, rng, loss):
    X, y = table[0][:, [0, 1, 2, 2]], target_for(loss, table[1] + 3 * rng.normal(size=200))
    assert_proved(model_for(loss, l1_ratio=0.5), X, y, [1, np.inf if loss == "softmax" else 0])


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
@pytest.mark.parametrize("n_rows", [40, 20_000])
def test_ridge_has_the_shapes_and_values_of_single_fits(rng, shape, n_rows):
    X = rng.normal(5, size=(n_rows, 6))
    y = X @ rng.normal(size=(6, *shape)) + rng.normal(size=(n_rows, *shape))
    path = regularization_path(WeightedBatchRegressor(), X, y, [1e4, 100, 1, 0.01, 0])
    for value, coef, intercept in zip(path.values, path.coefs, path.intercepts, strict=True):
        single, exact = WeightedBatchRegressor(value).fit(X, y), Ridge(value).fit(X, y)
        assert (coef.shape, intercept.shape) == (single.coef_.shape, np.shape(single.intercept_))
        assert_allclose(coef.ravel(), exact.coef_.ravel(), rtol=1e-8)
        assert_allclose(intercept, exact.intercept_, rtol=1e-7)


def test_the_lasso_path_is_scikit_learns(rng):
    X = rng.normal(size=(8000, 30)) @ (np.eye(30) + 0.3)
    y = X[:, :5] @ rng.normal(size=5) + rng.normal(size=8000)
    path = regularization_path(WeightedBatchRegressor(l1_ratio=1, fit_intercept=False), X, y, 12)
    alphas, coefs, _ = lasso_path(X, y, alphas=path.values / 8000, tol=1e-13, max_iter=10**5)
    assert_allclose(alphas[0], np.abs(X.T @ y).max() / 8000)
    assert_allclose(path.coefs, coefs.T, atol=1e-6)


@settings(max_examples=25)
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([0, 0.5, 1]),
    st.sampled_from([1, 1e-4, 1e-7]),
    st.sampled_from([1, 1e-5, 0]),
    st.sampled_from([np.asarray, sparse.csr_matrix]),
)
def test_moments_never_claim_more_than_the_rows_allow(seed, l1_ratio, noise, independence, form):
    """Near-exact fits and near-copies of a column are where moments lose their digits."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(6000, 5)) + rng.choice([0, 30], 5)) * 10 ** rng.uniform(-2, 3, 5)
    X[:, 1] = X[:, 0] * (1 + independence * rng.normal(size=6000))
    y = X @ (rng.normal(size=5) / X.std(axis=0)) + noise * rng.normal(size=6000)
    model = WeightedBatchRegressor(l1_ratio=l1_ratio, random_state=0)
    path = regularization_path(model, form(X), y, np.geomspace(1e3, 1e-5, 9))
    for (own, gap), objective in zip(points(model, path, X, y), path.objectives, strict=True):
        single = clone(own).set_params(tol=1e-7).fit(X, y)
        value = objectives(own, X, y)
        assert gap <= 1e-6
        assert value <= (1 + gap + 1e-8) * objectives(single, X, y)
        assert_allclose(objective, value, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "shape", [{}, {"l1_ratio": 1}, {"l1_ratio": 0.3, "positive": True}], ids=str
)
def test_a_weighted_grid_is_that_of_repeated_rows_and_starts_empty(table, rng, loss, shape):
    X, y = (
        table[0] * [1, 100, 0.1] + 7,
        target_for(loss, table[1].round() + rng.integers(2, size=200)),
    )
    model, weight = model_for(loss, **shape), rng.integers(4, size=200)
    path = regularization_path(model, X, y, 8, sample_weight=weight)
    repeated = regularization_path(model, X.repeat(weight, axis=0), y.repeat(weight), 8)
    assert_allclose(path.values, repeated.values, rtol=1e-9)
    assert path.coefs[-1].any()
    assert (path.gaps <= model.tol).all()
    if shape:
        assert not path.coefs[0].any()
        assert path.coefs[1].any()


@pytest.mark.parametrize("loss", ["squared_error", "huber", "squared_hinge", *LOG_LOSSES])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_just_below_the_first_value_a_coefficient_enters(raw_table, loss, fit_intercept):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    model = model_for(loss, l1_ratio=1, fit_intercept=fit_intercept)
    path = regularization_path(model, X, y, 1)
    weaker = path.values * (0.95 if path.parameter == "alpha" else 1.05)
    assert not path.coefs.any()
    assert regularization_path(model, X, y, weaker).coefs.any()


@pytest.mark.parametrize("loss", ["squared_error", "quantile"])
def test_tiny_units_give_the_same_supports(table, loss):
    X, y = np.column_stack([table[0], np.zeros(200)]), table[1]
    model = model_for(loss, l1_ratio=1)
    usual, tiny = (regularization_path(model, X * unit, y * unit, 10) for unit in (1, 1e-8))
    assert_array_equal(usual.coefs != 0, tiny.coefs != 0)
    assert_allclose(tiny.coefs, usual.coefs, atol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("constant", ["X", "y"])
def test_nothing_to_learn_still_has_a_grid(table, l1_ratio, constant):
    X, y = (np.ones((200, 2)), table[1]) if constant == "X" else (table[0], np.ones(200))
    path = regularization_path(WeightedBatchRegressor(l1_ratio=l1_ratio), X, y)
    assert 20 <= len(path.values) <= 50
    assert (np.diff(path.values) < 0).all()
    assert_allclose(path.coefs, 0, atol=1e-12)


def test_an_automatic_threshold_is_found_at_each_value(table):
    model = WeightedBatchRegressor(loss="huber", epsilon="auto", l1_ratio=1)
    path = regularization_path(model, *table, 4)
    assert not path.coefs[0].any()
    for value, coef in zip(path.values[1:], path.coefs[1:], strict=True):
        assert_allclose(coef, clone(model).set_params(alpha=value).fit(*table).coef_, atol=1e-6)


def test_one_warning_names_the_values_without_a_proof(raw_table):
    model = model_for("quantile", max_iter=2, batch_size=16)
    with pytest.warns(ConvergenceWarning) as caught:
        path = regularization_path(model, *raw_table, [0.5, 0.25])
    assert len(caught) == 1
    assert (path.gaps > model.tol).all()
    assert "2 of 2 fits have no proof of their optimum, at alpha = 0.5, 0.25" in str(
        caught[0].message
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("step_size", "n_plans"), [("published", 1), ("auto", 3)])
def test_sgd_on_a_path_is_unchanged_and_plans_once_for_each_metric(
    table, monkeypatch, step_size, n_plans
):
    model = model_for("squared_error", solver="sgd", step_size=step_size, max_iter=5)
    measured, real = [], planning.Batches
    monkeypatch.setattr(planning, "Batches", lambda *a, **k: measured.append(1) or real(*a, **k))
    path = regularization_path(model, *table, [9, 3, 1])
    assert len(measured) == n_plans
    assert_array_equal(path.coefs[1], model.set_params(alpha=3).fit(*table).coef_)


def test_batches_are_measured_once_while_their_metric_lasts(table, monkeypatch):
    measured, real = [], planning.Batches
    monkeypatch.setattr(planning, "Batches", lambda *a, **k: measured.append(1) or real(*a, **k))
    model = model_for("log_loss", batch_size=len(table[1]) // 2, tol=1e-2)
    X, y, strengths = table[0], target_for("log_loss", table[1]), [1, 1.3, 1.7]
    regularization_path(model, X, y, strengths)
    on_path = len(measured)
    for C in strengths:
        model.set_params(C=C).fit(X, y)
    assert len(measured) - on_path == on_path + 2  # one first plan serves all three


@pytest.mark.parametrize("loss", ["hinge", "log_loss"])
def test_a_path_takes_fewer_passes_than_its_fits_alone(rng, loss):
    X = rng.normal(size=(6000, 90))
    y, model, values = X[:, 0] > rng.logistic(size=6000), model_for(loss), np.logspace(-3, 3, 12)
    stops = walk(Data(clone(model), lambda: (X, y, None)), values, Tally(0, ""))
    alone = [clone(model).set_params(C=value).fit(X, y) for value in values]
    for stop, fit in zip(stops, alone, strict=True):
        assert stop.model.converged_
        assert_allclose(stop.model.objective_, fit.objective_, rtol=model.tol)
    assert sum(stop.model.n_iter_ for stop in stops) < 0.7 * sum(fit.n_iter_ for fit in alone)


def test_a_wide_path_remembers_that_sweeps_were_too_slow(rng, monkeypatch):
    X = rng.normal(size=(300, 3000)) + rng.normal(size=(300, 1))
    y, sweeps, real = X[:, :20].sum(axis=1) + 3 * rng.normal(size=300), [], ColumnModel.minimise

    def spy(*arguments, **options):
        descent = real(*arguments, **options)
        sweeps.append(descent.sweeps)
        return descent

    monkeypatch.setattr(ColumnModel, "minimise", spy)
    path = regularization_path(WeightedBatchRegressor(l1_ratio=1), X, y, np.geomspace(300, 10, 30))
    assert (path.gaps <= 1e-6).all()
    assert 0 < len(sweeps) < 10


def test_a_memory_map_and_a_frame_give_the_path_of_the_array(raw_table, tmp_path, capsys):
    (X, y), model = raw_table, WeightedBatchRegressor(l1_ratio=1, verbose=1, random_state=0)
    np.save(tmp_path / "X.npy", X)
    frame = pd.DataFrame(X, columns=list("abcdefghi"))
    forms = X, np.load(tmp_path / "X.npy", mmap_mode="r"), frame
    plain, mapped, named = (regularization_path(model, each, y, 3) for each in forms)
    assert_array_equal(plain.coefs, mapped.coefs)
    assert_array_equal(plain.coefs, named.coefs)
    assert named.feature_names.tolist() == list(frame)
    assert not hasattr(model, "n_features_in_")
    assert capsys.readouterr().out.count("3 of 3 fits") == 3


@pytest.mark.parametrize("values", [0, -3, 0.5, True, "auto", [], [1, -1], [np.nan], [[1, 2]], {1}])
def test_bad_values_are_refused(table, values):
    with pytest.raises(ValueError, match="'values' parameter of regularization_path"):
        regularization_path(WeightedBatchRegressor(), *table, values)


@pytest.mark.parametrize("estimator", [Ridge(), make_pipeline(WeightedBatchRegressor())])
def test_other_estimators_are_refused(table, estimator):
    with pytest.raises(TypeError, match="needs a WeightedBatchRegressor"):
        regularization_path(estimator, *table)
