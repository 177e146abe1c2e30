"""Which phase comes next, judged by cost and gain alone."""

import math
from typing import NamedTuple

import numpy as np

from .._phases.base import Phase, State
from .._phases.batches.primal_dual import WeightedBatches
from .._phases.batches.sgd import Sgd
from .._phases.batches.variance_reduced import ProximalBatches
from .._phases.interior.kink_rows import KinkRows
from .._phases.interior.method import InteriorPoint
from .._phases.interior.penalty_rows import PenaltyRows
from .._phases.interior.softmax_barrier import SoftmaxBarrier
from .._phases.newton.method import Newton
from .._phases.newton.proximal_newton import ProximalNewton, shares_passes
from .._phases.newton.quasi_newton import QuasiNewton
from .._phases.newton.small_newton import SmallNewton
from .._phases.newton.small_softmax import SmallSoftmax
from .._phases.subsample import Subsample, is_worth_sampling
from .._preconditioners.root import Root
from .._problem.problem import Point, Problem
from .._problem.workspace import Workspace
from .._tuning import TUNING
from .._types import Indices


class History(NamedTuple):
    """A phase and its history in one fit."""

    #: The phase before its first round, and as it is now, which is None once it is spent.
    fresh: Phase
    phase: Phase | None
    #: The cost of each round, and the decades by which it lowered the estimate of the gap.
    rounds: tuple[tuple[float, float], ...] = ()
    #: Its estimates must be this share of the allowed gap before a proof is tried.
    caution: float = 1.0
    #: Its price when it was first chosen.
    promise: float = 0.0
    #: The lowest that the greatest estimate has been after one of its rounds.
    lowest: float = np.inf
    #: For how many of its rounds in a row the fit has stood still.
    stalled: int = 0

    def take(self, problem: Problem, chosen: Indices, share: float) -> "History":
        """Return the history of some classes, which are a ``share`` of the problem's."""
        phase = self.phase
        if isinstance(phase, Newton | ProximalNewton | QuasiNewton):
            phase = phase.take(problem, chosen)
        if not self.fresh.shares_passes:
            phase = self.fresh
        rounds = tuple((share * cost, gain) for cost, gain in self.rounds)
        return self._replace(phase=phase, rounds=rounds, promise=share * self.promise)

    def following(self, earlier: list["History"], point: Point) -> "History":
        """Return the history with what its like has built in a fit that ended close to a point."""
        for other in earlier:
            if isinstance(self.phase, QuasiNewton) and isinstance(other.phase, QuasiNewton):
                return self._replace(phase=self.phase.following(other.phase, point))
        return self


def candidates(workspace: Workspace, problem: Problem) -> list[Phase]:
    """Return every phase that could pay, with its preconditioners from weak to strong."""
    settings = workspace.settings
    if settings.solver == "sgd":
        return [Sgd(workspace)]
    phases = (_on_some_columns if problem.is_selective else _on_all_columns)(workspace, problem)
    if is_worth_sampling(problem) and not settings.asks_for_batches:
        phases.append(Subsample(workspace.diagonal))
    return phases


def _on_some_columns(workspace: Workspace, problem: Problem) -> list[Phase]:
    phases: list[Phase] = []
    if workspace.settings.asks_for_batches:
        phases.append(ProximalBatches(workspace.diagonal, problem.loss.is_joint))
    phases.append(ProximalNewton(shares_passes(workspace, problem)))
    if problem.loss.is_piecewise:
        phases.append(PenaltyRows())
    return phases


def _on_all_columns(workspace: Workspace, problem: Problem) -> list[Phase]:
    settings, blocks, loss = workspace.settings, workspace.blocks, problem.loss
    partial = [block for block in blocks if not block.is_complete]
    complete = [block for block in blocks if block.is_complete]
    if problem.has_kink and complete and not settings.asks_for_batches:
        partial = [block for block in partial if block.can_prove]
    phases: list[Phase] = []
    if loss.is_joint:
        phases += [ProximalBatches((complete or partial)[0], True)] * settings.asks_for_batches
    elif settings.asks_for_batches or problem.has_kink:
        phases += [WeightedBatches(block) for block in partial[:2][-1:] + complete[:1]]
    ascends = loss.is_piecewise and not loss.constant_curvature
    ascends |= settings.asks_for_batches and not loss.is_joint
    if ascends and workspace.penalty > 0 and settings.precondition == "auto":
        phases += [WeightedBatches(block, ascends=True) for block in partial[1:] or partial]
    preconditioners = [*partial, *complete] if loss.smoothing else [*complete]
    # An exact Hessian beats its estimate only if it is built once, or if nothing else is exact.
    if (loss.is_piecewise and not loss.constant_curvature) or loss.is_joint:
        preconditioners = [
            preconditioner
            for preconditioner in preconditioners
            if preconditioner not in complete[1:]
        ]
    phases += map(Newton, preconditioners + workspace.preconditioners[len(blocks) :])
    if not loss.is_piecewise:
        phases += map(Newton, workspace.joint_blocks if complete else [])
        phases += map(QuasiNewton, complete[:1])
    if complete and problem.is_penalised and workspace.joint_blocks:
        root = Root(problem.design, workspace.penalty, workspace.step, workspace.n_classes)
        phases.append(SoftmaxBarrier(workspace.joint_blocks[-1], root))
    if loss.is_piecewise and not loss.constant_curvature:
        exact = [
            preconditioner
            for preconditioner in workspace.exact
            if preconditioner in workspace.preconditioners
        ]
        phases += map(InteriorPoint, exact)
        phases += [KinkRows(workspace.complete)] if workspace.complete else []
    if workspace.full and workspace.full in blocks and not problem.design.rows.latency:
        if not loss.is_joint:
            phases.append(SmallNewton(workspace.full))
        else:
            phases += map(SmallSoftmax, workspace.joint_blocks[-1:])
    return phases


def expected_cost(history: History, state: State, total: float) -> float:
    """Guess what a phase will cost from here on.

    That is its price until it has spent so much, and then what its pace suggests. The pace is
    believed only within limits, set by what the phase has spent and by the ``total`` of all
    phases. So a phase that stalls is left once the work done would have paid for part of the
    next, and one that promises much and never arrives is not kept for ever.
    """
    price = np.inf if history.phase is None else history.phase.price(state)
    # Each attempt at the kink either ends the fit or gains nothing, so it has no pace.
    if not history.rounds or price == np.inf or isinstance(history.phase, KinkRows):
        return price
    spent = sum(cost for cost, _ in history.rounds)
    cost, gain = map(sum, zip(*history.rounds[-TUNING.pace_rounds :], strict=True))
    left = state.decades * cost / max(gain, TUNING.least_gain)
    if spent < history.promise:
        left = min(left, history.promise - spent)
    if left > (most := TUNING.most_trust * total):  # such phases share the time, the slow less
        return most + TUNING.slowness_weight * spent * math.log10(left / most)
    return max(
        left, history.rounds[-1][0] if spent < history.promise else TUNING.least_trust * spent
    )


def choose(histories: list[History], state: State) -> int | None:
    """Return the place of the phase that should cost least, or None if none can run."""
    total = sum(cost for history in histories for cost, _ in history.rounds)
    asked = state.workspace.settings.asks_for_batches
    handicap = (TUNING.handicap if total else np.inf) if asked else 1.0
    best, least, begun = None, np.inf, set()
    for place, history in reversed(list(enumerate(histories))):
        method = history.fresh.name.partition(",")[0]
        if method in begun:  # where a strong preconditioner is slow, a weak one is slower
            continue
        if history.rounds and history.phase is not None:
            begun.add(method)
        cost = expected_cost(history, state, total) * (history.fresh.draws_batches or handicap)
        if cost < least:
            best, least = place, cost
        if least < TUNING.negligible_cost and not asked:
            break
    return best
