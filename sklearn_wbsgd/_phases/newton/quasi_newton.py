"""Limited-memory BFGS on a smooth loss, starting from a preconditioner's inverse.

Most of its steps read X once, where one of Newton's takes several passes. The preconditioner is
rebuilt as the curvature changes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.inverse import Inverse
from ..._losses.base import steadiness
from ..._preconditioners.base import Preconditioner
from ..._preconditioners.block import BlockInverse
from ..._problem.curvature import curvature_at, inverse_of, next_damping
from ..._problem.problem import Point, Problem
from ..._tuning import TUNING
from ..._types import EPS, Floats, Indices
from ..base import Result, State
from .line_search import step_towards
from .method import Newton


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

    def price(self, state: State) -> float:
        return TUNING.quasi_share * Newton(self.preconditioner).price(state)

    def take(self, problem: Problem, chosen: Indices) -> "QuasiNewton":
        return replace(self, last=None)

    def following(self, earlier: "QuasiNewton", point: Point) -> "QuasiNewton":
        """Return the phase at a point, with its preconditioner from another penalty."""
        if earlier.last is None:
            return self
        objective = float(point.objective.sum())
        return replace(self, last=replace(earlier.last, point=point, built_at=objective, pairs=()))

    def run(self, state: State) -> Result:
        problem, preconditioner, design = state.problem, self.preconditioner, state.problem.design
        iterate, cost = self._resumed(state)
        before, steps = iterate.point.objective, 0
        each = (
            TUNING.quasi_passes * design.pass_cost(problem.count)
            + problem.count * preconditioner.solve_cost
        )
        each += TUNING.newton_tasks * TUNING.call_cost
        rebuilding = problem.count * preconditioner.build_cost(design.n_rows)
        while True:
            objective = float(iterate.point.objective.sum())
            change = iterate.built_at / objective - 1
            # A preconditioner ages as fast as the objective falls.
            if (
                iterate.inverse is None
                or iterate.debt * min(TUNING.ageing * change, 1.0) > rebuilding
            ):
                curvature = curvature_at(problem, iterate.point, iterate.damping)
                iterate.inverse = inverse_of(problem, preconditioner, curvature)
                iterate.built_at, iterate.debt, cost = objective, 0.0, cost + rebuilding
                iterate.pairs = iterate.pairs if change < TUNING.kept_pairs else ()
            earlier, estimate = iterate.point.objective, _step(problem, iterate, iterate.inverse)
            # Far from the aim, the descent tells more of the gap than what a proof would need.
            seen = TUNING.quasi_descents * np.maximum(earlier - iterate.point.objective, state.aim)
            estimate = np.minimum(estimate, seen)
            iterate.debt, cost, steps = iterate.debt + each, cost + each, steps + 1
            done = (np.minimum(estimate, iterate.point.objective) <= state.aim).all()
            done |= (iterate.point.objective < problem.separated).all()
            if done or state.passes_left - steps < 1 or steps >= TUNING.quasi_steps:
                break
        stuck = (iterate.point.objective >= before * (1 - 4 * EPS)).all() and not done
        successor = None if stuck else replace(self, last=iterate)
        counts, inverse = (cost, steps, steps * problem.count), iterate.inverse
        spared = inverse if isinstance(inverse, BlockInverse) and inverse.has_all_rows else None
        return Result(iterate.point, estimate, preconditioner, *counts, successor, inverse=spared)

    def _resumed(self, state: State) -> tuple[_Iterate, float]:
        problem, best = state.problem, state.point
        if self.last is not None and self.last.point is best:
            return replace(self.last), 0.0
        damping = np.full(problem.count, TUNING.least_damping)
        if not (best.fenchel_gap.any() or best.width.any()):  # its dual values are its slopes
            return _Iterate(best, damping), 0.0
        return _Iterate(problem.revisited(best), damping), problem.design.pass_cost(problem.count)


def _step(problem: Problem, iterate: _Iterate, inverse: Inverse) -> Floats:
    """Take one step, and return the estimate of the gap after it."""
    point, shares = iterate.point, []
    direction = point.dual_residual.copy()
    for step, change in reversed(iterate.pairs):
        shares.append(problem.dots(step, direction) / problem.dots(step, change))
        direction -= shares[-1][:, None] * change
    direction = inverse.solve(direction)
    for (step, change), share in zip(iterate.pairs, reversed(shares), strict=True):
        direction += (share - problem.dots(change, direction) / problem.dots(step, change))[
            :, None
        ] * step

    iterate.point, length = step_towards(problem, point, point.coef + direction)
    iterate.damping = next_damping(problem, iterate.damping, length)
    gradient = iterate.point.dual_residual
    pair = iterate.point.coef - point.coef, point.dual_residual - gradient
    is_curved = (problem.dots(*pair) > 0).all()
    iterate.pairs = (*iterate.pairs, pair)[-TUNING.quasi_memory :] if is_curved else ()
    if (2 * iterate.point.objective < point.objective).all():
        return iterate.point.objective
    return inverse.estimate(gradient, inverse.solve(gradient)) / (2 * steadiness(problem.loss))
