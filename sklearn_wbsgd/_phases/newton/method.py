"""Newton's method, on all rows as one batch.

A step has four parts:

1. A `Direction` minimises the penalty plus a quadratic model of the loss.
2. The `line_search` goes some way towards that goal.
3. The damping of the model rises if that way was short, and falls if it was long.
4. A kink of the loss, which was smoothed so that it has a model at all, is sharpened.
"""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._costs import ROUND_COST
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._problem.workspace import Workspace
from ..._types import EPS, Floats
from ..base import Phase, Result, State
from .direction import Direction, Step, step_cost
from .line_search import LONG_STEP, SHORT_STEP, line_search
from .smoothing import Smoothing, foreseen

#: The damping after a first short step, and at the start on a smoothed loss.
_FIRST_DAMPING = 1e-3
#: The factor by which it changes after a short or a long step.
_DAMPING_FACTOR = 10
#: This much of it keeps the model solvable where few rows are curved.
LEAST_DAMPING = 1e-14
#: A round goes on until it has cost this many times its own overhead.
_ROUND_LENGTH = 6
#: A smoothed loss leads uphill at first. A round takes up to so many steps to make up for that.
_UPHILL_STEPS = 8
#: A step is idle if it gains less than this share of the objective, and does not halve
#: the estimate.
_IDLE_GAIN = 1e-11
#: The phase is spent after so many idle steps in a row.
_MOST_IDLE = 8


def _next_damping(damping: float, length: float) -> float:
    """Return more damping after a short step, and less after a long one."""
    if length < SHORT_STEP:
        return min(max(_DAMPING_FACTOR * damping, _FIRST_DAMPING), 1.0)
    return max(damping / _DAMPING_FACTOR, LEAST_DAMPING) if length > LONG_STEP else damping


@dataclass
class _Iterate:
    """What one step hands to the next. A round works on its own copy."""

    point: Point
    damping: float
    smoothing: Smoothing
    #: The least total objective that the fit had when the last round ended.
    seen: float = 0.0
    #: The least estimate of the gap so far.
    lowest: float = np.inf
    #: How many steps in a row have been idle.
    idle: int = 0


@dataclass
class _Work:
    """What a round has done so far."""

    cost: float = 0.0
    passes: float = 0.0
    steps: int = 0
    inner_iterations: int = 0


@dataclass(frozen=True)
class Newton(Phase):
    direction: Direction
    last: _Iterate | None = None

    @property
    def name(self) -> str:
        return f"newton, {self.direction.name}"

    def matrix_size(self, problem: Problem) -> float:
        return 0 if problem.loss.constant_curvature else self.direction.preconditioner.size

    def is_last_resort(self, workspace: Workspace) -> bool:
        return self.direction.preconditioner is workspace.full

    def price(self, state: State) -> float:
        return self.direction.price(state)

    def run(self, state: State) -> Result:
        problem, work = state.problem, _Work()
        iterate, direction = self._resumed(state, work)
        best = state.point.objective.sum()
        while work.steps == 0 or state.passes_left - work.passes >= 2:
            left = state._replace(passes_left=state.passes_left - work.passes)
            estimate = _step(left, iterate, direction, work)
            point = iterate.point
            has_arrived = (np.minimum(estimate, point.objective) <= state.aim).all()
            if has_arrived or iterate.idle >= _MOST_IDLE or problem.is_separated(point):
                break
            lags = point.objective.sum() > best and work.steps < _UPHILL_STEPS
            if not (lags or work.cost <= _ROUND_LENGTH * ROUND_COST):
                break
        iterate.seen = min(point.objective.sum(), best) * (1 - 4 * EPS)
        return Result(
            point=point,
            estimate=estimate,
            preconditioner=direction.prover,
            cost=work.cost,
            passes=work.passes,
            steps=work.steps + work.inner_iterations,
            successor=Newton(direction, iterate) if iterate.idle < _MOST_IDLE else None,
            inverse=direction.proving_inverse,
        )

    def following(self, earlier: Self, point: Point, change: float) -> Self:
        return replace(self, direction=self.direction.following(earlier.direction, point, change))

    def _resumed(self, state: State, work: _Work) -> tuple[_Iterate, Direction]:
        """Carry on from the last round, unless another phase has found a better point."""
        problem, point, last, direction = state.problem, state.point, self.last, self.direction
        if last is not None:
            is_level = (last.point.objective <= point.objective + last.point.fenchel_gap).all()
            if is_level or point.objective.sum() >= last.seen:
                return copy.copy(last), copy.copy(direction)
            direction = direction.restarted(problem)
        smoothing = Smoothing.at_start(state, earlier=last.smoothing if last else None)
        has_slopes = not (point.fenchel_gap.any() or point.width or smoothing.width)
        if direction.needs_gradient and not has_slopes:
            point = problem.revisited(point, width=smoothing.width)
            work.cost += problem.design.pass_cost(problem.count)
        damping = _FIRST_DAMPING if smoothing.width else LEAST_DAMPING
        return _Iterate(point, damping, smoothing), copy.copy(direction)


def _step(state: State, iterate: _Iterate, direction: Direction, work: _Work) -> Floats:
    """Take one step, and return the estimate of the gap after it."""
    problem, before = state.problem, iterate.point
    smoothing = iterate.smoothing.widened(problem, before)
    modelled = before
    if smoothing.width != before.width:
        before, iterate.idle = problem.revisited(before, width=smoothing.width), 0
        is_narrower = smoothing.width < modelled.width
        modelled = foreseen(problem, modelled, smoothing.width) if is_narrower else before
        work.cost += 2 * problem.design.pass_cost(problem.count)

    proposal = direction.propose(state, modelled, iterate.damping)
    if proposal.end is None:
        after, length = line_search(
            problem, before, problem.feasible(proposal.goal), proposal.strictness
        )
    else:
        after, length = proposal.end, 1.0
    rise = problem.shared(problem.penalty.rise(before.coef, proposal.goal))
    gain = np.abs(problem.dots(modelled.dual_residual, proposal.goal - before.coef) - rise)
    step = Step(
        before=before, after=after, proposal=proposal, length=length, gain=gain, idle=iterate.idle
    )
    estimate, narrowing, is_spent = direction.learn(state, step)
    if modelled is before:  # a foreseen step says nothing of the model at this point
        iterate.damping = _next_damping(iterate.damping, length)
    iterate.point = after
    iterate.smoothing = smoothing.narrowed(state, after, narrowing)

    falls = after.objective.sum() < before.objective.sum() * (1 - _IDLE_GAIN)
    iterate.idle = 0 if falls or 2 * estimate.max() < iterate.lowest else iterate.idle + 1
    iterate.idle = max(iterate.idle, _MOST_IDLE * is_spent)
    iterate.lowest = min(iterate.lowest, float(estimate.max()))
    work.cost += proposal.cost + step_cost(problem)
    work.passes += proposal.passes + 1
    work.steps += 1
    work.inner_iterations += proposal.iterations
    return estimate
