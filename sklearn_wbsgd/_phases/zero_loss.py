"""A margin whose free coefficients separate the classes, so that its optimum has no loss at all.

Other phases come ever closer to that, but ``tol`` is relative, and no objective above zero is
within it. A multiple of their model clears the margin.
"""

from dataclasses import dataclass

import numpy as np

from .._problem.problem import Problem
from .._problem.workspace import Workspace
from .base import Phase, Result, State

#: A row whose hinge or squared hinge is below this has a margin of 1/2 at least.
_SLIGHT_LOSS = 0.25
#: So this multiple of its score clears the margin, with room for rounding errors.
_MULTIPLE = 2.5
#: After a failure, the objective must fall by this factor before the next try.
_FALL = 10


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    loss = problem.loss
    if problem.penalty.is_coercive or not (loss.is_margin and loss.is_piecewise):
        return []
    return [ZeroLoss(below=_SLIGHT_LOSS * problem.design.least_weight)]


@dataclass(frozen=True)
class ZeroLoss(Phase):
    #: The objective below which it is worth a try.
    below: float
    name = "zero loss"

    def price(self, state: State) -> float:
        return 0.0 if state.point.objective.min() < self.below else np.inf

    def run(self, state: State) -> Result:
        problem, before = state.problem, state.point
        larger = problem.evaluate(_MULTIPLE * problem.penalty.free_part(before.coef))
        point = larger if larger.objective[0] < before.objective[0] else before
        return Result(
            point=point,
            estimate=np.fmin(state.estimate, point.objective),
            preconditioner=state.workspace.diagonal,
            cost=2 * problem.design.pass_cost(problem.count),
            passes=1,
            steps=1,
            successor=ZeroLoss(below=before.objective.min() / _FALL),
        )
