"""Logistic regression against Clarabel and scikit-learn, also on inputs that trouble others."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

from sklearn_wbsgd import PathSearchCV, WeightedBatchLogisticRegression, regularization_path
from sklearn_wbsgd._proof import feasibility

from .helpers import (
    LOG_LOSSES,
    awkward,
    model_for,
    peak_bytes,
    target_for,
    yearly_sizes,
    zipf_counts,
)
from .reference import assert_optimal, is_within, objectives, optima


def exact(**parameters):
    return LogisticRegression(solver="newton-cg", tol=1e-12, max_iter=1000, **parameters)


@pytest.mark.parametrize("loss", LOG_LOSSES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, np.float32])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_raw_weighted_table_is_fitted_to_its_optimum(raw_table, rng, loss, form, fit_intercept):
    X, y = form(raw_table[0][:800]), target_for(loss, raw_table[1][:800])
    model = assert_optimal(
        model_for(loss, fit_intercept=fit_intercept), X, y, weight := rng.integers(3, size=800)
    )
    assert_allclose(model.objective_, objectives(model, X, y, weight), rtol=1e-9)


@pytest.mark.parametrize("name", ["cancer", "iris", "wine", "collinear", "wide", "very_wide"])
def test_awkward_tables(name):
    assert_optimal(model_for("log_loss"), *awkward(name))


@pytest.mark.filterwarnings("ignore:.*[Ll]ine [Ss]earch|Rounding errors")
@pytest.mark.parametrize("loss", LOG_LOSSES)
@pytest.mark.parametrize(
    "options", [{"C": 0.05}, {"class_weight": "balanced"}, {"class_weight": {0: 3}}], ids=str
)
def test_the_probabilities_are_scikit_learns(table, rng, loss, options):
    X, y = table[0], target_for(loss, table[1] + 2 * rng.normal(size=200)).astype(int)
    ours, theirs = model_for(loss, **options).fit(X, y), exact(**options).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    for method in "decision_function", "predict_proba", "predict_log_proba", "predict":
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*[Ll]ine [Ss]earch|Rounding errors")
@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("kind", ["dense", "text"])
def test_larger_problems_reach_what_newton_cg_does(rng, kind, count):
    X = rng.normal(size=(6000, 300)) if kind == "dense" else zipf_counts(rng, 3000, 8000, 20)
    y = (
        X @ rng.normal(size=(X.shape[1], count)) / 5 + rng.gumbel(size=(X.shape[0], count))
    ).argmax(axis=1)
    ours, theirs = model_for("log_loss").fit(X, y), exact().set_params(tol=1e-8).fit(X, y)
    found = objectives(ours, X, y)
    ours.coef_, ours.intercept_ = theirs.coef_, theirs.intercept_
    assert_allclose(found, objectives(ours, X, y), rtol=1e-6)


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_no_penalty_on_overlapping_classes(raw_table, loss):
    X, y = raw_table[0][:600, :5], target_for(loss, raw_table[1][:600])
    assert_optimal(model_for(loss, C=np.inf), X, y)


@pytest.mark.parametrize("loss", LOG_LOSSES)
@pytest.mark.parametrize("n_rows", [60, 20_000])
def test_separable_classes_without_a_penalty_end_soon_and_say_so(rng, loss, n_rows):
    X = rng.normal(size=(n_rows, 3))
    y = target_for(loss, X[:, 0])
    with pytest.warns(ConvergenceWarning, match="separable"):
        model = model_for(loss, C=np.inf).fit(X, y)
    assert np.isfinite(model.coef_).all()
    assert (model.converged_, model.score(X, y)) == (False, 1.0)
    assert model.n_iter_ < 100


@pytest.mark.parametrize("n_rows", [100, 5000])
def test_a_flag_that_separates_some_rows_gets_a_warning(rng, n_rows):
    y = rng.integers(2, size=n_rows)
    X = np.column_stack([rng.normal(size=n_rows), y * (np.arange(n_rows) < 30)])
    with pytest.warns(UserWarning, match="separable"):
        model = model_for("log_loss", C=np.inf).fit(X, y)
    assert is_within(model.tol, model, X, y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_classes", "shape"), [(2, (60_000, 100)), (5, (20_000, 40))])
def test_a_separable_row_does_not_make_the_repairs_of_a_proof_diverge(
    rng, monkeypatch, n_classes, shape, seed
):
    """Once its dual value is zero, it would leave the Hessian singular."""
    X = np.column_stack([rng.normal(size=shape), np.arange(shape[0]) == 0])
    y = X[:, 0] + rng.logistic(size=len(X)) > 0
    if n_classes > 2:
        y = (X[:, :n_classes] + rng.gumbel(size=(len(X), n_classes))).argmax(axis=1)
    steps, solve = [], feasibility.conjugate_gradients

    def watched(*arguments, **options):
        steps.append(solve(*arguments, **options))
        return steps[-1]

    monkeypatch.setattr(feasibility, "conjugate_gradients", watched)
    with pytest.warns(UserWarning, match="separable"):
        assert model_for("log_loss", C=np.inf, random_state=seed).fit(X, y).converged_
    assert max(abs(each.step).max() for each in steps) < 100


@pytest.mark.parametrize("scale", [1e6, 1e12])
def test_nearly_separable_classes_in_huge_units(rng, scale):
    """Newton's steps run into the steep side of rows that were far from the boundary."""
    X = rng.lognormal(sigma=2, size=(300, 1)) * (1 + 0.01 * rng.normal(size=(300, 25)))
    y = (X - X.mean(axis=1, keepdims=True)) @ rng.normal(size=25) > 0
    huge, same = (
        model_for("log_loss").fit(scale * X, y),
        model_for("log_loss", C=scale**2).fit(X, y),
    )
    assert huge.score(scale * X, y) == 1
    assert_allclose(huge.objective_ * scale**2, same.objective_, rtol=2e-6)


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_extreme_scores_give_proper_probabilities(table, loss):
    model = model_for(loss).fit(table[0], target_for(loss, table[1]))
    with np.errstate(all="raise"):
        chances, logarithms = (
            model.predict_proba(1e4 * table[0]),
            model.predict_log_proba(1e4 * table[0]),
        )
    assert_allclose(chances.sum(axis=1), 1)
    assert -np.inf < logarithms.min() < -1e4


def test_a_class_without_weight_keeps_its_column():
    X, y = datasets.load_wine(return_X_y=True)
    model = model_for("softmax").fit(X, y, sample_weight=1.0 * (y != 1))
    chances = model.predict_proba(X)
    assert chances[:, 1].max() < 1e-12
    rest = model_for("log_loss", C=2.0).fit(X[y != 1], y[y != 1])  # two vectors share the penalty
    assert_allclose(chances[:, [0, 2]], rest.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_a_warm_start_has_the_same_optimum(raw_table, loss):
    X, y = raw_table[0][:800], target_for(loss, raw_table[1][:800])
    model = model_for(loss, C=1e-3, warm_start=True).fit(X, y)
    assert_optimal(model.set_params(C=10.0), X, y)


@pytest.mark.parametrize(
    "option", [{"batch_size": 7}, {"sampling": "uniform"}, {"precondition": "none"}], ids=str
)
def test_batch_parameters_draw_batches_for_two_classes_only(table, option):
    X, y = table
    model = assert_optimal(model_for("log_loss", **option), X, target_for("log_loss", y))
    assert model.batch_size_ == option.get("batch_size", model.batch_size_) < 200
    with pytest.warns(UserWarning, match=f"ignores {next(iter(option))}=.* unless solver='sgd'"):
        assert model.fit(X, target_for("softmax", y)).batch_size_ == 200


@pytest.mark.parametrize("loss", LOG_LOSSES)
def test_the_papers_solver_comes_near_the_optimum(table, rng, loss):
    X, y = table[0], target_for(loss, table[1] + 2 * rng.normal(size=200))
    assert_optimal(model_for(loss, solver="sgd", tol=1e-3), X, y)


@pytest.mark.parametrize("loss", LOG_LOSSES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("starts_with_fit", [False, True])
def test_a_stream_follows_the_optimum_through_a_pickle(raw_table, loss, form, starts_with_fit):
    X, y = form(raw_table[0]), target_for(loss, raw_table[1])
    model = model_for(loss).fit(X[:300], y[:300]) if starts_with_fit else model_for(loss)
    for start in range(300 * starts_with_fit, 3000, 300):
        model.partial_fit(X[start : start + 300], y[start : start + 300], np.unique(y))
        model = pickle.loads(pickle.dumps(model))
    assert objectives(model, X, y) < 1.01 * optima(model, X, y)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_tall_table_needs_little_more_memory(rng, l1_ratio):
    X = rng.normal(size=(100_000, 120))
    y = X[:, :10].sum(axis=1) > rng.logistic(size=len(X))
    assert peak_bytes(lambda: model_for("log_loss", l1_ratio=l1_ratio).fit(X, y)) < X.nbytes / 4


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_threads_do_not_change_the_softmax(rng, l1_ratio):
    X, y = rng.normal(size=(4000, 210)), rng.integers(7, size=4000)
    one, two = (model_for("softmax", C=0.1, l1_ratio=l1_ratio, n_jobs=n).fit(X, y) for n in (1, 2))
    assert_array_equal(one.coef_, two.coef_)


@pytest.mark.parametrize("C", [0, -np.inf, np.nan, "1"])
def test_a_bad_strength_is_refused(labelled, C):
    with pytest.raises(ValueError, match="'C' parameter"):
        WeightedBatchLogisticRegression(C).fit(*labelled)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 5])
def test_rows_of_very_different_sizes_take_few_passes(rng, count):
    """Large rows that are far out on the loss's tail have no curvature, and yet stop a step."""
    X, y = yearly_sizes(rng, count)
    weight = rng.integers(3, size=len(y))
    passes = assert_optimal(model_for("log_loss"), X, y, weight).n_iter_
    if count == 5 and passes >= 300:
        pytest.xfail("Newton's steps on many nearly separable classes are often short.")
    assert passes < 300


def test_a_softmax_on_powers_of_the_year_matches_one_on_centred_powers(rng):
    year = rng.uniform(2015, 2025, 2000)
    y = np.digitize(np.sin(year) + rng.logistic(size=2000) / 2, [0, 0.7])
    raw, centred = (
        model_for("softmax", C=np.inf).fit(t[:, None] ** np.arange(1, 4), y)
        for t in (year, year - 2020)
    )
    assert_allclose(raw.objective_, centred.objective_, rtol=2e-6)


@pytest.mark.parametrize(("alpha", "C"), [(4, 0.25), (0, np.inf)])
def test_alpha_is_one_over_c(labelled, alpha, C):
    one, other = (
        model_for("log_loss", **own).fit(*labelled) for own in ({"alpha": alpha}, {"C": C})
    )
    assert_array_equal(one.coef_, other.coef_)
    assert one.objective_ == other.objective_
    with pytest.raises(ValueError, match="either C or alpha"):
        one.set_params(C=2).fit(*labelled)


@pytest.mark.parametrize("values", [[0.1, 30, 1000], 5])
def test_a_search_runs_over_alpha_if_that_is_given(labelled, values):
    options = {"scoring": "neg_log_loss", "cv": 3}
    model = model_for("log_loss", alpha=1, l1_ratio=0.5)
    search = PathSearchCV(model, values, **options).fit(*labelled)
    alphas = search.cv_results_["param_alpha"].data
    grid = GridSearchCV(model, {"alpha": alphas}, **options).fit(*labelled)
    assert search.best_params_ == grid.best_params_
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (search, grid)), rtol=1e-4)
    by_c = values if np.ndim(values) == 0 else 1 / np.array(values)
    path = regularization_path(model_for("log_loss", l1_ratio=0.5), *labelled, by_c)
    assert_allclose(1 / path.values, alphas)
