"""Limited-memory BFGS on a smooth loss, starting from a preconditioner's inverse.

Most of its steps read X once, where one of Newton's takes several passes. The preconditioner is
rebuilt as the curvature changes.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._losses.base import steadiness
from .._preconditioners.base import Inverse, Preconditioner
from .._preconditioners.block import BlockInverse
from .._problem import Point, Problem
from .._tuning import TUNING
from .._types import EPS, Floats, Indices
from .base import Result, Standing
from .hessian import curvature_at, inverse_of, next_damping
from .line_search import step_towards
from .newton import Newton


@dataclass
class _Iterate:
    """What one step hands to the next. A round works on its own copy."""

    point: Point
    damping: Floats
    inverse: Inverse | None = None
    #: The total objective when that was built, and what steps have cost since.
    built_at: float = np.inf
    debt: float = 0.0
    #: The latest steps, each with the change of the gradient.
    pairs: tuple[tuple[Floats, Floats], ...] = ()


@dataclass(frozen=True)
class QuasiNewton:
    preconditioner: Preconditioner
    last: _Iterate | None = None
    shares_passes, draws_batches = True, False

    @property
    def name(self) -> str:
        return f"quasi-newton, {self.preconditioner.name}"

    def price(self, standing: Standing) -> float:
        return TUNING.quasi_share * Newton(self.preconditioner).price(standing)

    def take(self, problem: Problem, chosen: Indices) -> "QuasiNewton":
        return replace(self, last=None)

    def following(self, earlier: "QuasiNewton", point: Point) -> "QuasiNewton":
        """Return the phase at a point, with its preconditioner from another penalty."""
        if earlier.last is None:
            return self
        objective = float(point.objective.sum())
        return replace(self, last=replace(earlier.last, point=point, built_at=objective, pairs=()))

    def run(self, standing: Standing) -> Result:
        problem, tool, design = standing.problem, self.preconditioner, standing.problem.design
        state, cost = self._resumed(standing)
        before, steps = state.point.objective, 0
        each = (
            TUNING.quasi_passes * design.pass_cost(problem.count) + problem.count * tool.solve_cost
        )
        each += TUNING.newton_tasks * TUNING.call_cost
        rebuilding = problem.count * tool.build_cost(design.n_rows)
        while True:
            objective = float(state.point.objective.sum())
            change = state.built_at / objective - 1
            # A preconditioner ages as fast as the objective falls.
            if state.inverse is None or state.debt * min(TUNING.ageing * change, 1.0) > rebuilding:
                curvature = curvature_at(problem, state.point, state.damping)
                state.inverse = inverse_of(problem, tool, curvature)
                state.built_at, state.debt, cost = objective, 0.0, cost + rebuilding
                state.pairs = state.pairs if change < TUNING.kept_pairs else ()
            earlier, estimate = state.point.objective, _step(problem, state, state.inverse)
            # Far from the aim, the descent tells more of the gap than what a proof would need.
            seen = TUNING.quasi_descents * np.maximum(earlier - state.point.objective, standing.aim)
            estimate = np.minimum(estimate, seen)
            state.debt, cost, steps = state.debt + each, cost + each, steps + 1
            done = (np.minimum(estimate, state.point.objective) <= standing.aim).all()
            done |= (state.point.objective < problem.separated).all()
            if done or standing.passes_left - steps < 1 or steps >= TUNING.quasi_steps:
                break
        stuck = (state.point.objective >= before * (1 - 4 * EPS)).all() and not done
        successor = None if stuck else replace(self, last=state)
        counts, inverse = (cost, steps, steps * problem.count), state.inverse
        spared = inverse if isinstance(inverse, BlockInverse) and inverse.has_all_rows else None
        return Result(state.point, estimate, tool, *counts, successor, inverse=spared)

    def _resumed(self, standing: Standing) -> tuple[_Iterate, float]:
        problem, best = standing.problem, standing.point
        if self.last is not None and self.last.point is best:
            return replace(self.last), 0.0
        damping = np.full(problem.count, TUNING.least_damping)
        if not (best.fenchel_gap.any() or best.width.any()):  # its dual values are its slopes
            return _Iterate(best, damping), 0.0
        return _Iterate(problem.revisited(best), damping), problem.design.pass_cost(problem.count)


def _step(problem: Problem, state: _Iterate, inverse: Inverse) -> Floats:
    """Take one step, and return the estimate of the gap after it."""
    point, shares = state.point, []
    direction = point.dual_residual.copy()
    for step, change in reversed(state.pairs):
        shares.append(problem.dots(step, direction) / problem.dots(step, change))
        direction -= shares[-1][:, None] * change
    direction = inverse.solve(direction)
    for (step, change), share in zip(state.pairs, reversed(shares), strict=True):
        direction += (share - problem.dots(change, direction) / problem.dots(step, change))[
            :, None
        ] * step

    state.point, length = step_towards(problem, point, point.coef + direction)
    state.damping = next_damping(problem, state.damping, length)
    gradient = state.point.dual_residual
    pair = state.point.coef - point.coef, point.dual_residual - gradient
    is_curved = (problem.dots(*pair) > 0).all()
    state.pairs = (*state.pairs, pair)[-TUNING.quasi_memory :] if is_curved else ()
    if (2 * state.point.objective < point.objective).all():
        return state.point.objective
    return inverse.estimate(gradient, inverse.solve(gradient)) / (2 * steadiness(problem.loss))
