"""Poisson, Gamma and Tweedie regression, against closed forms and Clarabel's cones."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, regularization_path

from ..helpers import DEVIANCES, SHAPES, allow_only, model_for, peak_bytes, target_for, zipf_counts
from ..problems import problems
from ..reference import assert_optimal, is_within, objectives, optima, power_of

AT_INFINITY = "optimum is at infinity.*no finite optimum.*category has only zeros"
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The best value")
each_loss = pytest.mark.parametrize("loss", DEVIANCES)


def column(*values):
    return np.array(values, float)[:, None]


@pytest.fixture
def claims(rng):
    """Three columns and the logarithm of an exposure, and the score that gives y."""
    X = np.column_stack(
        [rng.normal(size=(300, 3)) * [1, 100, 0.01], np.log(rng.uniform(0.1, 2, 300))]
    )
    return X, X @ [0.5, -0.004, 30, 1] + 0.7 * rng.normal(size=300)


def test_a_column_in_the_thousands_is_fitted_exactly():
    model = model_for("poisson", alpha=0).fit(column(0, 5000), [1, 200])
    assert_allclose([*model.coef_, model.intercept_], [np.log(200) / 5000, 0], atol=1e-14)


def test_amounts_over_sixteen_powers_of_ten():
    model = model_for("gamma", alpha=0).fit(column(0, 0, 1, 1), [1e-8, 2, 1, 1e8])
    assert_allclose(model.coef_, np.log((1 + 1e8) / (2 + 1e-8)), rtol=1e-12)


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_category_of_zeros_has_its_optimum_at_infinity(loss):
    with pytest.warns(UserWarning, match=f"{AT_INFINITY}.*alpha above 0"):
        model = model_for(loss, alpha=0).fit(column(0, 0, 1, 1), [1, 3, 0, 0])
    assert model.converged_
    assert_allclose(model.predict(column(0, 1)), [2, 0], atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("level", [0, 3], ids=["the level left out", "a level with a column"])
@pytest.mark.parametrize("n_rows", [200, 20_000])
def test_so_has_one_among_many_but_not_under_a_penalty(rng, n_rows, level, form):
    levels = rng.integers(6, size=n_rows)
    X = form(np.column_stack([np.eye(6)[levels, 1:], rng.normal(size=n_rows)]))
    y = rng.poisson(2.0, n_rows)
    model_for("poisson", alpha=0).fit(X, y)
    y[levels == level] = 0
    with pytest.warns(UserWarning, match=AT_INFINITY):
        model_for("poisson", alpha=0).fit(X, np.column_stack([y + 1, y]))
    with pytest.warns(UserWarning, match=f"{AT_INFINITY}.*penalty_factor above 0"):
        model_for("poisson", penalty_factor=[0] * 5 + [1]).fit(X, y)
    assert model_for("poisson").fit(X, y).converged_


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_table_too_wide_to_leave_any_loss_has_no_limit_to_prove(rng, loss):
    X, y = rng.normal(size=(30, 40)), rng.poisson(1.0, 30)
    with pytest.warns(ConvergenceWarning, match=AT_INFINITY):
        model = model_for(loss, alpha=0).fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-3)


def test_a_zero_far_out_is_no_optimum_at_infinity():
    assert_optimal(model_for("poisson", alpha=0), column(0, 0, 1, 1, 60), np.array([5, 7, 1, 2, 0]))


def test_the_constant_model_of_the_score_has_the_offset():
    X, y = pd.DataFrame({"log_years": np.log([1, 1, 10])}), [1, 2, 9]
    model = model_for("poisson", offset_column="log_years").fit(X, y)
    assert_allclose(model.objective_, 4 * np.log(2) + 18 * np.log(0.9), rtol=1e-12)
    assert_allclose([model.intercept_, model.score(X, y)], 0, atol=1e-12)


@each_loss
def test_the_score_is_the_share_of_the_deviance_that_is_saved(claims, rng, loss):
    X, y, weight = claims[0], target_for(loss, claims[1]), rng.integers(3, size=300)
    model = model_for(loss).fit(X, y)
    options = {"sample_weight": weight, "power": power_of(model)}
    assert_allclose(model.score(X, y, weight), d2_tweedie_score(y, model.predict(X), **options))

    constant = model_for(loss, offset_column=0).fit(X[:, 3:], y, weight).predict(X[:, 3:])
    model.set_params(offset_column=3).fit(X, y)
    own, null = (mean_tweedie_deviance(y, each, **options) for each in (model.predict(X), constant))
    assert_allclose(model.score(X, y, weight), 1 - own / null)


def test_the_score_of_rows_that_are_all_alike_and_of_bad_rows(claims):
    X, model = claims[0], model_for("poisson").fit(claims[0], np.full(300, 3))
    assert [model.score(X, np.full(300, value)) for value in (3, 0, 2)] == [1, 0, 0]
    with pytest.raises(ValueError, match="negative value"):
        model.score(X, claims[1])
    with pytest.raises(ValueError, match="2 target"):
        model.score(X, np.ones((300, 2)))


@pytest.mark.parametrize(
    ("parameters", "y", "message"),
    [
        ({"loss": "poisson"}, [1, -2, 3], "negative value, -2"),
        ({"loss": "gamma"}, [1, -2, 3], "negative value, -2"),
        ({"loss": "gamma"}, [1, 0, 3], "y has a zero.*tweedie"),
        ({"loss": "tweedie", "power": 2}, [1, 0, 3], "y has a zero"),
        ({"loss": "tweedie"}, [0, 0, 0], "all zeros"),
        ({"loss": "poisson"}, [[1, 0], [2, 0], [3, 0]], "all zeros"),
        ({"loss": "poisson"}, [1, np.nan, 3], "NaN"),
        ({"loss": "poisson"}, [1, 1e200, 3], "too large"),
        ({"loss": "tweedie", "power": 0.5}, [1, 2, 3], "power.*from 1 to 2"),
        ({"loss": "poisson", "offset_column": 0}, [1, 2, 3], "logarithm of an exposure"),
        (
            {"loss": "poisson", "solver": "sgd"},
            [1, 2, 3],
            "loss='poisson', use solver='primal_dual'",
        ),
    ],
)
def test_an_error_names_its_cause_and_keeps_the_model(parameters, y, message):
    X = column(1, 365, 5000)
    before = (model := WeightedBatchRegressor().fit(X, [1, 2, 4])).predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**parameters).fit(X, y)
    assert_array_equal(model.predict(X), before)


@each_loss
def test_an_exposure_that_is_no_logarithm_gets_a_warning(claims, loss):
    X, y, model = claims[0].copy(), target_for(loss, claims[1]), model_for(loss, offset_column=3)
    model.fit(X, 1.0 + (y > 20))  # events per time waited can be nearly constant
    X[:, 3] = 12 * np.exp(X[:, 3])
    with pytest.warns(UserWarning, match="give the logarithm of an exposure"):
        model.fit(X, y)


def test_a_row_of_no_weight_may_hold_anything(claims):
    X, y = claims[0].copy(), target_for("gamma", claims[1])
    X[:2], y[:2] = [[1e9], [-1e9]], [0, -1]
    for loss in DEVIANCES:
        model = model_for(loss).fit(X, y, sample_weight=np.arange(300) > 1)
        assert_allclose(model.coef_, clone(model).fit(X[2:], y[2:]).coef_, rtol=1e-6)
        assert 0 < model.predict(X).min() <= model.predict(X).max() < np.inf


@each_loss
def test_a_stream_is_refused(claims, loss):
    X, y, model = claims[0], target_for(loss, claims[1]), model_for(loss)
    with pytest.raises(ValueError, match=f"does not support loss='{loss}'. Use fit"):
        model.partial_fit(X, y)
    with pytest.raises(ValueError, match="a log link"):
        model.fit(X, y).set_params(loss="squared_error").partial_fit(X, y)


def test_a_power_that_is_ignored_gets_a_warning(claims):
    with pytest.warns(UserWarning, match="ignores power=1.2 unless loss='tweedie'"):
        model_for("poisson", power=1.2).fit(claims[0], target_for("poisson", claims[1]))


@each_loss
@pytest.mark.parametrize("value", [1.0, 3.0, 0.1, 1e-60])
def test_a_constant_is_an_exact_fit(claims, loss, value):
    model = model_for(loss, alpha=0.5).fit(claims[0], np.full(300, value))
    assert model.converged_
    assert_allclose(model.predict(claims[0]), value, rtol=1e-12)


@each_loss
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("of_x", "of_y"), [(1e100, 1e-70), (1e-100, 1e70), (1, 1e9), (1, 1e-9)])
def test_the_units_of_x_and_y_change_no_prediction(claims, loss, fit_intercept, of_x, of_y):
    X = claims[0] if fit_intercept else np.column_stack([claims[0], np.ones(300)])
    y, model = target_for(loss, claims[1]), model_for(loss, alpha=0, fit_intercept=fit_intercept)
    scaled = clone(model).fit(of_x * X, of_y * y)
    assert_allclose(scaled.predict(of_x * X) / of_y, model.fit(X, y).predict(X), rtol=1e-4)
    assert_allclose(scaled.score(of_x * X, of_y * y), model.score(X, y), rtol=1e-6)


@each_loss
@pytest.mark.parametrize("rate", [2, 0.3, 1e9])
def test_a_constant_rate_that_is_fitted_exactly_scores_one(loss, rate):
    exposure = np.array([1, 2, 5, 10, 20])
    X, model = np.log(exposure)[:, None], WeightedBatchRegressor(loss=loss, offset_column=0)
    assert model.fit(X, rate * exposure).score(X, rate * exposure) == 1
    assert model.score(X, 2 * rate * exposure) == 0


@each_loss
@pytest.mark.parametrize(
    "options",
    [
        *SHAPES,
        {"alpha": 0},
        {"fit_intercept": False},
        {"offset_column": 3, "penalty_factor": {0: 0}, "bounds": {1: (-0.001, None)}},
        {"batch_size": 7, "sampling": "uniform"},
        {"partition": "spread"},
        {"precondition": "diagonal"},
    ],
    ids=str,
)
def test_every_option_with_weights_and_two_targets(claims, rng, loss, options):
    y = target_for(loss, np.column_stack([claims[1], claims[0][:, 0]])) * [1, 50]
    weight = rng.integers(3, size=300)
    model = assert_optimal(model_for(loss, **options), claims[0], y, weight)
    assert_allclose(model.objective_, objectives(model, claims[0], y, weight).sum(), rtol=1e-10)
    assert_allclose(model.objective_, optima(model, claims[0], y, weight).sum(), rtol=2e-6)
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(claims[0]), model.predict(claims[0])
    )


@each_loss
def test_the_weighted_batches_alone_reach_the_optimum(monkeypatch, claims, loss):
    allow_only(monkeypatch, "batches")
    model = model_for(loss, batch_size=10, tol=1e-4)
    assert assert_optimal(model, claims[0], target_for(loss, claims[1])).batch_size_ == 10


@each_loss
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_more_words_than_rows(rng, loss, l1_ratio):
    X = zipf_counts(rng, 100, 400, 10)
    y = target_for(loss, X @ rng.normal(size=400) + rng.normal(size=100))
    assert_optimal(model_for(loss, alpha=0.5, l1_ratio=l1_ratio), X, y)


@settings(max_examples=80)
@given(problems(DEVIANCES) | problems(DEVIANCES, selective=True))
def test_a_random_fit_is_within_its_gap(problem):
    model, X, y, weight = problem[0], *(each[:200] for each in problem[1:])
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(at infinity|is zero under|made this model flat|far worse)"
        )
        model.fit(X, y, sample_weight=weight)
    assert is_within(model.gap_ + 1e-9, model, X, y, weight)


@each_loss
def test_a_warm_start_saves_passes(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    cold = (model := model_for(loss, warm_start=True)).fit(X, y).n_iter_
    assert model.fit(X, y).n_iter_ < cold


@each_loss
def test_a_path_starts_from_the_empty_model_and_is_optimal_all_along(claims, loss):
    X, y = claims[0], target_for(loss, claims[1])
    path = regularization_path(model := model_for(loss, l1_ratio=1), X, y, 6)
    assert not path.coefs[0].any()
    assert clone(model).set_params(alpha=0.99 * path.values[0]).fit(X, y).coef_.any()
    for value, coef, intercept in zip(path.values, path.coefs, path.intercepts, strict=True):
        model.alpha, model.coef_, model.intercept_ = value, coef, intercept
        assert is_within(model.tol, model, X, y)


@each_loss
@pytest.mark.parametrize("offset_column", [None, 3])
@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
def test_a_search_scores_as_a_grid_does(claims, loss, offset_column, scoring):
    X, y, values = claims[0], target_for(loss, claims[1]), [100, 2, 0.01]
    model = model_for(loss, offset_column=offset_column)
    ours = PathSearchCV(model, values, cv=3, scoring=scoring).fit(X, y)
    grid = GridSearchCV(model, {"alpha": values}, cv=3, scoring=scoring).fit(X, y)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, grid)), atol=1e-6)
    assert_allclose(ours.predict(X), grid.predict(X))


@each_loss
def test_a_tall_memory_map_needs_little_memory(rng, tmp_path, loss):
    np.save(tmp_path / "X.npy", rng.normal(size=(100_000, 100)))
    X, model = np.load(tmp_path / "X.npy", mmap_mode="r"), model_for(loss)
    y = target_for(loss, X[:, 0] + rng.normal(size=len(X)))
    assert peak_bytes(lambda: model.fit(X, y)) < X.nbytes / 4
    assert model.converged_
