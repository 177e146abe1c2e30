"""Newton's method on all rows as one batch, with conjugate gradients and a line search.

Where the loss bends too sharply for Newton's model, it is smoothed first: a *width* is added
to the inverse of its curvature. The width shrinks whenever a step has been nearly whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.conjugate_gradients import Search, conjugate_gradients
from ..._linalg.inverse import Inverse
from ..._linalg.vectors import dots
from ..._losses.base import steadiness
from ..._preconditioners.base import Preconditioner
from ..._preconditioners.joint import JointBlock
from ..._problem.curvature import curvature_at, hessian_times, inverse_of, next_damping, thinned
from ..._problem.problem import Point, Problem
from ..._tuning import TUNING
from ..._types import EPS, Flags, Floats, Indices
from ..base import Result, State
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

    def price(self, state: State) -> float:
        problem, preconditioner = state.problem, self.preconditioner
        design, count = problem.design, problem.count
        steps, share, builds = 1.0, 1.0, 0.0
        if not problem.loss.constant_curvature:
            steps = TUNING.smooth_steps + TUNING.narrowing_steps * problem.has_kink
            # Few rows stay on a kink, so the last steps are slow. Several chunks have no better
            # way to start, and leave those steps to the rows at the kink.
            if not problem.loss.smoothing and design.rows.n_chunks == 1:
                steps *= max(1.0, design.n_rows / design.n_columns / TUNING.kinked_share) ** 2
            crowding = min(1.0, design.n_columns / design.n_rows) ** 2
            steps *= (
                1
                + TUNING.crowded_steps * crowding * preconditioner.light_load * preconditioner.step
            ) ** 0.5
            share, builds = TUNING.curved_share, count * (steps - 1)
        active = share * design.n_rows
        iterations = preconditioner.iterations(active, state.all_decades + steps - 1)
        if problem.loss.is_joint and not isinstance(preconditioner, JointBlock):
            iterations += TUNING.coupled_iterations * (state.all_decades + steps - 1)
        iterations *= 1 if problem.loss.smoothing else TUNING.kinked_iterations
        price = preconditioner.setup_cost * count / state.workspace.n_classes
        price += (
            builds * preconditioner.build_cost(active)
            + (steps + iterations) * count * preconditioner.solve_cost
        )
        price -= design.pass_cost(count) * (
            steps == 1 and preconditioner.is_precise
        )  # see `_foreseen`
        price += _step_cost(problem) * steps + design.pass_cost(count, share) * iterations
        if (
            not preconditioner.can_prove and design.n_rows > design.n_columns
        ):  # no exact fit is in sight
            price += state.workspace.prover(preconditioner).setup_cost
        return price

    def run(self, state: State) -> Result:
        problem, design = state.problem, state.problem.design
        iterate = self._resumed(state)
        before = iterate.point.objective
        smoothed = iterate.point.width.any()
        limit = max(TUNING.first_iterations, iterate.iterations // 2)
        while True:
            estimate = self._step(state, iterate, limit)
            smoothed |= iterate.point.width.any()
            done = (np.minimum(estimate, iterate.point.objective) <= state.aim).all()
            done |= (iterate.point.objective < problem.separated).all()
            if done or state.passes_left - iterate.passes < 2:
                break
            # A smoothed loss leads uphill at first. The round is not to be judged on that.
            lags = iterate.point.objective.sum() > state.point.objective.sum()
            if iterate.cost > TUNING.round_cost and not (
                lags and iterate.moves < TUNING.uphill_steps
            ):
                break
        iterate.seen = min(iterate.point.objective.sum(), state.point.objective.sum()) * (
            1 - 4 * EPS
        )
        stuck = not smoothed and (iterate.point.objective >= before * (1 - 4 * EPS)).all()
        least, iterate.estimate = np.minimum(iterate.estimate, state.estimate), estimate
        stuck = stuck and self.last is not None and (estimate >= least).all()
        successor = None if stuck and not done else replace(self, last=iterate)
        passes = max(iterate.passes, 1 / design.n_rows)
        steps = iterate.steps * problem.count
        return Result(
            point=iterate.point,
            estimate=estimate,
            preconditioner=self.preconditioner,
            cost=iterate.cost,
            passes=passes,
            steps=steps,
            successor=successor,
        )

    def take(self, problem: Problem, chosen: Indices) -> "Newton":
        if (last := self.last) is None:
            return self
        numbers = {name: getattr(last, name)[chosen] for name in _FOR_EACH_CLASS}
        iterate = _Iterate(problem.take_point(last.point, chosen), **numbers)
        iterate.inverse = last.inverse if problem.loss.constant_curvature else None
        return replace(self, last=iterate)

    def _resumed(self, state: State) -> _Iterate:
        """Carry on from the last round, unless another phase has found a better point."""
        problem, best, last = state.problem, state.point, self.last
        if last is not None and (
            best.objective.sum() >= last.seen
            or (last.point.objective <= best.objective + last.point.fenchel_gap).all()
        ):
            return replace(last, cost=0.0, passes=0.0, steps=0, moves=0)
        width = starting_width(state)
        point = problem.revisited(best, None, width)
        damping = np.where(width > 0, TUNING.first_damping, TUNING.least_damping)
        cost = problem.design.pass_cost(problem.count)
        may_widen = problem.loss.is_margin & (state.estimate > TUNING.warm_gap * best.objective)
        may_widen &= problem.loss.is_piecewise and (last is None or last.may_widen)
        iterate = _Iterate(point, width, 1 + 0 * width, damping, may_widen)
        iterate.cost = cost
        if last is not None and problem.loss.constant_curvature:
            iterate.inverse = last.inverse
        return iterate

    def _step(self, state: State, iterate: _Iterate, limit: int) -> Floats:
        """Take one step, and return the estimate of the gap after it."""
        problem, preconditioner = state.problem, self.preconditioner
        design, count, quadratic = problem.design, problem.count, problem.loss.constant_curvature
        if iterate.may_widen.any():
            _widen(problem, iterate)
        if (iterate.next_width != iterate.point.width).any():
            iterate.point = problem.revisited(iterate.point, None, iterate.next_width)
            iterate.inverse = None
            iterate.cost += design.pass_cost(count)
        point, curvature = iterate.point, curvature_at(problem, iterate.point, iterate.damping)
        active = float(curvature.counts.max())
        rebuild_cost = len(curvature.counts) * preconditioner.build_cost(active)
        share, acting = active / design.n_rows, curvature
        if curvature.chances is not None and not isinstance(preconditioner, JointBlock):
            acting, share = thinned(problem, curvature)
        product_cost = design.pass_cost(count, share) + count * preconditioner.solve_cost
        due = iterate.debt + TUNING.stale_iterations * product_cost >= rebuild_cost
        fresh = iterate.inverse is None or (due and not quadratic)
        if iterate.inverse is None or fresh:
            iterate.inverse, iterate.debt = inverse_of(problem, preconditioner, curvature), 0.0
            iterate.cost += rebuild_cost * (curvature.rows is not None)
        inverse = iterate.inverse

        if fresh and (
            inverse.is_exact or (quadratic and not preconditioner.iterations(active, 1.0))
        ):
            direction = inverse.solve(point.dual_residual)
            estimate = point.fenchel_gap + inverse.estimate(point.dual_residual, direction) / 2
            if (estimate <= state.aim).all() and not iterate.steps:  # as after a warm start
                return estimate
        else:
            room = (state.passes_left - iterate.passes - 1) * design.n_rows / max(active, 1.0)
            aim = np.maximum(state.aim, TUNING.inner_share * point.fenchel_gap)
            forcing = 0.0 if quadratic else TUNING.forcing
            direction, iterations, search = conjugate_gradients(
                lambda vectors: hessian_times(problem, acting, vectors),
                *(inverse, point.dual_residual, aim, forcing, int(min(limit, room))),
                *(iterate.search, problem.dots),
            )
            iterate.search = search
            iterate.iterations += iterations
            iterate.debt += iterations * product_cost
            iterate.cost += iterations * product_cost
            iterate.passes += iterations * active / design.n_rows
            iterate.steps += iterations
        iterate.cost += _step_cost(problem) + 2 * count * preconditioner.solve_cost
        iterate.passes, iterate.steps, iterate.moves = (
            iterate.passes + 1,
            iterate.steps + 1,
            iterate.moves + 1,
        )

        is_final = quadratic and fresh and not state.workspace.settings.asks_for_batches
        if is_final and (last := _foreseen(state, point, direction, inverse)):
            iterate.point = last
            return last.fenchel_gap
        if quadratic:
            iterate.point = problem.evaluate(point.coef + direction)
            gradient = iterate.point.dual_residual
            return inverse.estimate(gradient, inverse.solve(gradient)) / 2
        return self._move(state, iterate, direction, inverse)

    def _move(self, state: State, iterate: _Iterate, direction: Floats, inverse: Inverse) -> Floats:
        """Go to the best point along a direction, and adjust the damping and the width."""
        problem, point, width = state.problem, iterate.point, iterate.point.width
        length, residual = line_search(problem, point, direction)
        iterate.damping = next_damping(problem, iterate.damping, length)
        is_long = length > TUNING.long_step
        if not problem.loss.is_piecewise:
            gain = float(dots(point.dual_residual, direction).sum())
            if gain > TUNING.slow_gain * iterate.gain or not is_long.all():
                iterate.inverse = None  # far from the optimum, the curvature changes too fast
            iterate.gain = gain
        coef = point.coef + length[:, None] * direction
        iterate.point = problem.evaluate(coef, residual, None, width)
        change = np.abs(iterate.point.n_curved - point.n_curved)
        calm = change <= TUNING.calm_share * point.n_curved
        # Long runs of conjugate gradients carry on for as long as the matrix hardly changes.
        if width.any() or self.preconditioner.is_complete or not (calm & is_long).all():
            iterate.search = None
        if width.any():
            bolder = TUNING.calm_narrowing * iterate.narrowing
            iterate.narrowing = np.where(calm & is_long, bolder, TUNING.narrowing)
            excess = iterate.point.fenchel_gap / (TUNING.inner_share * state.aim)
            factor = np.minimum(iterate.narrowing, TUNING.narrowing * excess)
            width = np.where(is_long & (excess > 1), width / factor, width)
            width = np.where(width > problem.loss.smoothing, width, 0.0)
        if (width != point.width).any():
            iterate.next_width = width

        gradient = iterate.point.dual_residual
        objective = iterate.point.objective
        if (iterate.point.fenchel_gap > state.aim).all():
            return iterate.point.fenchel_gap
        if (2 * objective < point.objective).all():  # the inverse says nothing of so far a point
            return objective
        energy = inverse.estimate(gradient, inverse.solve(gradient))
        return iterate.point.fenchel_gap + energy / (2 * steadiness(problem.loss))


def _foreseen(state: State, point: Point, step: Floats, inverse: Inverse) -> Point | None:
    """Return the end of an exact step on a quadratic without reading X, if that ends the fit.

    Its objective is known to within the doubt of the step's gain, which stands in for its gap.
    """
    gain = dots(point.dual_residual, step) / 2
    objective = point.objective - gain
    error = TUNING.foresight_margin * (inverse.doubt * gain + EPS * point.objective)
    share = np.minimum(state.aim / point.objective, state.workspace.settings.tol)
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


def starting_width(state: State) -> Floats:
    """Return a width that rounds a kink off over the distance that residuals may yet move."""
    problem = state.problem
    if not problem.has_kink:
        return np.zeros(problem.count)
    share = np.fmin(np.sqrt(state.estimate / problem.origin_objective), 1.0)
    return share * TUNING.first_width / problem.natural_step


def _widen(problem: Problem, iterate: _Iterate) -> None:
    """Smooth a margin once no more rows have a loss than there are columns to fit them.

    Each of those rows then pins a direction by itself, and steps that free or catch a row are
    short. With a width near a row's squared norm over the penalty, no row can do that.
    """
    design = problem.design
    share = iterate.point.objective / problem.origin_objective
    now = iterate.may_widen & (share * design.n_rows <= TUNING.separable * design.n_columns)
    if now.any():
        norm = float(np.median(design.squares)) * design.n_columns / design.n_rows
        width = TUNING.widening * norm / problem.penalty.curvature
        iterate.may_widen = iterate.may_widen & ~now
        now &= width > TUNING.worth_widening * (problem.loss.smoothing + iterate.next_width)
        if now.any():
            iterate.next_width = np.where(now, width, iterate.next_width)
