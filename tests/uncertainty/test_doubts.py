"""A table that would mislead is refused, or comes with a warning."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC, coefficient_table

from .helpers import KINDS, TRUTH, draw, model_of, sample, table_of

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
        ({"groups": ["a", "b", np.nan, np.nan] * 50}, "missing value"),
        ({"groups": (b"a", b"b", np.nan, np.nan) * 50}, "missing value"),
        ({"groups": pd.Categorical(["a", "b", None, None] * 50)}, "missing value"),
        ({"groups": np.ma.masked_equal([1, 2, 3, 4] * 50, 4)}, "missing value"),
        ({"groups": ["a", None] * 100}, "missing value"),
        ({"groups": pd.array(["a", None] * 100, "string")}, "missing value"),
    ],
)
def test_bad_arguments(table, options, message):
    with pytest.raises(ValueError, match=message):
        coefficient_table(model_of("squared_error").fit(*table), *table, **options)


def test_a_missing_label_among_text_is_noticed_on_dask(table):
    model, groups = model_of("squared_error").fit(*table), ["a", "b", np.nan, np.nan] * 50
    with pytest.raises(ValueError, match="missing value"):
        coefficient_table(model, da.from_array(table[0], (50, 3)), table[1], groups=groups)


@pytest.mark.parametrize("name", ["groups", "sample_weight"])
@pytest.mark.parametrize("owner", ["X", "y"])
def test_a_series_with_the_rows_in_another_order(rng, table, name, owner):
    index = rng.permutation(200)
    X = pd.DataFrame(table[0], index) if owner == "X" else table[0]
    y, series = pd.Series(table[1], index), pd.Series(rng.integers(1, 30, 200), index)
    model = make_pipeline(StandardScaler(), model_of("squared_error"))
    model.fit(X, y, weightedbatchregressor__sample_weight=None if name == "groups" else series)

    def errors(values):
        return coefficient_table(model, X, y, weighting="sampling", **{name: values}).standard_error

    with pytest.raises(ValueError, match=f"{name} has the index of {owner} in another order"):
        errors(series.sort_index())
    assert_array_equal(errors(series), errors(series.to_numpy()))
    assert_array_equal(errors(series), errors(series.set_axis(index + 1000)))


@pytest.mark.parametrize("kind", ["huber", "quantile"])
def test_precision_weights_and_a_bounded_slope(rng, kind):
    (X, y), weight = sample(rng, kind), rng.uniform(1, 2, 400)
    options = {"sample_weight": weight, "weighting": "precision"}
    table = table_of(model := model_of(kind), X, y, **options)
    expected = coefficient_table(model, X, y, sample_weight=weight, weighting="sampling")
    assert_array_equal(table.upper, expected.upper)
    with pytest.raises(ValueError, match="the same noise in every row"):
        coefficient_table(model, X, y, covariance="classical", **options)


def test_the_default_penalty_on_columns_of_little_spread(rng):
    X = 0.05 * rng.normal(size=(400, 3))
    y = X @ [20, 20, 0] + rng.normal(size=400)
    with pytest.raises(ValueError, match=r"'x0', 'x1'.* by more than a quarter.*alpha=0"):
        table_of(WeightedBatchRegressor(), X, y)
    table, expected = (table_of(WeightedBatchRegressor(alpha), 200 * X, y) for alpha in (1, 0))
    assert_allclose(table.covariance, expected.covariance, rtol=1e-6)


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"quantile"}))
def test_a_penalty_is_refused_from_a_quarter_of_a_standard_error_on(rng, kind):
    X, y = sample(rng, kind)
    free = table_of(model_of(kind), X, y)
    outcomes = set()
    for alpha in 2.0 ** np.arange(-1, 6):
        model = model_of(kind, alpha=alpha).fit(X, y)
        coef = np.column_stack([np.atleast_2d(model.coef_), model.intercept_])
        coef = coef[1:] - coef[0] if kind == "softmax" else coef
        moved = np.max(np.abs(coef - free.coef) / free.standard_error)
        if moved > 0.28:
            with pytest.raises(ValueError, match="alpha=0"):
                coefficient_table(model, X, y)
            outcomes.add("refused")
        elif moved < 0.22:
            table = coefficient_table(model, X, y)
            assert_allclose(table.standard_error, free.standard_error, rtol=0.03)
            outcomes.add("accepted")
    assert outcomes == {"refused", "accepted"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_penalty_that_crushes_the_coefficients_is_refused(rng, kind):
    X = rng.normal(size=(400, 3))
    with pytest.raises(ValueError, match="alpha=0"):
        table_of(model_of(kind, alpha=1), X * 1e-4, draw(rng, kind, X @ TRUTH))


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


def test_a_penalty_does_not_make_equal_columns_known(table):
    X, y = table
    with pytest.warns(UserWarning, match="coefficients of 'x0', 'x3', so"):
        found = table_of(model_of("squared_error", alpha=1e-4, tol=1e-6), X[:, [0, 1, 2, 0]], y)
    single = table_of(model_of("squared_error"), X, y).standard_error
    assert_allclose(found.standard_error, single[[0, 1, 2, 0, 3]] * [np.nan, 1, 1, np.nan, 1])


@STORAGES
@pytest.mark.parametrize("extra", ["a coarser factor", "an empty level", "a copy"])
def test_a_factor_that_has_lost_its_first_level_is_not_told_to_lose_it(table, stored, extra):
    (X, y), levels = table, np.eye(4)[np.arange(200) % 4, 1:]
    mixture = {"a coarser factor": [0, 1, 1], "an empty level": [0, 0, 0], "a copy": [1, 0, 0]}
    X = np.column_stack([X, levels, levels @ mixture[extra]])
    with pytest.warns(UserWarning, match="'x6'.*constant or collinear") as caught:
        table_of(model_of("squared_error"), stored(X), y)
    assert not any("first" in str(each.message) for each in caught)


@pytest.mark.parametrize("absent", [0, 1, 2])
@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("tol", [1e-6, 1e-12])
def test_a_class_that_is_absent_from_a_category(rng, absent, level, tol):
    factor, y = rng.integers(3, size=(2, 600))
    y[(factor == level) & (y == absent)] = (absent + 1) % 3
    X = np.column_stack([np.eye(3)[factor, 1:], rng.normal(size=600)])
    with warnings.catch_warnings(action="ignore"):
        model = model_of("softmax", tol=tol).fit(X, y)
    with warnings.catch_warnings(action="always", record=True) as caught:
        table = coefficient_table(model, X, y)
    (message,) = (str(each.message) for each in caught if each.category is UserWarning)
    assert "a category lacks one of the classes" in message
    is_infinite = np.outer(
        [absent in (0, 1), absent in (0, 2)], [level == 0, True, False, level == 0]
    )
    assert_array_equal(np.isnan(table.standard_error), is_infinite)


def test_a_category_with_no_row_within_epsilon(rng):
    X, y = sample(rng, "huber")
    y[:2] = -50, 50
    with pytest.warns(UserWarning, match="No row that bears on the coefficients of 'x3' lies near"):
        table = table_of(model_of("huber"), np.column_stack([X, np.arange(400) < 2]), y)
    assert_array_equal(np.isnan(table.standard_error), np.arange(5) == 3)


@STORAGES
@pytest.mark.parametrize(("is_reference", "named"), [(False, "'x3'"), (True, "'x3', 'intercept'")])
def test_a_category_of_one_row(table, stored, is_reference, named):
    X, y = stored(np.column_stack([table[0], (np.arange(200) == 0) != is_reference])), table[1]
    with pytest.warns(UserWarning, match=f"of {named} each depend wholly on a single row"):
        found = table_of(model := model_of("squared_error"), X, y)
    assert_array_equal(np.isnan(found.p_value), [False, False, False, True, is_reference])
    rest = table_of(model_of("squared_error"), table[0][1:], y[1:])
    assert_allclose([found.lower[:3], found.upper[:3]], [rest.lower[:3], rest.upper[:3]])
    with pytest.warns(UserWarning, match=f"errors of {named} cannot be trusted"):
        coefficient_table(model, X, y, covariance="hc1")
    assert np.isfinite(coefficient_table(model, X, y, covariance="classical").p_value).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_category_of_one_cluster(rng, kind):
    (X, y), groups = sample(rng, kind), np.arange(400) % 10
    X = np.column_stack([X, groups == 3])
    with pytest.warns(UserWarning, match="of 'x3' each depend wholly on a single cluster"):
        found = table_of(model := model_of(kind), X, y, groups=groups)
    assert (np.isnan(found.standard_error) == (np.arange(5) == 3)).all()
    with pytest.warns(UserWarning, match="errors of 'x3' cannot be trusted.*clusters"):
        coefficient_table(model, X, y, groups=groups, covariance="hc1")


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
    for model, covariance, message in [
        (model_of("huber", epsilon=0.01), "robust", "Too few residuals are within epsilon"),
        (model_of("quantile", quantile=0.995), "robust", "Too few rows lie near or beyond"),
        (model_of("quantile", quantile=0.98), "hc1", "Too few rows lie near or beyond"),
    ]:
        with pytest.warns(UserWarning, match="cannot be trusted") as caught:
            table_of(model, X, y, covariance=covariance)
        assert any(message in str(each.message) for each in caught)


@pytest.mark.parametrize("covariance", ["robust", "hc1", "classical"])
@pytest.mark.parametrize(("n_rows", "level"), [(20_000, 0.5), (20_000, 0.9), (2000, 0.5)])
def test_a_quantile_of_rounded_values_has_no_p_value(rng, covariance, n_rows, level):
    X, y = rng.integers(2, size=(n_rows, 1)), np.round(10 * rng.normal(size=n_rows))
    with pytest.warns(UserWarning, match="Many rows tie"):
        table = table_of(
            model_of("quantile", quantile=level, tol=1e-6), X, y, covariance=covariance
        )
    assert np.isnan([table.standard_error, table.lower, table.p_value]).all()


@pytest.mark.slow
@pytest.mark.parametrize("spread", [12, 16, 20, 30, 50])
def test_finer_rounding_gives_no_more_false_findings_than_it_should(rng, spread):
    """A rounded estimate has few values, so no test can reject exactly 5% of the time."""
    X, Y = rng.integers(2, size=(400, 1)), np.round(spread * rng.normal(size=(400, 600)))
    with warnings.catch_warnings(action="ignore"):
        p_value = table_of(model_of("absolute_error", tol=1e-6), X, Y).p_value[:, 0]
    assert np.isfinite(p_value).mean() > 0.5
    assert 0.01 < np.mean(p_value[np.isfinite(p_value)] < 0.05) < 0.07


@pytest.mark.parametrize("kind", ["squared_error", "quantile"])
@pytest.mark.parametrize("covariance", ["robust", "classical"])
def test_an_exact_fit(table, kind, covariance):
    X = table[0] + 100
    with pytest.warns(UserWarning, match="fits y exactly"):
        found = table_of(model_of(kind), X, X @ [1, 0, 2] + 5, covariance=covariance)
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
    found = table_of(model, X, y, sample_weight=weight, weighting="sampling")
    assert_array_equal(found.coef[:3], model.coef_[0])
