"""Newton's method under a penalty with a kink, on a working set of coefficients.

Each step minimises the penalty plus a quadratic model of the loss, so its zeros are exact. The
model is a matrix or the columns themselves, whichever costs less. A kink of the loss is smoothed
as in `newton`.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._penalties import kink
from .._preconditioners import selected
from .._preconditioners.base import Curvature
from .._preconditioners.columns import widest_block
from .._preconditioners.root import root, root_cost
from .._problem import Point, Problem, RowValues, residuals_of
from .._rows.base import Chunk, InMemory
from .._rows.design import working_memory
from .._rows.table import Table
from .._tuning import TUNING
from .._types import EPS, Flags, Floats, Indices
from .._workspace import Workspace
from . import column_set
from .base import Result, Standing
from .column_descent import ColumnModel
from .gram_descent import GramModel
from .hessian import curvature_at, next_damping
from .line_search import line_search
from .newton import starting_width, step_cost


@dataclass
class _Iterate:
    """What one step hands to the next. A round works on its own copy."""

    point: Point
    damping: Floats
    #: The least total objective that the fit had when the last round ended.
    seen: float = 0.0
    model: GramModel | ColumnModel | None = None
    #: What that model cost, and what steps have cost since.
    outlay: float = 0.0
    debt: float = 0.0
    #: What the last step cost, and what all have that were slow in spite of an exact matrix.
    latest: float = 0.0
    wasted: float = 0.0
    #: What multiplies the rows of a sample, and the sweeps that columns are expected to need.
    thoroughness: float = 1.0
    sweeps: float = TUNING.usual_sweeps
    #: The gain that the last model promised, and what the one before did.
    gains: tuple[float, float] = np.inf, np.inf
    #: The least estimate so far, and for how many steps neither it nor the objective has fallen.
    lowest: float = np.inf
    idle: int = 0
    #: The cost, passes and steps of the present round.
    cost: float = 0.0
    passes: float = 0.0
    steps: int = 0


def shares_passes(workspace: Workspace, problem: Problem) -> bool:
    """Whether the classes are coupled, or one matrix of all columns is worth its cost to them."""
    if problem.loss.is_joint or not problem.loss.constant_curvature or workspace.full is None:
        return problem.loss.is_joint
    each = TUNING.shared_passes * problem.design.pass_cost() + TUNING.round_cost
    return workspace.n_classes > 1 and workspace.full.setup_cost < workspace.n_classes * each


@dataclass(frozen=True)
class ProximalNewton:
    shares_passes: bool
    last: _Iterate | None = None
    name, draws_batches = "proximal newton", False

    def price(self, standing: Standing) -> float:
        problem = standing.problem
        steps = TUNING.smooth_steps + TUNING.proximal_kinked_steps * problem.has_kink
        return steps * (2 * step_cost(problem) + TUNING.round_cost)

    def take(self, problem: Problem, chosen: Indices) -> "ProximalNewton":
        return replace(self, last=None)

    def run(self, standing: Standing) -> Result:
        problem, state = standing.problem, self._resumed(standing)
        smoothed = bool(state.point.width.any())
        while True:
            estimate = self._step(standing, state)
            done = (np.minimum(estimate, state.point.objective) <= standing.aim).all()
            done |= (state.point.objective < problem.separated).all()
            if done or standing.passes_left - state.passes < 2 or state.idle >= TUNING.patience:
                break
            lags = state.point.objective.sum() > standing.point.objective.sum()
            lags &= smoothed and state.steps < TUNING.uphill_steps
            if state.cost > TUNING.proximal_round * TUNING.round_cost and not lags:
                break
            if smoothed:
                _narrow(standing, state)
        point = state.point
        if smoothed and not done:
            _narrow(standing, state)
        best = min(point.objective.sum(), standing.point.objective.sum())
        state.seen = best * (1 - 4 * EPS)
        successor = replace(self, last=state) if state.idle < TUNING.patience else None
        counts = state.cost, state.passes, state.steps * problem.count
        return Result(point, estimate, standing.workspace.diagonal, *counts, successor)

    def _resumed(self, standing: Standing) -> _Iterate:
        """Carry on from the last round, unless another phase has found a better point."""
        problem, best, last = standing.problem, standing.point, self.last
        if last is not None and (
            best.objective.sum() >= last.seen
            or (last.point.objective <= best.objective + last.point.fenchel_gap).all()
        ):
            return replace(last, cost=0.0, passes=0.0, steps=0)
        residuals, width = (
            problem.design.rows.defer(residuals_of, best.values),
            starting_width(standing),
        )
        damping = np.where(width > 0, TUNING.first_damping, TUNING.exact_damping)
        point = problem.evaluate(best.coef, residuals, None, width)
        return _Iterate(point, damping, cost=problem.design.pass_cost(problem.count))

    def _step(self, standing: Standing, state: _Iterate) -> Floats:
        """Take one step, and return the estimate of the gap after it."""
        problem, point, design = standing.problem, state.point, standing.problem.design
        pressure = column_set.pressures(problem, point)
        if self.shares_passes and not problem.loss.is_joint:
            pressure = np.where(pressure > -np.inf, np.inf, pressure).max(axis=0, keepdims=True)
        budget = _update_model(standing, state, pressure)
        model, bounds = state.model, problem.penalty.bounds
        assert model is not None
        is_whole = not (pressure[~model.chosen] > 0).any()
        forcing = TUNING.proximal_forcing
        if is_whole and problem.loss.is_piecewise and not model.is_estimate:
            forcing = EPS if isinstance(model, GramModel) else TUNING.final_forcing
        goal, cost, sweeps = model.minimise(
            point.coef, point.dual_residual, bounds, forcing, budget
        )
        if sweeps:
            state.sweeps = max(state.sweeps, TUNING.sweeps_ahead * sweeps)
        state.passes += 1 + (sweeps > 0) * min(cost / design.pass_cost(problem.count) / 2, sweeps)
        state.latest = cost = cost + step_cost(problem)
        state.cost, state.debt, state.steps = state.cost + cost, state.debt + cost, state.steps + 1

        step = goal - point.coef
        rise = problem.shared(kink.rise(bounds, point.coef[:, :-1], goal[:, :-1]).sum(axis=1))
        gain = np.abs(problem.dots(point.dual_residual, step) - rise)
        state.point, length = _move(problem, point, goal, rise)
        state.gains = state.gains[1], float(gain.sum())
        state.damping = next_damping(problem, state.damping, length)
        if (length < TUNING.short_step).any() or state.point.width.any():
            state.outlay = 0.0
        elif model.is_estimate or not problem.loss.constant_curvature:
            change = point.dual_residual - state.point.dual_residual
            state.model = model.learnt(state.point.coef - point.coef, change)
        estimate = column_set.plain_gap(problem, state.point)
        falls = state.point.objective.sum() < point.objective.sum() * (1 - TUNING.idle_gain)
        state.idle = 0 if falls or 2 * estimate.max() < state.lowest else state.idle + 1
        state.lowest = min(state.lowest, float(estimate.max()))
        if not is_whole:
            return estimate
        # Where rounding keeps that estimate high, the certifier repairs the dual values.
        margin = TUNING.repair_gain if 2 * state.idle < TUNING.patience else 1.0
        return np.fmin(estimate, state.point.fenchel_gap + margin * gain)


def _move(problem: Problem, point: Point, goal: Floats, rise: Floats) -> tuple[Point, Floats]:
    """Go all the way if that is good enough, since only a whole step leaves exact zeros."""
    step, rows = goal - point.coef, problem.design.rows
    end = problem.evaluate(goal, None, None, point.width)
    first, last = (rise - problem.dots(each.dual_residual, step) for each in (point, end))
    is_whole = last <= -TUNING.level_slope * first
    if not point.width.any():
        is_whole |= end.objective <= point.objective * (1 + 4 * EPS) + TUNING.enough_descent * first
    if (
        is_whole := is_whole
        | (first >= 0) & (end.objective <= point.objective * (1 + TUNING.tie * EPS))
    ).all():
        return end, np.ones(len(goal))
    change = rows.defer(_change, point.values, end.values)
    length, residuals = line_search(problem, point, step, change, rise)
    coef = np.where(length[:, None] < 1, point.coef + length[:, None] * step, goal)
    return problem.evaluate(coef, residuals, None, point.width), length


def _change(_: Chunk, before: RowValues, after: RowValues) -> Floats:
    return before.residual - after.residual


def _narrow(standing: Standing, state: _Iterate) -> None:
    """Smooth the loss less, once the model is near the optimum of the present width."""
    problem, point = standing.problem, state.point
    excess = float(point.fenchel_gap[0] / (TUNING.inner_share * standing.aim[0]))
    if excess <= 1 or state.gains[1] > TUNING.settled_share * point.fenchel_gap[0]:
        return
    width = point.width / min(TUNING.proximal_narrowing, TUNING.narrowing * excess)
    width = np.maximum(width, TUNING.least_width / problem.natural_step)
    residuals = problem.design.rows.defer(residuals_of, point.values)
    state.point = problem.evaluate(
        point.coef, residuals, None, width * (width > problem.loss.smoothing)
    )
    state.idle *= not (width < point.width).all()
    state.gains, state.cost = (np.inf, np.inf), state.cost + problem.design.pass_cost()


def _update_model(standing: Standing, state: _Iterate, pressure: Floats) -> float:
    """Keep the model or build the cheaper kind. Return what sweeps over columns may cost."""
    problem, design, model = standing.problem, standing.problem.design, state.model
    is_quadratic, passing = bool(problem.loss.constant_curvature), design.pass_cost(problem.count)
    if isinstance(model, GramModel) and not (pressure[~model.chosen] > 0).any():
        is_fast = state.gains[1] < TUNING.fast_gain * state.gains[0]
        is_slow = state.gains[1] > TUNING.slow_gain * state.gains[0]
        is_due = state.debt + TUNING.stale_steps * (not is_fast) * step_cost(problem) > state.outlay
        if is_slow and not model.is_estimate and not state.point.width.any():
            state.wasted += state.latest
        is_final = is_quadratic and not model.is_estimate
        if is_final and model.root is None:
            is_final = state.wasted <= root_cost(design, len(model.matrix), 1)
        if is_final or not is_due:
            return np.inf
        state.thoroughness *= TUNING.resampling ** (is_quadratic or not state.outlay or is_slow)

    free, pushing = np.count_nonzero(pressure == np.inf), np.count_nonzero(pressure > 0)
    affordable = (TUNING.set_passes * passing / design.n_rows * TUNING.flops_per_value) ** 0.5
    count = max(min(TUNING.set_growth * free, TUNING.set_margin * pushing), affordable)
    count = max(count, TUNING.least_set)
    chosen = column_set.most_pressed(
        pressure, count if 2 * count < pressure.size else pressure.size
    )
    # Without a curved row, the damping must still be able to shrink.
    point = state.point._replace(n_curved=np.maximum(state.point.n_curved, 1.0))
    # A smooth loss can be far flatter than any damping, and its penalty bounds the step.
    is_damped = problem.loss.is_piecewise or not problem.is_penalised
    curvature = curvature_at(
        problem, point, state.damping * (is_damped or state.damping > TUNING.exact_damping)
    )
    size, active = int(np.count_nonzero(chosen)), max(float(curvature.counts.max()), 1.0)
    whole, is_shared = selected.build_cost(design, chosen, active), problem.count > len(chosen)
    rate, is_single = 1.0, False
    if whole > TUNING.proximal_estimating * (passing + TUNING.round_cost) and not (
        is_shared or problem.has_kink
    ):
        rate = max(TUNING.sample_passes * passing / whole, TUNING.proximal_samples * size / active)
        rate = state.thoroughness * rate if state.thoroughness * rate < 0.5 else 1.0
        is_single = state.thoroughness <= TUNING.resampling
    building = selected.build_cost(design, chosen, rate * active / (1 + is_single))
    solving = TUNING.support_solves * selected.factor_cost(size)
    by_matrix = building + solving if size <= widest_block() else np.inf

    rooting = root_cost(design, size, len(chosen))
    if state.wasted > rooting and size <= widest_block() and not problem.has_kink:
        upper = root(design, curvature, chosen, problem.penalty.curvature)
        state.model = GramModel(chosen, upper.T @ upper, False, upper)
        state.outlay, state.debt, state.cost = rooting, 0.0, state.cost + rooting
        return np.inf
    sweep_cost = _sweep_cost(problem, chosen)
    if isinstance(design.rows, InMemory) and not is_shared:
        copy = 8 * design.n_rows * np.count_nonzero(chosen.any(axis=0)) * (design.counts is None)
        if by_matrix == np.inf or (
            state.sweeps * sweep_cost < by_matrix and copy < working_memory() / TUNING.matrices_held
        ):
            state.model = _by_columns(standing, curvature, chosen, sweep_cost)
            state.outlay = state.debt = 0.0
            return min(
                by_matrix, min(standing.passes_left - state.passes, TUNING.most_sweeps) * sweep_cost
            )
    memo = standing.workspace.memo
    matrix = selected.hessian(design, curvature, chosen, problem.penalty, memo, rate, is_single)
    state.model = GramModel(chosen, matrix, rate < 1 or is_single)
    state.outlay, state.debt, state.cost = building, 0.0, state.cost + building
    return np.inf


def _sweep_cost(problem: Problem, chosen: Flags) -> float:
    design = problem.design
    values = np.count_nonzero(chosen) * design.n_rows
    if design.counts is not None:
        values = TUNING.sparse_value * (chosen[:, :-1] @ design.counts).sum()
    rest = len(chosen) * (TUNING.column_arithmetic * design.n_rows + TUNING.call_cost)
    return float(TUNING.sweeping * values + rest + TUNING.step_cost * np.count_nonzero(chosen) / 4)


def _by_columns(
    standing: Standing, curvature: Curvature, chosen: Flags, cost: float
) -> ColumnModel:
    problem, design = standing.problem, standing.problem.design
    assert isinstance(design.rows, InMemory)
    chunk, (rows, _, floor, chances) = design.rows.chunk, curvature
    if chunk.table.is_sparse:
        numbers = np.arange(design.n_columns)
        columns = standing.workspace.memo.get(
            "columns", lambda: Table.of(chunk.table.matrix.T.tocsr())
        )
    else:
        numbers = np.flatnonzero(chosen[:, :-1].any(axis=0))
        columns = chunk.table.transposed(numbers)
    ridge = floor[:, None] * (rows is not None) * design.squares + np.zeros(chosen.shape)
    ridge[:, :-1] += problem.penalty.curvature
    rows = floor[:, None] * chunk.weight if rows is None else rows
    if chances is not None:
        rows = np.maximum(rows, TUNING.least_damping * chunk.weight * chances)
    return ColumnModel(chosen, ridge, columns, numbers, rows, chunk.weight, chances, cost)
