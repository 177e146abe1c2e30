"""Newton's direction under a penalty with kinks, by coordinate descent on a working set.

The goal minimises the penalty itself plus a quadratic model of the loss, so its zeros are exact.
That model is a matrix or the columns themselves, whichever costs less.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._costs import ROUND_COST
from ..._preconditioners.base import Preconditioner
from ..._preconditioners.root import needs_root
from ..._problem import column_set
from ..._problem.problem import Point, Problem
from ..._problem.workspace import Workspace
from ..._types import EPS, Floats
from ..base import Phase, State
from .direction import USUAL_STEPS, Direction, Lesson, Proposal, Step, step_cost
from .gram_descent import Descent, GramModel
from .line_search import SHORT_STEP
from .method import Newton
from .modelling import Modelling
from .smoothing import narrowing_if_settled

#: The steps that a kink of the loss is expected to add.
_KINKED_STEPS = 60
#: Several targets share a matrix of all columns if it costs so many passes for each.
_SHARED_PASSES = 10
#: A model is minimised to this share of its energy.
_FORCING = 1e-3
#: The same for a model that may be the loss itself, and has to be swept over columns.
_FINAL_FORCING = 1e-6
#: Once a step gains this many times less than the aim, a proof may repair its dual values.
_REPAIR_MARGIN = 1e8
#: There is no such margin once so many steps in a row have been idle.
_STALLED_STEPS = 4


def phases(workspace: Workspace, problem: Problem) -> list[Phase]:
    if not problem.penalty.has_kinks:
        return []
    shares_passes = problem.loss.is_joint or _share_a_matrix(workspace, problem)
    return [Newton(Proximal(workspace.diagonal, shares_passes))]


def _share_a_matrix(workspace: Workspace, problem: Problem) -> bool:
    """Whether one matrix of all columns serves several targets, and is worth its cost to them."""
    if not problem.loss.constant_curvature or workspace.full is None or workspace.n_classes == 1:
        return False
    each = _SHARED_PASSES * problem.design.pass_cost() + ROUND_COST
    return workspace.full.setup_cost < workspace.n_classes * each


@dataclass
class Proximal(Direction):
    #: What a proof falls back on.
    preconditioner: Preconditioner
    shares_passes: bool
    modelling: Modelling = field(default_factory=Modelling)
    #: The descent of the present step, and whether it could move all that wanted to.
    descent: Descent | None = None
    is_whole: bool = False
    name = "proximal"

    def price(self, state: State) -> float:
        problem = state.problem
        steps = 2 if problem.loss.constant_curvature else USUAL_STEPS
        steps += _KINKED_STEPS * problem.has_kink
        return 2 * steps * step_cost(problem)  # a model costs about as much as the rest of a step

    def propose(self, state: State, point: Point, damping: Floats) -> Proposal:
        problem, pressure, outlay = state.problem, column_set.pressures(state.problem, point), 0.0
        if self.shares_passes and not problem.loss.is_joint:
            pressure = np.where(pressure > -np.inf, np.inf, pressure).max(axis=0, keepdims=True)
        model = self.modelling.model
        if model is None or self.modelling.is_stale or (pressure[~model.chosen] > 0).any():
            self.modelling = self.modelling.rebuilt(state, point, pressure, damping)
            model, outlay = self.modelling.model, self.modelling.outlay
        assert model is not None

        self.is_whole, forcing = not (pressure[~model.chosen] > 0).any(), _FORCING
        if needs_root(problem.design, model.chosen):
            forcing = 0.0  # a small violation can belong to a coefficient far from its optimum
        elif self.is_whole and isinstance(model, GramModel):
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
        self.modelling = self.modelling.after(
            problem,
            self.descent._replace(cost=self.descent.cost + step_cost(problem)),
            gain=float(gain.sum()),
            is_short=bool((length < SHORT_STEP).any()),
            is_smoothed=bool(before.width.any()),
        )
        estimate = column_set.plain_gap(problem, after)
        model = self.modelling.model
        is_exact = self.is_whole and isinstance(model, GramModel) and not model.is_estimate
        # A gap at rounding level leaves half of the digits to one more step, unless it was exact.
        if state.polishes and not (is_exact and problem.loss.constant_curvature):
            estimate = np.maximum(estimate, gain)
        if self.is_whole:  # where rounding keeps that estimate high, the proof repairs dual values
            margin = _REPAIR_MARGIN if step.idle < _STALLED_STEPS else 1.0
            estimate = np.fmin(estimate, after.fenchel_gap + margin * gain)
        return Lesson(estimate, np.array(list(map(narrowing_if_settled, gain, after.fenchel_gap))))

    def restarted(self, problem: Problem) -> Self:
        return type(self)(self.preconditioner, self.shares_passes)

    def following(self, earlier: Self, point: Point, change: float) -> Self:
        """A weaker penalty needs no fewer sweeps, so they need not be tried in vain again."""
        return replace(self, modelling=Modelling(sweeps=earlier.modelling.sweeps))
