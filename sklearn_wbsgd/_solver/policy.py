"""Which phase comes next, judged by costs alone."""

from typing import NamedTuple

import numpy as np

from .._phases.base import Phase, State
from .._phases.catalogue import FAMILIES
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.workspace import Workspace

#: A phase may cost this many times its first price before what it spends counts against it.
_GRACE = 3
#: Where batches were asked for, another phase must be this many times cheaper.
_HANDICAP = 4
#: A phase that costs less than this is taken without pricing the others.
_NEGLIGIBLE_COST = 5e6


class History(NamedTuple):
    """A phase, and how it has done in one fit."""

    #: The number of its family.
    family: int
    #: The phase before its first round.
    fresh: Phase
    #: The phase as it is now, or None once it is spent.
    phase: Phase | None
    #: What its rounds and its failed proofs have cost.
    spent: float = 0.0
    passes: float = 0.0
    #: Its estimates must be within this share of the allowed gap before a proof is tried.
    aim_share: float = 1.0
    #: Its price when it was first chosen.
    promise: float = 0.0
    #: The lowest that the greatest estimate has been after one of its rounds.
    lowest: float = np.inf
    #: For how many of its rounds in a row the fit has stood still.
    stalled: int = 0

    def restarted(self) -> "History":
        return History(self.family, fresh=self.fresh, phase=self.fresh)

    def following(self, earlier: list["History"], point: Point, change: float) -> "History":
        """Return the history with its phase `Phase.following` that of its family in another fit."""
        for other in earlier:
            if other.family == self.family and self.phase and other.phase:
                return self._replace(phase=self.phase.following(other.phase, point, change))
        return self


def candidates(workspace: Workspace, problem: Problem) -> list[History]:
    """Return a blank history for every phase that applies."""
    return [
        History(family=number, fresh=phase, phase=phase)
        for number, phases_of in enumerate(FAMILIES[workspace.settings.solver])
        for phase in phases_of(workspace, problem)
    ]


def expected_cost(history: History, state: State) -> float:
    """Return a phase's price, and what it has overspent.

    So a phase that stalls is left once the work done would have paid for the next.
    """
    if history.phase is None:
        return np.inf
    return history.phase.price(state) + max(history.spent - _GRACE * history.promise, 0.0)


def choose(histories: list[History], state: State) -> int | None:
    """Return the place of the phase that should cost least, or None if none can run."""
    has_begun = any(history.spent for history in histories)
    wants_batches = state.workspace.settings.asks_for_batches
    best, least, begun = None, (True, np.inf), set()
    for place, history in reversed(list(enumerate(histories))):
        if history.family in begun:  # where a strong preconditioner is slow, a weak one is slower
            continue
        if history.spent and history.phase is not None:
            begun.add(history.family)
        cost = expected_cost(history, state)
        if wants_batches and not history.fresh.draws_batches:
            cost = _HANDICAP * cost if has_begun else np.inf
        # A phase that has made more passes than are left gives way to any other.
        if cost < np.inf and (rank := (history.passes > state.passes_left, cost)) < least:
            best, least = place, rank
        if least < (False, _NEGLIGIBLE_COST) and not wants_batches:
            break
    return best
