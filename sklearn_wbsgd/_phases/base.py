"""What a phase is given and what it gives back."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

from .._preconditioners.base import Preconditioner
from .._preconditioners.block import BlockInverse
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.workspace import Workspace
from .._types import EPS, Floats

#: The relative gap that is first assumed of a warm start.
WARM_GAP = 1e-3


class Solved(NamedTuple):
    """The outcome of a fit within a fit."""

    coef: Floats
    passes: float
    #: Those of each class.
    steps: Floats


class State(NamedTuple):
    """Where a fit is. Gaps are absolute, with one entry for each class or target."""

    problem: Problem
    workspace: Workspace
    #: The best point so far, and an estimate of its gap.
    point: Point
    estimate: Floats
    #: The estimate at which a proof will be tried.
    aim: Floats
    #: How many more passes ``max_iter`` allows.
    passes_left: float
    #: Different in every round, and the same in every run.
    seed: list[int]
    #: Runs the loop on a smaller problem, to a relative gap or for at most so many passes.
    solve: Callable[[Problem, float, float], Solved]
    #: Whether the fit began at the end of one under another penalty.
    is_following: bool = False

    @property
    def decades(self) -> float:
        """How many powers of ten the estimate has to fall."""
        ratios = self.estimate / (self.aim + EPS * self.point.objective + 1e-300)
        return math.log10(max(float(ratios.max()), 2.0))

    @property
    def all_decades(self) -> float:
        """The same for a phase that gains nothing from what the others have done."""
        return self._replace(estimate=self.point.objective).decades


class Result(NamedTuple):
    """The outcome of one round."""

    point: Point
    #: A guess at the gap that the certifier could prove, and what it should prove it with.
    estimate: Floats
    preconditioner: Preconditioner
    #: Without any set-up that later rounds will not repeat.
    cost: float
    #: The rows that steps visited, as a multiple of all, and how many steps each class took.
    passes: float
    steps: Floats | float
    #: The phase with what it has learnt, or None if it has nothing more to give.
    successor: "Phase | None"
    #: The size of the batches that were drawn, if any were.
    batch_size: int = 0
    #: An inverse Hessian at a point nearby, if it can save the proof a matrix.
    inverse: BlockInverse | None = None


class Phase:
    """One way to make progress. The policy knows nothing of it but what it answers here.

    A phase never changes. What a round has learnt goes into its `Result.successor`.
    """

    #: Whether it honours the parameters of the batches.
    draws_batches = False
    #: Whether ``max_iter`` is its budget. It is then never retired, its latest point counts
    #: rather than its best, and the last proof may cost only about what its steps did.
    is_budgeted = False

    @property
    def name(self) -> str:
        """Its name for people, which no other phase of the same fit has."""
        raise NotImplementedError

    def price(self, state: State) -> float:
        """Guess at the cost of reaching the aim. It is infinite if the phase cannot run now."""
        raise NotImplementedError

    def run(self, state: State) -> Result:
        """Run one round."""
        raise NotImplementedError

    def matrix_size(self, problem: Problem) -> float:
        """Return how many numbers it keeps in a matrix for each class."""
        return 0

    def is_last_resort(self, workspace: Workspace) -> bool:
        """Whether it is worth running from the origin, once rounding has stopped the others."""
        return False

    def following(self, earlier: Self, point: Point, change: float) -> Self:
        """Return the phase with what its like has learnt under the last penalty of a path.

        The new penalty has changed the objective at their last point by the share ``change``.
        """
        return self
