"""Newton's direction from limited-memory BFGS, which starts from a preconditioner's inverse.

Most of its steps read X once, where conjugate gradients take several passes. The inverse is rebuilt
as the curvature changes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._linalg.inverse import Inverse
from ..._preconditioners.base import Curvature, Preconditioner
from ..._preconditioners.block import Block, BlockInverse
from ..._problem.curvature import curvature_at, inverse_of
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._types import Floats
from ..base import Phase, State
from .direction import Direction, Lesson, Proposal, Step, estimate_by_decrement, step_cost
from .linear_solve import LinearSolve
from .method import Newton

#: The expected cost, as a share of that with conjugate gradients.
_PRICE_SHARE = 0.7
#: Later steps make up for one of a poor length, which costs less than a search.
_STRICTNESS = 0.2
#: The steps that each decade is expected to take if the classes share one matrix.
_SHARED_STEPS = 3
#: So many steps are remembered.
_MEMORY = 15
#: An inverse is rebuilt once steps have cost as much as it does, provided that the objective has
#: fallen by one part in this many. After a smaller fall they must cost more.
_AGEING = 30
#: A rebuild keeps the earlier steps if the objective has fallen by less than this share.
_KEEPING_FALL = 0.02
#: Along a path, an inverse is kept if the objective changes by less than this share.
_SLIGHT_CHANGE = 1e-4
#: An estimate allows for the worst sample of rows. A proof by a step pays only for the sample that
#: was drawn, which is at least this many times better as a rule.
_USUAL_SAMPLE = 3


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    """It needs a curvature that changes, but never jumps."""
    if problem.loss.is_piecewise or problem.penalty.has_kinks or workspace.polishes:
        return []
    directions = [Lbfgs(block) for block in workspace.complete_blocks[:1]]
    design, count = problem.design, problem.count
    # A matrix for each class would then be larger than X.
    if count > 1 and count * design.n_columns > design.n_rows and workspace.shared is not None:
        directions.insert(0, SharedLbfgs(workspace.diagonal, block=workspace.shared))
    return [Newton(direction) for direction in directions]


@dataclass
class Lbfgs(Direction):
    preconditioner: Preconditioner
    inverse: Inverse | None = None
    #: The total objective when that was built.
    built_at: float = np.inf
    #: What steps have cost since.
    debt: float = 0.0
    #: The latest steps, each with the change of the gradient.
    pairs: tuple[tuple[Floats, Floats], ...] = ()

    @property
    def name(self) -> str:
        return f"L-BFGS, {self.preconditioner.name}"

    @property
    def proving_inverse(self) -> BlockInverse | None:
        inverse = self.inverse
        return inverse if isinstance(inverse, BlockInverse) and inverse.inverts_its_rows else None

    def price(self, state: State) -> float:
        return _PRICE_SHARE * LinearSolve(self.preconditioner).price(state)

    def propose(self, state: State, point: Point, damping: float) -> Proposal:
        problem, cost = state.problem, self._refresh(state.problem, point, damping)
        assert self.inverse is not None
        direction, shares = point.dual_residual.copy(), []
        for step, change in reversed(self.pairs):
            shares.append(problem.dots(step, direction) / problem.dots(step, change))
            direction -= shares[-1][:, None] * change
        direction = self.inverse.solve(direction)
        if self.pairs:  # the inverse is scaled to the curvature that the last step has met
            step, change = self.pairs[-1]
            direction *= np.vdot(step, change) / np.vdot(change, self.inverse.solve(change))
        for (step, change), share in zip(self.pairs, reversed(shares), strict=True):
            rest = share - problem.dots(change, direction) / problem.dots(step, change)
            direction += rest[:, None] * step
        return Proposal(
            goal=point.coef + direction, cost=cost, strictness=_STRICTNESS if self.pairs else 1.0
        )

    def _refresh(self, problem: Problem, point: Point, damping: float) -> float:
        """Build the inverse if that is due. Return the cost of that and of a solve."""
        objective, preconditioner = float(point.objective.sum()), self.preconditioner
        fall, cost = self.built_at / objective - 1, problem.count * preconditioner.solve_cost
        build_cost = problem.count * preconditioner.build_cost(problem.design.n_rows)
        is_due = self.debt * min(_AGEING * fall, 1.0) > build_cost
        self.debt = (0.0 if is_due else self.debt) + cost + step_cost(problem)
        if self.inverse is not None and not is_due:
            return cost
        self.inverse = inverse_of(problem, preconditioner, curvature_at(problem, point, damping))
        self.pairs, self.built_at = self.pairs if fall < _KEEPING_FALL else (), objective
        return cost + build_cost

    def learn(self, state: State, step: Step) -> Lesson:
        problem, before, after = state.problem, step.before, step.after
        assert self.inverse is not None
        move, change = after.coef - before.coef, before.dual_residual - after.dual_residual
        is_curved = (problem.dots(move, change) > 0).all()
        self.pairs = (*self.pairs, (move, change))[-_MEMORY:] if is_curved else ()
        estimate = estimate_by_decrement(problem, self.inverse, step)
        if problem.penalty.has_ridge and (inverse := self.proving_inverse):
            estimate = estimate / min(_USUAL_SAMPLE, *inverse.slacks)
        return Lesson(estimate)

    def restarted(self, problem: Problem) -> Self:
        return replace(self, inverse=None, built_at=np.inf, debt=0.0, pairs=())

    def following(self, earlier: Self, point: Point, change: float) -> Self:
        if not change < _SLIGHT_CHANGE:
            return self
        objective = float(point.objective.sum())
        return replace(self, inverse=earlier.inverse, built_at=objective, debt=earlier.debt)


@dataclass(kw_only=True)
class SharedLbfgs(Lbfgs):
    """All classes of a joint loss start from the one matrix that they have at the origin."""

    block: Block

    @property
    def name(self) -> str:
        return "L-BFGS, shared"

    def price(self, state: State) -> float:
        return self.block.setup_cost + _SHARED_STEPS * state.all_decades * step_cost(state.problem)

    def _refresh(self, problem: Problem, point: Point, damping: float) -> float:
        if self.inverse is None:
            curvature = Curvature.uniform(problem.design.n_rows, 1 / problem.count)
            self.inverse = inverse_of(problem, self.block, curvature)
        return problem.count * self.block.solve_cost
