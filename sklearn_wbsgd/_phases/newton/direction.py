"""What a way to find Newton's direction must offer."""

from typing import NamedTuple, Self

from ..._costs import CALL_COST
from ..._linalg.inverse import Inverse
from ..._preconditioners.base import Preconditioner
from ..._preconditioners.block import BlockInverse
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._types import Floats
from ..base import State

#: The expected steps on a smooth loss.
USUAL_STEPS = 6
#: The passes of a step, apart from finding its direction.
_STEP_PASSES = 2
#: The other tasks of such a step.
_STEP_TASKS = 8


class Proposal(NamedTuple):
    """The minimum of a quadratic model of the loss, plus the penalty."""

    goal: Floats
    #: What finding it cost.
    cost: float
    #: The passes over the rows that this took, and how many inner iterations.
    passes: float = 0.0
    iterations: int = 0
    #: How exact the step's length must be, as `line_search` takes it.
    strictness: float = 1.0
    #: The point at the goal, if the model is the objective itself. No line search is then needed.
    end: Point | None = None


class Step(NamedTuple):
    """A step that has been taken."""

    before: Point
    after: Point
    proposal: Proposal
    #: The share of the way to the goal.
    length: float
    #: The slope of the objective towards the goal, which is twice what the model promised.
    gain: Floats
    #: How many steps before it have in a row lowered neither the objective nor the estimate.
    idle: int


class Lesson(NamedTuple):
    """What a step has shown."""

    #: An estimate of the gap of each class after it.
    estimate: Floats
    #: By what factor a smoothed loss may now be narrowed. At 1 it stays as it is.
    narrowing: float = 1.0
    #: Whether further steps in this direction are useless.
    is_spent: bool = False


class Direction:
    """Proposes steps, and learns from them. Each round of Newton's method works on its own copy."""

    preconditioner: Preconditioner
    #: Whether its next step needs the gradient at the point.
    needs_gradient = True

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def prover(self) -> Preconditioner:
        """What should prove its last step."""
        return self.preconditioner

    @property
    def proving_inverse(self) -> BlockInverse | None:
        """An inverse Hessian at a point nearby, if a proof can take a step with it as it is."""
        return None

    def price(self, state: State) -> float:
        """Guess at the cost of reaching the aim with this direction."""
        raise NotImplementedError

    def propose(self, state: State, point: Point, damping: float) -> Proposal:
        """Return where to go from a point. Attributes may be replaced, but not changed in place."""
        raise NotImplementedError

    def learn(self, state: State, step: Step) -> Lesson:
        """Take note of a step."""
        raise NotImplementedError

    def restarted(self, problem: Problem) -> Self:
        """Return the direction without what holds only for its last point."""
        raise NotImplementedError

    def following(self, earlier: Self, point: Point, change: float) -> Self:
        """Return the direction with what still serves, as `Phase.following` describes."""
        return self


def step_cost(problem: Problem) -> float:
    """Return the cost of a step, apart from finding its direction."""
    design, passes = problem.design, _STEP_PASSES * problem.design.pass_cost(problem.count)
    if problem.loss.constant_curvature and not problem.penalty.has_kinks:  # there is no search
        return passes
    return passes + _STEP_TASKS * CALL_COST + design.rows.latency


def estimate_by_decrement(problem: Problem, inverse: Inverse, step: Step) -> Floats:
    """Estimate the gap after a step from Newton's decrement, with that step's inverse."""
    point = step.after
    is_far = (2 * point.objective < step.before.objective).all()
    if is_far and not problem.loss.constant_curvature:  # the inverse says nothing of this point
        return point.objective
    energy = inverse.estimate(point.dual_residual, inverse.solve(point.dual_residual))
    # Along a tail the curvature falls, so the gap can be twice that of a quadratic.
    return point.fenchel_gap + (energy / 2 if problem.loss.is_piecewise else energy)
