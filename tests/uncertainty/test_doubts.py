"""A table that would mislead is refused, or comes with a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge

from sklearn_wbsgd import WeightedBatchSVC, coefficient_table

from .helpers import KINDS, model_of, sample, table_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STORAGES = pytest.mark.parametrize("stored", [np.asarray, sparse.csr_matrix])


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (WeightedBatchSVC(), "Use WeightedBatchLogisticRegression"),
        (model_of("epsilon_insensitive"), "Use loss='absolute_error'"),
        (model_of("logistic", alpha=1, l1_ratio=0.1), "L1 penalty.*refit"),
        (model_of("logistic", positive=True), "'x1' is at one of its bounds"),
    ],
)
def test_models_without_standard_errors(rng, model, advice):
    X, y = sample(rng, "logistic")
    model.fit(X, y)
    with pytest.raises(ValueError, match=advice):
        coefficient_table(model, X, y)


def test_bounds_that_are_not_met_and_an_l1_ratio_without_a_penalty_change_nothing(table):
    loose = table_of(model_of("squared_error", bounds=(-9, 9), l1_ratio=1), *table)
    assert_allclose(loose.covariance, table_of(model_of("squared_error"), *table).covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": np.ones(200)}, "needs a weighting"),
        ({"weighting": "survey"}, "'weighting' parameter"),
        ({"covariance": "HC3"}, "'covariance' parameter"),
        ({"level": 95}, "'level' parameter"),
        ({"groups": np.arange(200), "covariance": "classical"}, "needs covariance='robust'"),
        ({"groups": np.arange(199)}, "groups.shape"),
        ({"groups": np.zeros(200)}, "2 clusters or more"),
        ({"groups": [1.0, np.nan] * 100}, "missing value"),
        ({"groups": ["a", None] * 100}, "missing value"),
        ({"groups": pd.array(["a", None] * 100, "string")}, "missing value"),
    ],
)
def test_bad_arguments(table, options, message):
    with pytest.raises(ValueError, match=message):
        coefficient_table(model_of("squared_error").fit(*table), *table, **options)


def test_what_is_not_a_fitted_model_of_ours(table):
    with pytest.raises(NotFittedError):
        coefficient_table(model_of("squared_error"), *table)
    with pytest.raises(TypeError, match="needs a WeightedBatchRegressor"):
        coefficient_table(Ridge().fit(*table), *table)


def test_too_few_rows_and_too_many_columns(table):
    X, y = table[0][:4], table[1][:4]
    with pytest.raises(ValueError, match="there are 4 for 4"):
        table_of(model_of("squared_error"), X, y)
    model = model_of("squared_error").fit(*table)
    with (
        sklearn.config_context(working_memory=1e-3),
        pytest.raises(ValueError, match="working_memory"),
    ):
        coefficient_table(model, np.full((200, 3), np.nan), table[1])  # before any row is read


def test_a_class_without_weight(rng):
    X, y = sample(rng, "softmax")
    with pytest.raises(ValueError, match="no row of positive weight"):
        table_of(model_of("softmax", class_weight={2: 0}), X, y)


@pytest.mark.parametrize("kind", KINDS)
def test_other_data_is_noticed(rng, kind):
    (X, y), weight = sample(rng, kind), rng.uniform(1, 2, 400)
    model = model_of(kind).fit(X, y)
    for other in sample(rng, kind), (X[:399], y[:399]), (np.tile(X, (2, 1)), np.tile(y, 2)):
        with pytest.raises(ValueError, match="not fitted to this data"):
            coefficient_table(model, *other)
    with pytest.raises(ValueError, match="features"):
        coefficient_table(model, X[:, :2], y)
    assert np.isfinite(coefficient_table(model, X[::-1], y[::-1]).p_value).all()
    with pytest.raises(ValueError, match="not fitted to this data"):
        coefficient_table(model.fit(X, y, sample_weight=weight), X, y)


def test_other_classes_and_other_targets_are_noticed(table, labelled):
    X, y = labelled
    with pytest.raises(ValueError, match="has the classes"):
        coefficient_table(model_of("logistic").fit(X, y), X, y + 1)
    with pytest.raises(ValueError, match="has 2 target"):
        coefficient_table(model_of("squared_error").fit(*table), X, X[:, :2])


def test_a_fit_that_did_not_converge(table):
    with pytest.warns(ConvergenceWarning):
        model = model_of("squared_error", solver="sgd", max_iter=1).fit(*table)
    with (
        pytest.warns(ConvergenceWarning, match="did not converge"),
        pytest.warns(UserWarning, match="standard errors from the optimum"),
    ):
        coefficient_table(model, *table)


def test_other_data_is_noticed_after_a_fit_that_found_no_bound(rng):
    (X, y), model = sample(rng, "quantile"), model_of("quantile", solver="sgd", max_iter=1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert model.partial_fit(X, y).fit(X, y).gap_ == np.inf
        assert np.isfinite(coefficient_table(model, X, y).standard_error).all()
    with pytest.raises(ValueError, match="not fitted to this data"):
        coefficient_table(model, X[:300], y[:300])


def test_a_stream_of_least_squares_has_the_errors_of_one_fit(table):
    (X, y), stream = table, model_of("squared_error")
    stream.partial_fit(X[:100], y[:100]).partial_fit(X[100:], y[100:])
    with pytest.warns(ConvergenceWarning, match="partial_fit"):
        found = coefficient_table(stream, X, y)
    assert_allclose(found.covariance, table_of(model_of("squared_error"), X, y).covariance)


@STORAGES
@pytest.mark.parametrize("kind", KINDS)
def test_equal_columns_have_no_errors_and_leave_the_others_alone(rng, kind, stored):
    X, y = sample(rng, kind)
    with pytest.warns(UserWarning, match="coefficients of 'x0', 'x3', so"):
        table = table_of(model_of(kind), stored(X[:, [0, 1, 2, 0]]), y)
    assert np.isnan([table.standard_error[..., [0, 3]], table.p_value[..., [0, 3]]]).all()
    expected = table_of(model_of(kind), X, y).standard_error[..., 1:]
    assert_allclose(table.standard_error[..., [1, 2, 4]], expected, rtol=1e-3)


@STORAGES
def test_all_levels_of_a_factor_and_empty_columns(table, stored):
    (X, y), levels = table, np.eye(9)[np.arange(200) % 3]
    with pytest.warns(UserWarning, match='drop="first"'):
        found = table_of(model_of("squared_error"), stored(np.hstack([X, levels])), y)
    assert_array_equal(np.isnan(found.standard_error), np.arange(13) >= 3)
    expected = table_of(model_of("squared_error"), np.hstack([X, levels[:, 1:3]]), y)
    assert_allclose(found.standard_error[:3], expected.standard_error[:3])


def test_the_slightest_penalty_halves_the_errors_of_two_equal_columns(table):
    X, y = table
    with pytest.warns(UserWarning, match="shrinkage"):
        found = table_of(model_of("squared_error", alpha=1e-8, tol=1e-6), X[:, [0, 1, 2, 0]], y)
    single = table_of(model_of("squared_error"), X, y).standard_error
    assert_allclose(found.standard_error, single[[0, 1, 2, 0, 3]] / [2, 1, 1, 2, 1], rtol=0.01)


@STORAGES
@pytest.mark.parametrize(("is_reference", "named"), [(False, "'x3'"), (True, "'x3', 'intercept'")])
def test_a_category_of_one_row(table, stored, is_reference, named):
    X = stored(np.column_stack([table[0], (np.arange(200) == 7) != is_reference]))
    with pytest.warns(UserWarning, match=f"robust errors of {named} cannot be trusted"):
        table_of(model_of("squared_error"), X, table[1])
    table_of(model_of("squared_error"), X, table[1], covariance="classical")


def test_two_clusters_and_a_category_of_one_cluster(table):
    (X, y), groups = table, np.arange(200) % 20
    with pytest.warns(UserWarning, match="cannot be trusted.*clusters"):
        table_of(model_of("squared_error"), X, y, groups=groups % 2)
    with pytest.warns(UserWarning, match="robust errors of 'x3' cannot be trusted"):
        table_of(model_of("squared_error"), np.column_stack([X, groups == 3]), y, groups=groups)


@pytest.mark.parametrize("kind", ["logistic", "poisson", "tweedie"])
@pytest.mark.parametrize("covariance", ["robust", "classical"])
def test_a_coefficient_at_infinity_has_no_error(rng, kind, covariance):
    """The sandwich alone would give it a small error, and a p-value of zero."""
    X, y = sample(rng, kind, 3000)
    y[:20], flagged = 0, np.column_stack([X, np.arange(3000) < 20])
    with pytest.warns(UserWarning, match="arbitrary"):
        model = model_of(kind, tol=1e-6).fit(flagged, y)
    with pytest.warns(UserWarning, match="coefficients of 'x3' are far from any finite optimum"):
        table = coefficient_table(model, flagged, y, covariance=covariance)
    rest = table_of(model_of(kind), X[20:], y[20:], covariance=covariance)
    assert np.isnan(table.p_value[3])
    assert_allclose(np.delete(table.standard_error, 3), rest.standard_error, rtol=0.01)


def test_robust_losses_with_too_few_rows_at_the_bend(rng):
    X, y = sample(rng, "huber")
    for model, target, message in [
        (model_of("huber", epsilon=0.01), y, "Too few residuals are within epsilon"),
        (model_of("quantile", quantile=0.99), y, "Too few rows lie near or beyond"),
        (model_of("absolute_error"), rng.integers(3, size=400), "Many rows tie"),
    ]:
        with pytest.warns(UserWarning, match="cannot be trusted") as caught:
            table_of(model, X, target)
        assert any(message in str(each.message) for each in caught)


@pytest.mark.parametrize("kind", ["squared_error", "quantile"])
def test_an_exact_fit(table, kind):
    X = table[0] + 100
    with pytest.warns(UserWarning, match="fits y exactly"):
        found = table_of(model_of(kind), X, X @ [1, 0, 2] + 5, covariance="classical")
    assert found.standard_error.max() < 1e-8


def test_a_first_class_that_is_separated_far_beyond_rounding(rng):
    """The other classes still overlap, so no block of the Hessian shows that it is singular."""
    X, y = rng.normal(size=(60, 3)), rng.integers(1, 3, size=60)
    y[X[:, 0] < -0.5] = 0
    with pytest.warns(UserWarning, match="separable"):
        model = model_of("softmax", tol=1e-6).fit(X, y)
    for growth in 0, 1, 3:
        model.coef_[0], model.intercept_[0] = (
            own[0] + growth * (own[0] - own[1]) for own in (model.coef_, model.intercept_)
        )
        with pytest.warns(UserWarning, match="are NaN|cannot be trusted"):
            table = coefficient_table(model, X, y)
        assert np.isnan(table.standard_error[:, 0]).all()


def test_a_heavy_row_that_is_nearly_certain_does_not_pass_for_other_data(labelled):
    (X, y), weight = labelled, np.append(1e16, np.ones(199))
    model = model_of("logistic", tol=1e-6)
    with pytest.warns(UserWarning, match="cannot be trusted"):
        found = table_of(model, X, y, sample_weight=weight, weighting="sampling")
    assert_array_equal(found.coef[:3], model.coef_[0])
