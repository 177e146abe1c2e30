"""Which phases a fit runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

from sklearn_wbsgd._batching import lipschitz
from sklearn_wbsgd._phases import catalogue, subsample
from sklearn_wbsgd._phases.base import Phase, Result, Solved
from sklearn_wbsgd._problem.workspace import Workspace
from sklearn_wbsgd._proof.incumbent import Incumbent
from sklearn_wbsgd._settings import Settings
from sklearn_wbsgd._solver import driver
from sklearn_wbsgd._solver.loop import Fit
from sklearn_wbsgd._solver.report import Status

from ..helpers import THREE_LOSSES, allow_only, model_for, problem_of, target_for
from ..reference import assert_optimal, objectives


@pytest.mark.parametrize("loss", THREE_LOSSES)
@pytest.mark.parametrize(
    "option",
    [
        {"batch_size": 7},
        {"partition": "random"},
        {"partition": "spread"},
        {"lipschitz": "power"},
        {"sampling": "uniform"},
    ],
    ids=str,
)
def test_a_batch_parameter_runs_batches_measured_by_joblib(table, monkeypatch, loss, option):
    calls, real = [], lipschitz.Parallel
    monkeypatch.setattr(lipschitz, "Parallel", lambda **given: calls.append(given) or real(**given))
    model = model_for(loss, n_jobs=2, **option)
    assert_optimal(model, table[0], target_for(loss, table[1]))
    assert len(calls) == 1
    assert (
        model.batch_size_ == option.get("batch_size", model.batch_size_) < 200 < 4 * model.n_steps_
    )


def test_ridge_takes_one_batch_and_knows_its_objective(raw_table):
    model = assert_optimal(model_for("squared_error"), *raw_table)
    assert (model.batch_size_, model.n_iter_) == (3000, 1)
    assert_allclose(model.objective_, objectives(model, *raw_table), rtol=1e-12)


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-6, 1e-9])
def test_the_objective_of_a_close_fit_is_not_lost_in_cancellation(rng, noise):
    X = rng.normal(size=(20_000, 40))
    y = X.sum(axis=1) + noise * rng.normal(size=len(X))
    model = assert_optimal(model_for("squared_error", alpha=0), X, y)
    assert_allclose(model.objective_, objectives(model, X, y), rtol=1e-6)


def offered(monkeypatch, phase):
    """Add a family of one phase to the default solver."""
    families = [*catalogue.FAMILIES["primal_dual"], lambda *_: [phase]]
    monkeypatch.setitem(catalogue.FAMILIES, "primal_dual", families)
    return phase


class Idle(Phase):
    """A phase that promises to cost next to nothing, and never gains."""

    name = "idle"

    def __init__(self):
        self.rounds = 0

    def price(self, state):
        return 1.0

    def run(self, state):
        self.rounds += 1
        unchanged = state.point, state.estimate, state.workspace.diagonal
        return Result(*unchanged, cost=1e6, passes=1, steps=1, successor=self)


@pytest.mark.parametrize("loss", THREE_LOSSES)
def test_a_phase_that_does_not_pay_is_left(raw_table, monkeypatch, loss):
    idle = offered(monkeypatch, Idle())
    assert_optimal(model_for(loss), raw_table[0], target_for(loss, raw_table[1]))
    assert 0 < idle.rounds < 30


class Swinging(Idle):
    """A phase whose estimate falls a hundredfold in every other round, and rises in the rest."""

    def run(self, state):
        estimate = state.point.objective / (100 if self.rounds % 2 else 1)
        return super().run(state)._replace(estimate=estimate)


def test_an_estimate_that_swings_is_no_gain(raw_table, monkeypatch):
    swinging = offered(monkeypatch, Swinging())
    assert_optimal(model_for("hinge"), raw_table[0], target_for("hinge", raw_table[1]))
    assert 0 < swinging.rounds < 30


@pytest.mark.parametrize("method", ["batches", "newton,", "interior point"])
@pytest.mark.parametrize("loss", ["huber", "squared_hinge"])
def test_each_method_reaches_the_optimum_alone(raw_table, monkeypatch, loss, method):
    X, y = raw_table
    allow_only(monkeypatch, method)
    options = {"batch_size": 16} if method == "batches" else {}
    assert_optimal(model_for(loss, **options), X / np.std(X, axis=0), target_for(loss, y))


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "quantile"])
@pytest.mark.parametrize("odd", [0, 3], ids=["plain", "with a column that the sample misses"])
def test_a_tall_table_starts_from_a_subsample(rng, monkeypatch, loss, odd):
    monkeypatch.setattr(subsample, "ROUND_COST", 0)
    X = np.column_stack([rng.normal(size=(8000, 3)), np.arange(8000) < odd])
    y = target_for(loss, X @ [1, -2, 3, 50] + rng.normal(size=len(X)))
    model = assert_optimal(model_for(loss), X, y)
    assert model.history_["passes"][0] < 2
    assert model.history_["objective"][0] < 1.1 * model.objective_


def test_no_proof_is_tried_after_a_sample_that_has_misled(monkeypatch, rng):
    X, real = rng.normal(size=(200_000, 10)), Incumbent.bounded
    monkeypatch.setattr(driver, "_nested", lambda *_: Solved(np.eye(1, 11), 1.0, np.ones(1)))
    tried = []

    def bounded(incumbent, audited, gap):
        tried.append(audited.point.objective[0])
        return real(incumbent, audited, gap)

    monkeypatch.setattr(Incumbent, "bounded", bounded)
    model = model_for("gamma").fit(X, np.exp(0.1 * X[:, 1] + rng.normal(size=len(X))))
    assert model.converged_
    assert model.history_["passes"][0] < 1
    assert max(tried) < 1.001 * model.objective_


def test_a_small_separable_table_is_not_narrowed_into_rounding_errors():
    model = assert_optimal(model_for("hinge"), *load_wine(return_X_y=True))
    assert model.n_iter_ < 60


def test_a_fit_stopped_by_rounding_starts_over_once_with_the_exact_hessian(rng):
    X = rng.normal(size=(40, 90))
    problem = problem_of(X, X[:, 0], "squared_error", fit_intercept=True)
    fit = Fit(problem, Workspace(problem, Settings(), 0), np.zeros(1, int), None, None)
    for status in Status.RUNNING, Status.PRECISION:
        fit.histories = [history._replace(spent=1.0) for history in fit.histories]
        fit._start_over()
        assert fit.status is status
        assert [history.fresh.name for history in fit.histories] == ["newton, full"]


def test_a_small_wide_table_without_a_penalty_gets_the_shortest_exact_fit(rng):
    X, y = rng.normal(size=(12, 30)) * rng.choice([1, 1, 1, 300], 30), rng.normal(size=12)
    shortest = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-12)[0]
    assert_allclose(model_for("squared_error", alpha=0).fit(X, y).coef_, shortest, atol=1e-8)
