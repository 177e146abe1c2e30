"""Newton's method under a penalty with a kink, on a working set of coefficients.

Each step minimises the penalty plus a quadratic model of the loss, so its zeros are exact. The
model is a matrix or the columns themselves, whichever costs less. A kink of the loss is smoothed
as in `newton`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._penalties import kink
from ..._preconditioners.root import needs_root
from ..._problem import column_set
from ..._problem.curvature import next_damping
from ..._problem.problem import Point, Problem, RowValues
from ..._problem.workspace import Workspace
from ..._rows.base import Chunk
from ..._tuning import TUNING
from ..._types import EPS, Floats, Indices
from ..base import Result, State
from .gram_descent import GramModel
from .line_search import step_towards
from .method import starting_width
from .modelling import Modelling


@dataclass
class _Iterate:
    """What one step hands to the next. A round works on its own copy."""

    point: Point
    damping: Floats
    modelling: Modelling
    #: After a narrowing, the point as it would be if the same rows were still curved.
    foreseen: Point | None = None
    #: The least total objective that the fit had when the last round ended.
    seen: float = 0.0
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

    def price(self, state: State) -> float:
        problem = state.problem
        steps = 2.0 if problem.loss.constant_curvature else TUNING.smooth_steps
        steps += TUNING.proximal_kinked_steps * problem.has_kink
        return steps * TUNING.proximal_overhead * _step_cost(problem)

    def take(self, problem: Problem, chosen: Indices) -> "ProximalNewton":
        return replace(self, last=None)

    def run(self, state: State) -> Result:
        problem, iterate = state.problem, self._resumed(state)
        smoothed = bool(iterate.point.width.any())
        while True:
            estimate = self._step(state, iterate)
            done = (np.minimum(estimate, iterate.point.objective) <= state.aim).all()
            done |= (iterate.point.objective < problem.separated).all()
            if done or state.passes_left - iterate.passes < 2 or iterate.idle >= TUNING.patience:
                break
            lags = iterate.point.objective.sum() > state.point.objective.sum()
            lags &= smoothed and iterate.steps < TUNING.uphill_steps
            if iterate.cost > TUNING.proximal_round * TUNING.round_cost and not lags:
                break
            if smoothed:
                _narrow(state, iterate)
        point = iterate.point
        if smoothed and not done:
            _narrow(state, iterate)
        best = min(point.objective.sum(), state.point.objective.sum())
        iterate.seen = best * (1 - 4 * EPS)
        successor = replace(self, last=iterate) if iterate.idle < TUNING.patience else None
        return Result(
            point=point,
            estimate=estimate,
            preconditioner=state.workspace.diagonal,
            cost=iterate.cost,
            passes=iterate.passes,
            steps=iterate.steps * problem.count,
            successor=successor,
        )

    def _resumed(self, state: State) -> _Iterate:
        """Carry on from the last round, unless another phase has found a better point."""
        problem, best, last = state.problem, state.point, self.last
        if last is not None and (
            best.objective.sum() >= last.seen
            or (last.point.objective <= best.objective + last.point.fenchel_gap).all()
        ):
            return replace(last, cost=0.0, passes=0.0, steps=0)
        width = starting_width(state)
        least = TUNING.exact_damping * (problem.loss.is_piecewise or not problem.is_penalised)
        point = problem.revisited(best, None, width)
        iterate = _Iterate(point, np.where(width > 0, TUNING.first_damping, least), Modelling())
        return replace(iterate, cost=problem.design.pass_cost(problem.count))

    def _step(self, state: State, iterate: _Iterate) -> Floats:
        """Take one step, and return the estimate of the gap after it."""
        problem, start, modelling = state.problem, iterate.point, iterate.modelling
        point, iterate.foreseen = iterate.foreseen or start, None
        pressure, bounds = column_set.pressures(problem, point), problem.penalty.bounds
        if self.shares_passes and not problem.loss.is_joint:
            pressure = np.where(pressure > -np.inf, np.inf, pressure).max(axis=0, keepdims=True)
        if (
            modelling.is_stale
            or modelling.model is None
            or (pressure[~modelling.model.chosen] > 0).any()
        ):
            modelling = modelling.rebuilt(state, point, pressure, iterate.damping)
            iterate.cost += modelling.outlay
        model = modelling.model
        assert model is not None
        is_whole, forcing = not (pressure[~model.chosen] > 0).any(), TUNING.proximal_forcing
        if needs_root(problem.design, model.chosen):
            forcing = 0.0  # a small violation can belong to a coefficient far from its optimum
        elif is_whole and isinstance(model, GramModel):
            forcing = EPS
        elif is_whole and problem.loss.is_piecewise:
            forcing = TUNING.final_forcing
        descent = model.minimise(point.coef, point.dual_residual, bounds, forcing, modelling.budget)
        iterate.passes += 1 + min(
            descent.cost / problem.design.pass_cost(problem.count) / 2, descent.sweeps
        )
        descent = descent._replace(cost=descent.cost + _step_cost(problem))
        iterate.cost, iterate.steps = iterate.cost + descent.cost, iterate.steps + 1

        goal = descent.coef
        rise = problem.shared(kink.rise(bounds, point.coef[:, :-1], goal[:, :-1]).sum(axis=1))
        gain = np.abs(problem.dots(point.dual_residual, goal - point.coef) - rise)
        iterate.point, length = step_towards(problem, start, goal, rise)
        iterate.point = state.workspace.without_drift(problem, iterate.point)
        if point is start:
            iterate.damping = next_damping(problem, iterate.damping, length)
        iterate.modelling = modelling.after(
            problem,
            (point, iterate.point),
            descent,
            float(gain.sum()),
            bool((length < TUNING.short_step).any()),
        )

        estimate = column_set.plain_gap(problem, iterate.point)
        falls = iterate.point.objective.sum() < point.objective.sum() * (1 - TUNING.idle_gain)
        iterate.idle = 0 if falls or 2 * estimate.max() < iterate.lowest else iterate.idle + 1
        iterate.lowest = min(iterate.lowest, float(estimate.max()))
        if state.polishes:  # a gap at rounding level leaves half of the digits to one more step
            estimate = np.maximum(estimate, gain)
        if not is_whole:
            return estimate
        # Where rounding keeps that estimate high, the certifier repairs the dual values.
        margin = TUNING.repair_gain if 2 * iterate.idle < TUNING.patience else 1.0
        return np.fmin(estimate, iterate.point.fenchel_gap + margin * gain)


def _step_cost(problem: Problem) -> float:
    """Return the cost of a step, apart from its model."""
    design = problem.design
    return 1.5 * design.pass_cost(problem.count) + TUNING.newton_tasks * TUNING.call_cost


def _narrow(state: State, iterate: _Iterate) -> None:
    """Smooth the loss less, once the model is near the optimum of the present width."""
    problem, point = state.problem, iterate.point
    excess = float(point.fenchel_gap[0] / (TUNING.inner_share * state.aim[0]))
    if excess <= 1 or iterate.modelling.gain > TUNING.settled_share * point.fenchel_gap[0]:
        return
    width = point.width / min(TUNING.proximal_narrowing, TUNING.narrowing * excess)
    width = np.maximum(width, TUNING.least_width / problem.natural_step)
    width *= width > problem.loss.smoothing
    iterate.point = problem.revisited(point, None, width)
    curved = problem.mobilities(point, np.ones(1), np.zeros(1))
    image = problem.design.rows.total(_curved_image, point.values, curved)
    steeper = (problem.loss.smoothing + point.width) / (problem.loss.smoothing + width) - 1
    residual = point.dual_residual + problem.dual_residual(0 * point.coef, steeper * image)
    iterate.foreseen = point._replace(dual_residual=residual, width=width)
    iterate.idle *= not (width < point.width).all()
    iterate.modelling = replace(iterate.modelling, gain=np.inf)
    iterate.cost += 2 * problem.design.pass_cost()


def _curved_image(chunk: Chunk, values: RowValues, weights: Floats) -> Floats:
    return chunk.table.transposed_times(weights * values.dual)
