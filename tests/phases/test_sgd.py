"""The paper's method, through the estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC
from sklearn_wbsgd._phases.batches import gradient_steps, sgd_plan

from ..helpers import EVERY_LOSS, LOG_LOSSES, model_for, target_for, zipf_counts
from ..reference import assert_optimal, objectives, optima

stalls = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def paper(**parameters):
    defaults = {"alpha": 0, "solver": "sgd", "step_size": "published", "fit_intercept": False}
    return WeightedBatchRegressor(random_state=0, **defaults | parameters)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("lipschitz", ["exact", "power", "max_norm"])
@pytest.mark.parametrize("step_size", ["auto", "published"])
def test_a_consistent_system_is_solved(rng, container, lipschitz, step_size):
    X, planted = rng.normal(size=(300, 10)), rng.normal(size=10)
    model = paper(batch_size=8, lipschitz=lipschitz, step_size=step_size)
    model.fit(container(X), X @ planted)
    assert model.converged_
    assert_allclose(model.coef_, planted, rtol=1e-9)


def test_a_loose_tolerance_is_proved_on_noisy_data(table, labelled):
    assert_optimal(paper(alpha=1, fit_intercept=True, tol=1e-3), *table)
    model = WeightedBatchSVC(loss="squared_hinge", solver="sgd", tol=1e-2, random_state=0)
    assert_optimal(model, *labelled)


def test_the_hinge_comes_near_and_says_that_it_is_not_there(labelled):
    model = WeightedBatchSVC(solver="sgd", tol=1e-9, max_iter=500, random_state=0)
    with pytest.warns(ConvergenceWarning, match="primal_dual"):
        model.fit(*labelled)
    assert objectives(model, *labelled) < 1.01 * optima(model, *labelled)


@stalls
def test_the_answer_is_the_mean_of_the_final_steps(table):
    """With one batch a pass is a step, so shorter fits reveal the iterates."""
    iterates = [
        paper(batch_size=200, max_iter=k, tol=0, average=0).fit(*table).coef_ for k in range(1, 21)
    ]
    for share in (0.25, 0.5, 1.0):
        model = paper(batch_size=200, max_iter=20, tol=0, average=share).fit(*table)
        assert (model.n_iter_, model.n_steps_) == (20, 20)
        assert_allclose(model.coef_, np.mean(iterates[-int(20 * share) :], axis=0))


@stalls
def test_weighted_draws_beat_uniform_ones_on_uneven_rows(rng):
    X = rng.normal(size=(500, 20)) * rng.lognormal(sigma=0.7, size=(500, 1))
    y = X @ rng.normal(size=20)
    weighted, uniform = (
        paper(batch_size=4, sampling=name, max_iter=5, tol=0).fit(X, y).objective_
        for name in ("weighted", "uniform")
    )
    assert weighted < 1e-2 * uniform


def test_a_norm_estimate_that_diverges_is_replaced(rng):
    X = 1 + 0.5 * rng.normal(size=(400, 5))  # the largest row norm is far below a batch's
    model = paper(batch_size=100, lipschitz="max_norm", tol=1e-6, max_iter=5000).fit(
        X, X.sum(axis=1)
    )
    assert_allclose(model.coef_, 1.0, rtol=1e-9)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_a_step_size_that_diverges_is_an_error(table, labelled, loss):
    with pytest.raises(ValueError, match="diverged with step_size=10"):
        paper(step_size=10.0).fit(*table)
    model = WeightedBatchSVC(loss=loss, solver="sgd", step_size=1e12, max_iter=20)
    for seed in 0, 1195:  # the second leaves the hinge just short of overflow after a pass
        with pytest.raises(ValueError, match="diverged"):
            model.set_params(random_state=seed).fit(*labelled)


def test_a_metric_lets_it_solve_unscaled_columns(rng):
    X = rng.normal(size=(300, 3)) * [1, 1e3, 1e6]
    model = paper(precondition="full").fit(X, X @ [1, 1e-3, 1e-6])
    assert_allclose(model.coef_, [1, 1e-3, 1e-6], rtol=1e-8)


def excess(model, X, y):
    return objectives(model, X, y).sum() / optima(model, X, y).sum() - 1


@stalls
@pytest.mark.parametrize("loss", [*EVERY_LOSS, *LOG_LOSSES])
def test_twenty_passes_come_near_on_unscaled_columns(raw_table, loss):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    model = model_for(loss, solver="sgd", max_iter=20).fit(X, y)
    assert model.objective_ < 1.01 * model_for(loss).fit(X, y).objective_


@stalls
@pytest.mark.parametrize("loss", ["hinge", "squared_error", "log_loss"])
@pytest.mark.parametrize("precondition", ["auto", "none", "full"])
@pytest.mark.parametrize("alpha", [1e-6, 1, 1e6])
def test_no_metric_or_penalty_is_worse_than_no_model(raw_table, loss, precondition, alpha):
    X, y = raw_table[0], target_for(loss, raw_table[1])
    strength = {"alpha": alpha} if loss == "squared_error" else {"C": 1 / alpha}
    model = model_for(loss, solver="sgd", max_iter=5, precondition=precondition, **strength)
    fitted = objectives(model.fit(X, y), X, y)
    model.coef_, model.intercept_ = 0 * model.coef_, 0 * model.intercept_
    assert fitted < 1.01 * objectives(model, X, y)


@pytest.fixture
def texts(rng):
    X = normalize(zipf_counts(rng, n_rows=1500, n_words=10_000, length=20))
    return X, X @ rng.normal(size=X.shape[1]) + 0.3 * rng.normal(size=X.shape[0])


@pytest.mark.slow
@stalls
@pytest.mark.parametrize("loss", ["squared_error", "hinge", "softmax"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sparse_batches_lose_little_by_sharing_a_move(texts, monkeypatch, loss, fit_intercept):
    X, y = texts[0], target_for(loss, texts[1])
    best = model_for(loss, fit_intercept=fit_intercept).fit(X, y).objective_
    model = model_for(loss, solver="sgd", max_iter=10, fit_intercept=fit_intercept)
    shared = model.fit(X, y).objective_ / best - 1
    monkeypatch.setattr(sgd_plan, "_WORTH_DELAYING", np.inf)
    alone = model.fit(X, y).objective_ / best - 1
    assert shared != alone
    assert shared < min(1.5 * alone, 0.03)


@stalls
def test_without_a_penalty_a_shared_move_changes_no_iterate(texts, monkeypatch):
    model = model_for("squared_error", alpha=0, solver="sgd", max_iter=1, average=0)
    shared = model.fit(*texts).predict(texts[0])
    monkeypatch.setattr(sgd_plan, "_WORTH_DELAYING", np.inf)
    assert_allclose(shared, model.fit(*texts).predict(texts[0]), atol=1e-9)


@pytest.mark.slow
@stalls
@pytest.mark.parametrize("loss", ["squared_error", "hinge", "softmax"])
def test_threads_share_a_large_batch_without_changing_the_result(rng, monkeypatch, loss):
    X = rng.normal(size=(9000, 300))
    y = target_for(loss, X[:, 0] + rng.normal(size=9000))
    model = model_for(loss, solver="sgd", batch_size=4096, max_iter=4)
    calls, real = [], gradient_steps.repeat_in_parts
    monkeypatch.setattr(
        gradient_steps, "repeat_in_parts", lambda *a, **k: calls.append(real(*a, **k))
    )
    one, two, five = (model.set_params(n_jobs=k).fit(X, y).coef_ for k in (1, 2, 5))
    assert calls
    assert_array_equal(one, two)
    assert_array_equal(one, five)
    monkeypatch.setattr(gradient_steps, "_PIECE_OVERHEAD", 1e12)
    assert_allclose(one, model.fit(X, y).coef_, atol=1e-12)


@pytest.mark.parametrize("loss", ["hinge", "log_loss", "squared_error", "huber"])
def test_without_a_tolerance_all_passes_are_made_in_silence(table, loss):
    X, y = table[0], target_for(loss, table[1])
    model = model_for(loss, solver="sgd", max_iter=7, tol=None).fit(X, y)
    assert (model.n_iter_, model.converged_) == (7, False)
    assert model.gap_ >= excess(model, X, y)
    with pytest.warns(ConvergenceWarning, match=r"max_iter=7\. The[^%]*tol=None"):
        warned = model_for(loss, solver="sgd", max_iter=7, tol=1e-12).fit(X, y)
    assert_allclose(model.coef_, warned.coef_, rtol=1e-12)
    assert np.isfinite(model.partial_fit(X, y).coef_).all()
    with pytest.raises(ValueError, match="tol=None is for solver='sgd'"):
        model_for(loss, tol=None).fit(X, y)


@pytest.mark.parametrize("epsilon", [0.1, 10, 1e3, 1e5])
def test_any_huber_threshold_gets_steps_as_good_as_the_absolute_errors(rng, epsilon):
    X = rng.normal(size=(1500, 10))
    y = 1e4 * (X @ rng.normal(size=10) + 0.1 * rng.normal(size=1500))
    options = {"alpha": 0, "solver": "sgd", "max_iter": 20, "tol": None}
    huber = model_for("huber", epsilon=epsilon, **options).fit(X, y)
    absolute = model_for("absolute_error", **options).fit(X, y)
    assert excess(huber, X, y) < excess(absolute, X, y) < 0.01
