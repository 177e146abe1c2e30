"""Newton's direction from the Hessian itself: by its factor, or by conjugate gradients."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._linalg.conjugate_gradients import Search, conjugate_gradients
from ..._linalg.inverse import Inverse
from ..._linalg.vectors import dots
from ..._preconditioners.base import Preconditioner
from ..._preconditioners.row_span import RowSpan
from ..._problem.curvature import curvature_at, hessian_times, inverse_of
from ..._problem.point import Point, slopes_of
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._rows.base import stored
from ..._types import EPS, Floats
from ..base import Phase, State
from .direction import (
    USUAL_STEPS,
    Direction,
    Lesson,
    Proposal,
    Step,
    estimate_by_decrement,
    step_cost,
)
from .line_search import LONG_STEP
from .method import Newton
from .smoothing import GAP_SHARE

#: On a sharp kink, the steps grow once there are more rows than this for each column.
_KINKED_HEIGHT = 0.5
#: They grow by this factor at most.
_MOST_SLOWING = 8
#: How they grow with the load of the light columns, where classes may be separable.
_CROWDED_STEPS = 0.3
#: The expected share of the rows with curvature.
_CURVED_SHARE = 0.5
#: What a kink multiplies the expected iterations by.
_KINKED_ITERATIONS = 8
#: The iterations that each decade takes when coupled classes each have their own preconditioner.
_COUPLED_ITERATIONS = 3
#: A step may take so many iterations, or half as many as all steps before it.
_FIRST_ITERATIONS = 30
#: It is solved until the energy of its residual has shrunk by this factor.
_FORCING = 0.01
#: An inverse is rebuilt so many iterations before those with it have cost as much as it does.
_STALE_ITERATIONS = 4
#: On a tail it is also rebuilt if a step promises more than this share of what the last did.
_SLOW_GAIN = 0.5
#: The Hessian has hardly changed if the number of curved rows has changed by less than this share.
_CALM_SHARE = 0.02
#: A smoothed loss narrows by this factor after a long step. Inexact steps cannot follow more.
_NARROWING = 2
#: While the Hessian hardly changes, that factor grows by this one in each step.
_CALM_GROWTH = 4
#: An exact step goes unchecked if this many times its rounding error is within ``tol``.
_FORESIGHT_MARGIN = 1000


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    if problem.penalty.has_kinks:
        return []
    loss, complete = problem.loss, workspace.complete_blocks
    preconditioners: list[Preconditioner] = []
    if loss.smoothing:  # on a sharp kink, conjugate gradients need a whole matrix
        preconditioners += workspace.incomplete_blocks + workspace.low_ranks
    # An exact Hessian beats its estimate only if it is built once, or if nothing else is exact.
    blocks = complete[:1] if problem.has_breaks or loss.is_joint else complete
    if loss.constant_curvature and not problem.penalty.has_ridge:
        preconditioners += [*workspace.spans, *blocks]  # only a block finds the shortest exact fit
    else:
        preconditioners += [*blocks, *workspace.spans]
    preconditioners += workspace.joint_blocks if complete else []
    return [Newton(_solver_for(problem, preconditioner)) for preconditioner in preconditioners]


def _solver_for(problem: Problem, preconditioner: Preconditioner) -> "LinearSolve":
    is_quadratic = problem.loss.constant_curvature
    if is_quadratic and isinstance(preconditioner, RowSpan) and preconditioner.ridge:
        return DualSolve(preconditioner)
    return LinearSolve(preconditioner)


@dataclass
class LinearSolve(Direction):
    preconditioner: Preconditioner
    inverse: Inverse | None = None
    #: The width of the loss for which that was built.
    width: float = 0.0
    #: What conjugate gradients have cost since.
    debt: float = 0.0
    #: Their iterations in all steps, and what lets them carry on from the last.
    iterations: int = 0
    search: Search | None = None
    #: What the last step promised.
    gain: float = np.inf
    #: The factor by which a smoothed loss was last allowed to narrow.
    narrowing: float = 1.0

    @property
    def name(self) -> str:
        return self.preconditioner.name

    def price(self, state: State) -> float:
        problem, preconditioner = state.problem, self.preconditioner
        design, count = problem.design, problem.count
        steps, share = 1.0, 1.0
        if not problem.loss.constant_curvature:
            steps, share = self._expected_steps(state), _CURVED_SHARE
        active, decades = share * design.n_rows, state.all_decades + steps - 1
        iterations = preconditioner.iterations(active, decades)
        if self._splits_classes(problem):
            iterations += _COUPLED_ITERATIONS * decades
        if not problem.loss.smoothing:
            iterations *= _KINKED_ITERATIONS

        price = preconditioner.setup_cost * count / state.workspace.n_classes
        price += (steps - 1) * count * preconditioner.build_cost(active)
        price += (steps + iterations) * count * preconditioner.solve_cost
        price += steps * step_cost(problem) + iterations * design.pass_cost(count, share)
        if steps == 1 and preconditioner.is_precise:  # see `_foreseen`
            price -= design.pass_cost(count)
        if not preconditioner.can_prove and design.n_rows > design.n_columns:  # no exact fit
            price += state.workspace.prover(preconditioner).setup_cost
        return price

    def _expected_steps(self, state: State) -> float:
        """Narrowing a kink adds a step for each decade."""
        problem, design, preconditioner = state.problem, state.problem.design, self.preconditioner
        steps = USUAL_STEPS + state.all_decades * problem.has_kink
        # Few rows stay on a kink, so the last steps are slow. Several chunks have no better way to
        # start, and leave those steps to the rows at the kink.
        if not problem.loss.smoothing and design.rows.n_chunks == 1:
            steps *= min(
                max(1.0, design.n_rows / design.n_columns / _KINKED_HEIGHT) ** 2, _MOST_SLOWING
            )
        crowding = min(1.0, design.n_columns / design.n_rows) ** 2
        load = preconditioner.light_load * preconditioner.step
        return steps * (1 + _CROWDED_STEPS * crowding * load) ** 0.5

    def _splits_classes(self, problem: Problem) -> bool:
        """Whether the preconditioner leaves out how the classes are coupled."""
        return problem.loss.is_joint and not self.preconditioner.couples_classes

    def propose(self, state: State, point: Point, damping: float) -> Proposal:
        problem, preconditioner, design = state.problem, self.preconditioner, state.problem.design
        is_quadratic = bool(problem.loss.constant_curvature)
        curvature = curvature_at(problem, point, damping)
        active = float(curvature.counts.max())
        share = active / design.n_rows
        solve_cost = problem.count * preconditioner.solve_cost
        product_cost = design.pass_cost(problem.count, share) + solve_cost
        build_cost = len(curvature.counts) * preconditioner.build_cost(active)

        is_due = not is_quadratic and self.debt + _STALE_ITERATIONS * product_cost >= build_cost
        is_fresh = self.inverse is None or is_due or point.width != self.width
        cost, iterations = 2 * solve_cost, 0
        if self.inverse is None or is_fresh:
            self.inverse = inverse_of(problem, preconditioner, curvature)
            self.width, self.debt = point.width, 0.0
            cost += build_cost * (curvature.rows is not None)

        is_direct = self.inverse.is_exact or (
            is_quadratic and not preconditioner.iterations(active, 1.0)
        )
        if is_fresh and is_direct:
            step = self.inverse.solve(point.dual_residual)
        else:
            affordable = (state.passes_left - 1) * design.n_rows / max(active, 1.0)
            step, iterations, self.search = conjugate_gradients(
                lambda vectors: hessian_times(problem, curvature, vectors),
                self.inverse,
                point.dual_residual,
                aim=np.maximum(state.aim, GAP_SHARE * point.fenchel_gap),
                forcing=0.0 if is_quadratic else _FORCING,
                most=int(min(max(_FIRST_ITERATIONS, self.iterations // 2), affordable)),
                search=self.search,
                dots=problem.dots,
            )
            if not problem.loss.is_piecewise:  # the next step has another matrix
                self.search = None
            self.iterations += iterations
            self.debt += iterations * product_cost

        goal, end = point.coef + step, None
        if is_quadratic:
            end = _foreseen(state, point, step, self.inverse) if is_fresh else None
            end = end or problem.evaluate(goal)
        return Proposal(
            goal,
            cost=cost + iterations * product_cost,
            passes=iterations * active / design.n_rows,
            iterations=iterations,
            end=end,
        )

    def learn(self, state: State, step: Step) -> Lesson:
        problem, inverse, (before, after, proposal, length, gains, _) = (
            state.problem,
            self.inverse,
            step,
        )
        assert inverse is not None
        is_long = length > LONG_STEP
        if not problem.loss.is_piecewise:  # far from the optimum, the curvature changes fast
            gain = float(gains.sum())
            if gain > _SLOW_GAIN * self.gain or not is_long:
                self.inverse = None
            self.gain = gain
        # Long runs of conjugate gradients carry on for as long as the matrix hardly changes.
        is_calm = abs(after.n_curved - before.n_curved) <= _CALM_SHARE * before.n_curved
        is_steady = is_long and is_calm and not before.width
        if proposal.end is None and (self.preconditioner.is_complete or not is_steady):
            self.search = None
        self.narrowing = _CALM_GROWTH * self.narrowing if is_calm and is_long else _NARROWING
        estimate = after.fenchel_gap
        if (estimate <= state.aim).any():
            estimate = estimate_by_decrement(problem, inverse, step)
        # One more step gives the other half of the digits, or those that a factor has lost.
        if state.workspace.polishes and not problem.loss.is_piecewise:
            estimate = np.maximum(estimate, gains)
        elif problem.loss.constant_curvature and inverse.doubt < 1:
            estimate = np.maximum(estimate, inverse.doubt * gains)
        return Lesson(estimate, narrowing=self.narrowing if is_long else 1.0)

    def restarted(self, problem: Problem) -> Self:
        fresh = type(self)(self.preconditioner)
        return replace(fresh, inverse=self.inverse) if problem.loss.constant_curvature else fresh


@dataclass
class DualSolve(LinearSolve):
    """The span of the rows gives the dual values of a quadratic, from which the model follows.

    Such a pair has no dual residual to speak of, so the penalty alone can prove it. If rounding
    errors leave it short of the aim, further steps are the usual ones.
    """

    preconditioner: RowSpan
    needs_gradient: bool = False
    #: The estimate of the gap, if the last step was to such a pair and has reached the aim.
    settled: Floats | None = None

    @property
    def prover(self) -> Preconditioner:
        return self.preconditioner if self.settled is None else self.preconditioner.block

    def propose(self, state: State, point: Point, damping: float) -> Proposal:
        problem, span = state.problem, self.preconditioner
        if self.needs_gradient:
            if self.settled is not None:  # its proof has failed
                point, self.settled = problem.revisited(point), None
            return super().propose(state, point, damping)
        self.inverse = inverse = span.build(curvature_at(problem, point, damping))
        step, weighted = inverse.least_squares(
            stored(problem.design.rows, problem.origin_residuals)
        )
        weight, step = span.chunk.weight, np.add(step, problem.penalty.origin, out=step)
        end = problem.paired(step, weighted / np.where(weight > 0, weight, 1.0))
        estimate = 2 * end.fenchel_gap + end.dual_residual**2 @ problem.penalty.compliance
        self.needs_gradient = True
        if (estimate <= state.aim).all():
            self.settled = estimate
        else:
            end = problem.revisited(end)
        return Proposal(end.coef, cost=problem.count * span.solve_cost, end=end)

    def learn(self, state: State, step: Step) -> Lesson:
        return super().learn(state, step) if self.settled is None else Lesson(self.settled)

    def restarted(self, problem: Problem) -> Self:
        return replace(self, search=None)


def _foreseen(state: State, point: Point, step: Floats, inverse: Inverse) -> Point | None:
    """Return the end of an exact step on a quadratic without reading X, if that ends the fit.

    Its objective is known to within the doubt of the step's gain, which stands in for its gap.
    """
    gain = dots(point.dual_residual, step) / 2
    objective, settings = point.objective - gain, state.workspace.settings
    error = _FORESIGHT_MARGIN * (inverse.doubt * gain + EPS * point.objective)
    share = np.minimum(state.aim / point.objective, settings.tol)
    if settings.asks_for_batches or not (2 * error < share * objective).all():
        return None
    problem, coef = state.problem, point.coef + step
    scores = problem.scores(coef)
    return point._replace(
        coef=coef,
        scores=scores,
        duals=problem.design.rows.defer(slopes_of, point.y, scores, loss=problem.loss),
        dual_residual=0 * step,
        objective=objective,
        fenchel_gap=error,
    )
