"""Newton's direction under a penalty with kinks, by coordinate descent on a working set.

The goal minimises the penalty itself plus a quadratic model of the loss, so its zeros are exact.
That model is a matrix or the columns themselves, whichever costs less.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._preconditioners.base import Preconditioner
from ..._problem import column_set
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._types import EPS
from ..base import Phase, State
from .direction import USUAL_STEPS, Direction, Lesson, Proposal, Step, step_cost
from .gram_descent import Descent, GramModel
from .line_search import SHORT_STEP
from .method import Newton
from .modelling import Modelling
from .smoothing import narrowing_if_settled

#: The steps that a kink of the loss is expected to add.
_KINKED_STEPS = 60
#: A model is minimised to this share of its energy.
_FORCING = 1e-3
#: The same for a model that may be the loss itself, and has to be swept over columns.
_FINAL_FORCING = 1e-6
#: Once a step gains this many times less than the aim, a proof may repair its dual values.
_REPAIR_MARGIN = 1e8
#: There is no such margin once so many steps in a row have been idle.
_STALLED_STEPS = 4
#: An exact step crawls if it promises this share of what the last did. Its matrix then has too
#: few digits for some direction.
_CRAWL = 0.8
#: The method gives up after so many such steps in a row.
_MOST_CRAWLED = 30


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    return [Newton(Proximal(workspace.diagonal))] if problem.penalty.has_kinks else []


@dataclass
class Proximal(Direction):
    #: What a proof falls back on.
    preconditioner: Preconditioner
    modelling: Modelling = field(default_factory=Modelling)
    #: The descent of the present step, and whether it could move all that wanted to.
    descent: Descent | None = None
    is_whole: bool = False
    #: How many steps in a row have crawled.
    crawled: int = 0
    name = "proximal"

    def price(self, state: State) -> float:
        problem = state.problem
        steps = 2 if problem.loss.constant_curvature else USUAL_STEPS
        steps += _KINKED_STEPS * problem.has_kink
        return 2 * steps * step_cost(problem)  # a model costs about as much as the rest of a step

    def propose(self, state: State, point: Point, damping: float) -> Proposal:
        problem, pressure, outlay = state.problem, column_set.pressures(state.problem, point), 0.0
        if problem.count > 1 and not problem.loss.is_joint:  # they share a matrix of all columns
            pressure = np.where(pressure > -np.inf, np.inf, pressure).max(axis=0, keepdims=True)
        model = self.modelling.model
        if model is None or self.modelling.is_stale or (pressure[~model.chosen] > 0).any():
            self.modelling = self.modelling.rebuilt(state, point, pressure, damping)
            model, outlay = self.modelling.model, self.modelling.outlay
        assert model is not None

        self.is_whole, forcing = not (pressure[~model.chosen] > 0).any(), _FORCING
        if self.is_whole and isinstance(model, GramModel):
            forcing = EPS
        elif self.is_whole and problem.loss.is_piecewise:
            forcing = _FINAL_FORCING
        self.descent = descent = model.minimise(
            point.coef,
            point.dual_residual,
            problem.penalty,
            forcing=forcing,
            budget=self.modelling.budget,
        )
        passes = min(descent.cost / problem.design.pass_cost(problem.count) / 2, descent.sweeps)
        return Proposal(goal=descent.coef, cost=outlay + descent.cost, passes=passes)

    def learn(self, state: State, step: Step) -> Lesson:
        problem, (before, after, _, length, gain, _) = state.problem, step
        assert self.descent is not None
        earlier = self.modelling.gain
        self.modelling = self.modelling.after(
            problem,
            self.descent._replace(cost=self.descent.cost + step_cost(problem)),
            gain=float(gain.sum()),
            is_short=length < SHORT_STEP,
            is_smoothed=before.width > 0,
        )
        estimate = column_set.plain_gap(problem, after)
        model = self.modelling.model
        is_exact = self.is_whole and isinstance(model, GramModel) and not model.is_estimate
        # A gap at rounding level leaves half of the digits to one more step, unless it was exact.
        if state.workspace.polishes and not (is_exact and problem.loss.constant_curvature):
            estimate = np.maximum(estimate, gain)
        if self.is_whole:  # where rounding keeps that estimate high, the proof repairs dual values
            margin = _REPAIR_MARGIN if step.idle < _STALLED_STEPS else 1.0
            estimate = np.fmin(estimate, after.fenchel_gap + margin * gain)
        crawls = is_exact and length == 1 and not before.width and gain.sum() > _CRAWL * earlier
        self.crawled = self.crawled + 1 if crawls else 0
        narrowing = narrowing_if_settled(gain[0], after.fenchel_gap[0])
        return Lesson(estimate, narrowing, is_spent=self.crawled >= _MOST_CRAWLED)

    def restarted(self, problem: Problem) -> Self:
        return type(self)(self.preconditioner)

    def following(self, earlier: Self, point: Point, change: float) -> Self:
        """A weaker penalty needs no fewer sweeps, so they need not be tried in vain again."""
        return replace(self, modelling=Modelling(sweeps=earlier.modelling.sweeps))
