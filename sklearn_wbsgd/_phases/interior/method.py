"""The interior-point method as a phase, on all rows and under a penalty without kinks."""

from dataclasses import dataclass, replace

import numpy as np

from ..._preconditioners.base import Preconditioner
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..base import Phase, Result, State
from .descent import AIM_SHARE, Iterate, barrier_price, descend, step_cost
from .terms import AllTerms


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    if problem.penalty.has_kinks or not problem.has_breaks:
        return []
    exact: list[Preconditioner] = [*workspace.complete_blocks[-1:], *workspace.spans]
    return [InteriorPoint(preconditioner) for preconditioner in exact]


@dataclass(frozen=True)
class InteriorPoint(Phase):
    preconditioner: Preconditioner
    #: Rows above this weight are known to be on a straight part of the loss. The method then
    #: starts at the best point. Without that, a poor one can hold the steps short for long.
    heaviest: float = np.inf
    last: Iterate | None = None

    @property
    def name(self) -> str:
        return f"interior point, {self.preconditioner.name}"

    def is_last_resort(self, workspace: Workspace) -> bool:
        return self.preconditioner is workspace.full

    def _factoring(self, problem: Problem) -> float:
        preconditioner = self.preconditioner
        return preconditioner.build_cost(problem.design.n_rows) + 3 * preconditioner.solve_cost

    def price(self, state: State) -> float:
        return self.preconditioner.setup_cost + barrier_price(state, self._factoring(state.problem))

    def run(self, state: State) -> Result:
        problem, terms = state.problem, AllTerms(state.problem)
        start = state.point if self.heaviest < np.inf else problem.origin()
        tol = float(state.aim[0] / state.point.objective[0])
        best, _, estimate, steps, latest = descend(
            terms,
            invert=lambda curvature, _: self.preconditioner.build(curvature),
            iterate=self.last or Iterate.at(terms, start, self.heaviest),
            tol=tol,
            most_steps=state.passes_left,
        )
        point = problem.paired(best.coef, terms.duals(best.barriers))
        if problem.loss.is_margin and point.fenchel_gap[0] > 2 * estimate:
            # Rounding may have put rows just inside a hard margin, at great cost.
            clear = problem.paired((1 + AIM_SHARE * tol) * best.coef, point.duals)
            point = clear if clear.objective[0] < point.objective[0] else point
        return Result(
            point=point,
            estimate=np.array([estimate]),
            preconditioner=self.preconditioner,
            cost=(steps + 1) * step_cost(problem, self._factoring(problem)),
            passes=max(steps, 1),
            steps=steps,
            successor=latest and replace(self, last=latest),
        )
