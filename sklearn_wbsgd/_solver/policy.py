"""Which phase comes next, judged by cost and gain alone."""

import math
from typing import NamedTuple

import numpy as np

from .._phases.base import Phase, State
from .._phases.catalogue import FAMILIES
from .._problem.problem import Point, Problem
from .._problem.workspace import Workspace
from .._types import Indices

#: A phase's pace is that of so many of its latest rounds.
_PACE_ROUNDS = 3
#: No gain at all counts as a gain of so many decades.
_LEAST_GAIN = 1e-4
#: A pace is not believed if it promises an end for less than this share of what has been spent.
_LEAST_TRUST = 0.5
#: Nor is it believed if it threatens more than all phases have spent. Each decade by which it is
#: worse than that adds this share of what the phase has spent.
_SLOWNESS_WEIGHT = 0.7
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
    #: The cost of each round, and the decades by which it lowered the estimate of the gap.
    rounds: tuple[tuple[float, float], ...] = ()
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

    def take(self, problem: Problem, chosen: Indices) -> "History":
        """Return the history of some of a problem's classes."""
        phase: Phase | None = self.fresh
        if self.fresh.shares_passes:
            phase = self.phase and self.phase.take(problem, chosen)
        share = len(chosen) / problem.count
        rounds = tuple((share * cost, gain) for cost, gain in self.rounds)
        return self._replace(phase=phase, rounds=rounds, promise=share * self.promise)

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


def expected_cost(history: History, state: State, total: float) -> float:
    """Guess what a phase will cost from here on.

    That is its price until it has spent so much, and then what its pace suggests. The pace is
    believed only within limits, set by what the phase has spent and by the ``total`` of all
    phases. So a phase that stalls is left once the work done would have paid for part of the
    next, and one that promises much and never arrives is not kept for ever.
    """
    price = np.inf if history.phase is None else history.phase.price(state)
    if not history.rounds or price == np.inf or not history.fresh.has_pace:
        return price
    spent = sum(cost for cost, _ in history.rounds)
    cost, gain = map(sum, zip(*history.rounds[-_PACE_ROUNDS:], strict=True))
    left = state.decades * cost / max(gain, _LEAST_GAIN)
    least = _LEAST_TRUST * spent
    if spent < history.promise:
        left, least = min(left, history.promise - spent), history.rounds[-1][0]
    if left > total:  # such phases share the time, and the slow get less
        return total + _SLOWNESS_WEIGHT * spent * math.log10(left / total)
    return max(left, least)


def choose(histories: list[History], state: State) -> int | None:
    """Return the place of the phase that should cost least, or None if none can run."""
    total = sum(cost for history in histories for cost, _ in history.rounds)
    wants_batches = state.workspace.settings.asks_for_batches
    best, least, begun = None, np.inf, set()
    for place, history in reversed(list(enumerate(histories))):
        if history.family in begun:  # where a strong preconditioner is slow, a weak one is slower
            continue
        if history.rounds and history.phase is not None:
            begun.add(history.family)
        cost = expected_cost(history, state, total)
        if wants_batches and not history.fresh.draws_batches:
            cost = _HANDICAP * cost if total else np.inf
        if cost < least:
            best, least = place, cost
        if least < _NEGLIGIBLE_COST and not wants_batches:
            break
    return best
