"""Newton's method on all rows as one batch, with conjugate gradients and a line search.

Where the loss bends too sharply for Newton's model, it is smoothed first: a *width* is added
to the inverse of its curvature. The width shrinks whenever a step has been nearly whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._losses.base import steadiness
from .._preconditioners.base import Inverse, Preconditioner
from .._preconditioners.joint import JointBlock
from .._problem import Point, Problem
from .._tuning import TUNING
from .._types import EPS, Flags, Floats, Indices
from .._vectors import dots
from .base import Result, Standing
from .conjugate_gradients import Search, conjugate_gradients
from .hessian import curvature_at, hessian_times, inverse_of, next_damping, thinned
from .line_search import line_search


@dataclass
class _Iterate:
    """What one step hands to the next. A round works on its own copy."""

    point: Point
    #: The width for the next step, and what it last shrank by.
    next_width: Floats
    narrowing: Floats
    #: The share of the Hessian of all rows that is added to that of the curved ones.
    damping: Floats
    #: Which classes have yet to be widened for being nearly separable.
    may_widen: Flags
    #: The least total objective that the fit had when the last round ended.
    seen: float = 0.0
    #: That round's own estimate of the gap. After a failed proof, the fit's estimate is higher.
    estimate: Floats | float = np.inf
    inverse: Inverse | None = None
    #: What conjugate gradients have cost since that inverse was built.
    debt: float = 0.0
    #: What the last step promised.
    gain: float = np.inf
    search: Search | None = None
    iterations: int = 0
    #: The cost, passes, steps of any kind and Newton steps of the present round.
    cost: float = 0.0
    passes: float = 0.0
    steps: int = 0
    moves: int = 0


_FOR_EACH_CLASS = "next_width", "narrowing", "damping", "may_widen"


@dataclass(frozen=True)
class Newton:
    preconditioner: Preconditioner
    last: _Iterate | None = None
    shares_passes, draws_batches = True, False

    @property
    def name(self) -> str:
        return f"newton, {self.preconditioner.name}"

    def price(self, standing: Standing) -> float:
        problem, tool = standing.problem, self.preconditioner
        design, count = problem.design, problem.count
        steps, share, builds = 1.0, 1.0, 0.0
        if not problem.loss.constant_curvature:
            steps = TUNING.smooth_steps + TUNING.narrowing_steps * problem.has_kink
            # Few rows stay on a kink, so the last steps are slow. Several chunks have no better
            # way to start, and leave those steps to the rows at the kink.
            if not problem.loss.smoothing and design.rows.n_chunks == 1:
                steps *= max(1.0, design.n_rows / design.n_columns / TUNING.kinked_share) ** 2
            crowding = min(1.0, design.n_columns / design.n_rows) ** 2
            steps *= (1 + TUNING.crowded_steps * crowding * tool.light_load * tool.step) ** 0.5
            share, builds = TUNING.curved_share, count * (steps - 1)
        active = share * design.n_rows
        iterations = tool.iterations(active, standing.all_decades + steps - 1)
        if problem.loss.is_joint and not isinstance(tool, JointBlock):
            iterations += TUNING.coupled_iterations * (standing.all_decades + steps - 1)
        iterations *= 1 if problem.loss.smoothing else TUNING.kinked_iterations
        price = tool.setup_cost * count / standing.workspace.n_classes
        price += builds * tool.build_cost(active) + (steps + iterations) * count * tool.solve_cost
        price -= design.pass_cost(count) * (steps == 1 and tool.is_precise)  # see `_foreseen`
        price += _step_cost(problem) * steps + design.pass_cost(count, share) * iterations
        if not tool.can_prove and design.n_rows > design.n_columns:  # no exact fit is in sight
            price += standing.workspace.prover(tool).setup_cost
        return price

    def run(self, standing: Standing) -> Result:
        problem, design = standing.problem, standing.problem.design
        state = self._resumed(standing)
        before = state.point.objective
        smoothed = state.point.width.any()
        limit = max(TUNING.first_iterations, state.iterations // 2)
        while True:
            estimate = self._step(standing, state, limit)
            smoothed |= state.point.width.any()
            done = (np.minimum(estimate, state.point.objective) <= standing.aim).all()
            done |= (state.point.objective < problem.separated).all()
            if done or standing.passes_left - state.passes < 2:
                break
            # A smoothed loss leads uphill at first. The round is not to be judged on that.
            lags = state.point.objective.sum() > standing.point.objective.sum()
            if state.cost > TUNING.round_cost and not (lags and state.moves < TUNING.uphill_steps):
                break
        state.seen = min(state.point.objective.sum(), standing.point.objective.sum()) * (
            1 - 4 * EPS
        )
        stuck = not smoothed and (state.point.objective >= before * (1 - 4 * EPS)).all()
        least, state.estimate = np.minimum(state.estimate, standing.estimate), estimate
        stuck = stuck and self.last is not None and (estimate >= least).all()
        successor = None if stuck and not done else replace(self, last=state)
        passes = max(state.passes, 1 / design.n_rows)
        steps = state.steps * problem.count
        return Result(
            state.point, estimate, self.preconditioner, state.cost, passes, steps, successor
        )

    def take(self, problem: Problem, chosen: Indices) -> "Newton":
        if (last := self.last) is None:
            return self
        numbers = {name: getattr(last, name)[chosen] for name in _FOR_EACH_CLASS}
        state = _Iterate(problem.take_point(last.point, chosen), **numbers)
        state.inverse = last.inverse if problem.loss.constant_curvature else None
        return replace(self, last=state)

    def _resumed(self, standing: Standing) -> _Iterate:
        """Carry on from the last round, unless another phase has found a better point."""
        problem, best, last = standing.problem, standing.point, self.last
        if last is not None and (
            best.objective.sum() >= last.seen
            or (last.point.objective <= best.objective + last.point.fenchel_gap).all()
        ):
            return replace(last, cost=0.0, passes=0.0, steps=0, moves=0)
        width = starting_width(standing)
        point = problem.revisited(best, None, width)
        damping = np.where(width > 0, TUNING.first_damping, TUNING.least_damping)
        cost = problem.design.pass_cost(problem.count)
        may_widen = problem.loss.is_margin & (standing.estimate > TUNING.warm_gap * best.objective)
        may_widen &= problem.loss.is_piecewise and (last is None or last.may_widen)
        state = _Iterate(point, width, 1 + 0 * width, damping, may_widen)
        state.cost = cost
        if last is not None and problem.loss.constant_curvature:
            state.inverse = last.inverse
        return state

    def _step(self, standing: Standing, state: _Iterate, limit: int) -> Floats:
        """Take one step, and return the estimate of the gap after it."""
        problem, tool = standing.problem, self.preconditioner
        design, count, quadratic = problem.design, problem.count, problem.loss.constant_curvature
        if state.may_widen.any():
            _widen(problem, state)
        if (state.next_width != state.point.width).any():
            state.point = problem.revisited(state.point, None, state.next_width)
            state.inverse = None
            state.cost += design.pass_cost(count)
        point, curvature = state.point, curvature_at(problem, state.point, state.damping)
        active = float(curvature.counts.max())
        rebuild_cost = len(curvature.counts) * tool.build_cost(active)
        share, acting = active / design.n_rows, curvature
        if curvature.chances is not None and not isinstance(tool, JointBlock):
            acting, share = thinned(problem, curvature)
        product_cost = design.pass_cost(count, share) + count * tool.solve_cost
        due = state.debt + TUNING.stale_iterations * product_cost >= rebuild_cost
        fresh = state.inverse is None or (due and not quadratic)
        if state.inverse is None or fresh:
            state.inverse, state.debt = inverse_of(problem, tool, curvature), 0.0
            state.cost += rebuild_cost * (curvature.rows is not None)
        inverse = state.inverse

        if fresh and (inverse.is_exact or (quadratic and not tool.iterations(active, 1.0))):
            direction = inverse.solve(point.dual_residual)
            estimate = point.fenchel_gap + inverse.estimate(point.dual_residual, direction) / 2
            if (estimate <= standing.aim).all() and not state.steps:  # as after a warm start
                return estimate
        else:
            room = (standing.passes_left - state.passes - 1) * design.n_rows / max(active, 1.0)
            aim = np.maximum(standing.aim, TUNING.inner_share * point.fenchel_gap)
            forcing = 0.0 if quadratic else TUNING.forcing
            direction, iterations, search = conjugate_gradients(
                lambda vectors: hessian_times(problem, acting, vectors),
                *(inverse, point.dual_residual, aim, forcing, int(min(limit, room))),
                *(state.search, problem.dots),
            )
            state.search = search
            state.iterations += iterations
            state.debt += iterations * product_cost
            state.cost += iterations * product_cost
            state.passes += iterations * active / design.n_rows
            state.steps += iterations
        state.cost += _step_cost(problem) + 2 * count * tool.solve_cost
        state.passes, state.steps, state.moves = state.passes + 1, state.steps + 1, state.moves + 1

        is_final = quadratic and fresh and not standing.workspace.settings.asks_for_batches
        if is_final and (last := _foreseen(standing, point, direction, inverse)):
            state.point = last
            return last.fenchel_gap
        if quadratic:
            state.point = problem.evaluate(point.coef + direction)
            gradient = state.point.dual_residual
            return inverse.estimate(gradient, inverse.solve(gradient)) / 2
        return self._move(standing, state, direction, inverse)

    def _move(
        self, standing: Standing, state: _Iterate, direction: Floats, inverse: Inverse
    ) -> Floats:
        """Go to the best point along a direction, and adjust the damping and the width."""
        problem, point, width = standing.problem, state.point, state.point.width
        length, residual = line_search(problem, point, direction)
        state.damping = next_damping(problem, state.damping, length)
        is_long = length > TUNING.long_step
        if not problem.loss.is_piecewise:
            gain = float(dots(point.dual_residual, direction).sum())
            if gain > TUNING.slow_gain * state.gain or not is_long.all():
                state.inverse = None  # far from the optimum, the curvature changes too fast
            state.gain = gain
        coef = point.coef + length[:, None] * direction
        state.point = problem.evaluate(coef, residual, None, width)
        change = np.abs(state.point.n_curved - point.n_curved)
        calm = change <= TUNING.calm_share * point.n_curved
        # Long runs of conjugate gradients carry on for as long as the matrix hardly changes.
        if width.any() or self.preconditioner.is_complete or not (calm & is_long).all():
            state.search = None
        if width.any():
            bolder = TUNING.calm_narrowing * state.narrowing
            state.narrowing = np.where(calm & is_long, bolder, TUNING.narrowing)
            excess = state.point.fenchel_gap / (TUNING.inner_share * standing.aim)
            factor = np.minimum(state.narrowing, TUNING.narrowing * excess)
            width = np.where(is_long & (excess > 1), width / factor, width)
            width = np.where(width > problem.loss.smoothing, width, 0.0)
        if (width != point.width).any():
            state.next_width = width

        gradient = state.point.dual_residual
        objective = state.point.objective
        if (state.point.fenchel_gap > standing.aim).all():
            return state.point.fenchel_gap
        if (2 * objective < point.objective).all():  # the inverse says nothing of so far a point
            return objective
        energy = inverse.estimate(gradient, inverse.solve(gradient))
        return state.point.fenchel_gap + energy / (2 * steadiness(problem.loss))


def _foreseen(standing: Standing, point: Point, step: Floats, inverse: Inverse) -> Point | None:
    """Return the end of an exact step on a quadratic without reading X, if that ends the fit.

    Its objective is known to within the doubt of the step's gain, which stands in for its gap.
    """
    gain = dots(point.dual_residual, step) / 2
    objective = point.objective - gain
    error = TUNING.foresight_margin * (inverse.doubt * gain + EPS * point.objective)
    share = np.minimum(standing.aim / point.objective, standing.workspace.settings.tol)
    if not (2 * error < share * objective).all():
        return None
    return Point(point.coef + step, None, np.zeros(step.shape), objective, error, *point[-2:])


def _step_cost(problem: Problem) -> float:
    """Return the cost of a step, apart from finding its direction."""
    design, passes = problem.design, 3 * problem.design.pass_cost(problem.count)
    if problem.loss.constant_curvature:
        return passes
    return (
        passes
        + TUNING.newton_tasks * TUNING.call_cost
        + TUNING.newton_exchanges * design.rows.latency
    )


def starting_width(standing: Standing) -> Floats:
    """Return a width that rounds a kink off over the distance that residuals may yet move."""
    problem = standing.problem
    if not problem.has_kink:
        return np.zeros(problem.count)
    share = np.fmin(np.sqrt(standing.estimate / problem.origin_objective), 1.0)
    return share * TUNING.first_width / problem.natural_step


def _widen(problem: Problem, state: _Iterate) -> None:
    """Smooth a margin once no more rows have a loss than there are columns to fit them.

    Each of those rows then pins a direction by itself, and steps that free or catch a row are
    short. With a width near a row's squared norm over the penalty, no row can do that.
    """
    design = problem.design
    share = state.point.objective / problem.origin_objective
    now = state.may_widen & (share * design.n_rows <= TUNING.separable * design.n_columns)
    if now.any():
        norm = float(np.median(design.squares)) * design.n_columns / design.n_rows
        width = TUNING.widening * norm / problem.penalty.curvature
        state.may_widen = state.may_widen & ~now
        now &= width > TUNING.worth_widening * (problem.loss.smoothing + state.next_width)
        if now.any():
            state.next_width = np.where(now, width, state.next_width)
