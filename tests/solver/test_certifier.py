"""Lower bounds against Clarabel's optimum, at points that no solver would have chosen."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd._estimator.training import Objective
from sklearn_wbsgd._preconditioners.row_span import RowSpan
from sklearn_wbsgd._problem.curvature import curvature_at
from sklearn_wbsgd._problem.workspace import Workspace
from sklearn_wbsgd._proof.certifier import bound_gap
from sklearn_wbsgd._proof.feasibility import bound_by_step
from sklearn_wbsgd._runtime.threads import threads

from ..helpers import DEVIANCES, EVERY_LOSS, LOG_LOSSES, SHAPES, model_for, target_for
from ..problems import LOGISTIC, PIECEWISE, problems
from ..reference import objectives, optima

TOOLS = {
    "diagonal": lambda space: space.diagonal,
    "some columns": lambda space: space._block("some", space.design.n_columns // 2),
    "full": lambda space: space.full,
    "sample": lambda space: space._block("few", 10**6, sample_size=space.design.n_rows / 3),
    "row span": lambda space: RowSpan(
        space.design.rows.chunk, space._block("beside", space.design.n_columns // 4)
    ),
}


def lower_bounds(model, X, y, weight, tool, rng):
    """Return bounds from points at every distance from the optimum, and the objective at 0."""
    with warnings.catch_warnings(action="ignore"):
        fitted = clone(model).set_params(tol=1e-9).fit(X, y, sample_weight=weight)
    (penalty, factor), bounds = model._penalty(), []
    with threads(1):
        design, encoding, _ = (loaded := clone(model))._load(X, y, weight)
        numbers = np.arange(len(encoding.offsets))
        problem = loaded._training(design)._problem(Objective(encoding, penalty), numbers)
        workspace = Workspace(problem, model._settings(), 0, len(numbers))
        prover = TOOLS[tool](workspace)
        best = problem.from_user(fitted._current_coef())
        unit = problem.size[0] / np.sqrt(design.squares / design.mass + penalty + 1e-300)
        unit[(design.squares == 0) | problem.penalty.is_held] = 0.0
        for distance in 1, 1e-2, 1e-4, 1e-7:
            coef = best + distance * unit * rng.normal(size=best.shape)
            if problem.penalty.has_kinks:
                coef = problem.feasible(coef * ((best != 0) | (rng.random(best.shape) < 0.2)))
            width = 10 ** rng.uniform(-2, 1) * distance / problem.natural_step[0]
            noise = rng.normal(size=(1, len(y))) * problem.spread[0] * problem.natural_step[0]
            sloped = problem.evaluate(coef)
            if problem.loss.is_joint:  # the probabilities of another model
                others = [problem.evaluate(best).duals]
            else:
                step = partial(problem.loss.dual_step, sloped.y, sloped.scores, width=width)
                others = [step(0 * noise), step(distance * noise)]
            for point in sloped, *(problem.revisited(sloped, duals) for duals in others):
                allowed = point.fenchel_gap + point.objective * 10 ** rng.uniform(-7, 0)
                lower = point.objective - bound_gap(problem, prover, point, allowed)
                bounds.append(
                    factor * (lower - 1e-12 * point.objective).sum()
                )  # for the subtraction
    return np.array(bounds), factor * problem.origin_objective.sum()


@pytest.mark.slow
@pytest.mark.parametrize("tool", TOOLS)
@settings(max_examples=40)
@given(problems(), st.integers(0, 2**32 - 1))
def test_no_bound_is_above_the_optimum(tool, problem, seed):
    model, X, y, weight = problem
    if tool == "row span":
        X, y, weight = X[:60], y[:60], weight[:60]
    bounds, scale = lower_bounds(model, X, y, weight, tool, np.random.default_rng(seed))
    assert bounds.max() <= optima(model, X, y, weight)[0] * (1 + 1e-9) + 1e-14 * scale


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["diagonal", "full"])
@settings(max_examples=50)
@given(
    problems(LOGISTIC) | problems(PIECEWISE + LOGISTIC, selective=True), st.integers(0, 2**32 - 1)
)
def test_nor_is_one_of_a_log_loss_or_a_kinked_penalty(tool, problem, seed):
    model, X, y, weight = problem[0], *(each[:200] for each in problem[1:])
    bounds, scale = lower_bounds(model, X, y, weight, tool, np.random.default_rng(seed))
    assert bounds.max() <= optima(model, X, y, weight)[0] * (1 + 1e-9) + 1e-14 * scale


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["diagonal", "some columns", "full", "sample"])
@settings(max_examples=25)
@given(problems(DEVIANCES) | problems(DEVIANCES, selective=True), st.integers(0, 2**32 - 1))
def test_nor_is_one_of_a_deviance(tool, problem, seed):
    model, X, y, weight = problem[0], *(each[:200] for each in problem[1:])
    bounds, scale = lower_bounds(model, X, y, weight, tool, np.random.default_rng(seed))
    assert bounds.max() <= optima(model, X, y, weight)[0] * (1 + 1e-9) + 1e-14 * scale


@pytest.mark.parametrize("tool", ["diagonal", "some columns", "full"])
@settings(max_examples=8)
@given(problems() | problems(PIECEWISE + LOGISTIC, selective=True), st.integers(0, 2**32 - 1))
def test_nor_is_one_where_no_matrix_of_all_columns_has_room(tool, problem, seed):
    """This small sample runs with the quick tests. The full block stands for ample room."""
    model, X, y, weight = problem[0], *(each[:100] for each in problem[1:])
    with config_context(working_memory=None if tool == "full" else 1e-4):
        bounds, scale = lower_bounds(model, X, y, weight, tool, np.random.default_rng(seed))
    assert bounds.max() <= optima(model, X, y, weight)[0] * (1 + 1e-9) + 1e-14 * scale


@pytest.mark.parametrize("shape", [{}, *SHAPES], ids=str)
@pytest.mark.parametrize("loss", ["squared_error", "huber", *LOG_LOSSES, *DEVIANCES])
def test_those_bounds_come_close(rng, loss, shape):
    X = rng.normal(size=(90, 6))
    y, model = target_for(loss, X[:, 0] + rng.normal(size=90)), model_for(loss, **shape)
    best = lower_bounds(model, X, y, np.ones(90), "full", rng)[0].max()
    assert 0.99 < best / optima(model, X, y)[0] <= 1 + 1e-9


@pytest.mark.parametrize("tool", ["full", "sample"])
@pytest.mark.parametrize("loss", ["log_loss", *DEVIANCES])
@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1), st.floats(-3, 3), st.booleans())
def test_a_step_with_any_earlier_curvature_gives_a_bound(loss, tool, seed, power, fit_intercept):
    rng = np.random.default_rng(seed)
    X, weight = rng.normal(size=(90, 5)), rng.integers(3, size=90)
    y = target_for(loss, X[:, 0] + rng.logistic(size=90))
    model = model_for(loss, fit_intercept=fit_intercept)
    model.set_params(**{model._strength: 10**power})
    optimum, (penalty, factor) = optima(model, X, y, weight)[0], model._penalty()
    best = clone(model).set_params(tol=1e-10).fit(X, y, sample_weight=weight)._current_coef()
    with threads(1):
        design, encoding, _ = model._load(X, y, weight)
        problem = model._training(design)._problem(Objective(encoding, penalty), np.zeros(1, int))
        block, best = TOOLS[tool](Workspace(problem, model._settings(), 0)), problem.from_user(best)

        def point_at(distance):
            noise = rng.normal(size=best.shape) * [1, 1, 1, 1, 1, fit_intercept]
            return problem.evaluate(best + distance * noise)

        inverse = block.build(curvature_at(problem, point_at(0.5)))
        points = list(map(point_at, (3, 0.1, 1e-4)))
        bounds = [p.objective - bound_by_step(problem, inverse, p, p.objective) for p in points]
    assert factor * np.max(bounds) <= optimum * (1 + 1e-9)
    assert factor * bounds[-1] > optimum * (1 - 1e-4)


@pytest.mark.parametrize("options", [{"l1_ratio": 1}, {"C": np.inf}], ids=str)
def test_an_attack_on_the_rounding_that_is_forgiven(rng, options):
    """One huge value, in a row that is already on its side, must not excuse its whole column."""
    X = rng.normal(size=(200, 1))
    y, model = (
        X[:, 0] > rng.logistic(size=200),
        model_for("log_loss", fit_intercept=False, **options),
    )
    best = optima(model, X[1:], y[1:])[0]
    X[0], y[0] = 1e17, True
    with threads(1):
        design, encoding, _ = model._load(X, y, None)
        objective = Objective(encoding, model._penalty()[0])
        problem = model._training(design)._problem(objective, np.zeros(1, int))
        point, tool = (
            problem.evaluate(np.array([[1e-6, 0.0]])),
            Workspace(problem, model._settings(), 0).full,
        )
        assert point.objective - bound_gap(problem, tool, point, 1e-6 * point.objective) <= best


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("loss", EVERY_LOSS)
def test_bounds_are_not_empty(rng, loss, tool):
    X = rng.normal(size=(90, 6))
    y, model = target_for(loss, X[:, 0] + rng.normal(size=90)), model_for(loss)
    best = max(lower_bounds(model, X, y, np.ones(90), tool, rng)[0].max() for _ in range(4))
    assert 0.5 < best / optima(model, X, y)[0] <= 1 + 1e-9


@pytest.mark.parametrize("passes", [1, 2, 4, 8])
@pytest.mark.parametrize("options", [{}, {"batch_size": 8}, {"solver": "sgd"}], ids=str)
@pytest.mark.parametrize("loss", ["squared_error", "huber", "quantile", "hinge"])
def test_the_gap_of_an_unfinished_fit_is_no_understatement(raw_table, loss, options, passes):
    X, y = raw_table[0][:600], target_for(loss, raw_table[1][:600])
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = model_for(loss, max_iter=passes, **options).fit(X, y)
    error = objectives(model, X, y)[0] / optima(model, X, y)[0] - 1
    assert model.gap_ >= error - 1e-12
    messages = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert len(messages) == (not model.converged_)
    for message in messages:
        stated = message.partition("at most ")[2].partition(",")[0]
        assert float(stated) >= error if stated else "no bound" in message
