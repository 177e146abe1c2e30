"""Mehrotra's predictor-corrector method for the softmax.

On rows of very different sizes, the loss's tails are walls along which Newton's steps creep. A
barrier keeps clear of them. With probabilities p, scores s and multipliers u, this solves

    Aᵀ S (labels - p) = ∇penalty(w)
    s - log p + u is the same in all classes of a row,   each u ≥ 0 and zero unless p is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg.inverse import Inverse
from ..._losses import softmax
from ..._preconditioners.base import Curvature, Preconditioner
from ..._problem.curvature import inverse_of, variances
from ..._problem.problem import Point, Problem, RowValues
from ..._rows.base import Chunk, PerChunk
from ..._tuning import TUNING
from ..._types import Floats
from ..base import Result, State


class _Barrier(NamedTuple):
    """A chunk's probabilities and multipliers, or a move of them."""

    chances: Floats
    multiplier: Floats

    @property
    def mobility(self) -> Floats:
        return self.chances / (1 + self.multiplier)


@dataclass(frozen=True)
class SoftmaxBarrier:
    #: The whole Hessian, and what takes its place while that is too ill-conditioned to factorise.
    preconditioner: Preconditioner
    fallback: Preconditioner
    name, shares_passes, draws_batches = "interior point, joint", True, False

    def price(self, state: State) -> float:
        if state.passes_left < TUNING.joint_barrier_steps:
            return np.inf
        return TUNING.joint_barrier_steps * _step_cost(state.problem, self.preconditioner)

    def run(self, state: State) -> Result:
        problem, rows = state.problem, state.problem.design.rows
        share = TUNING.barrier_margin * float(state.aim[0] / state.point.objective[0])
        point = best = problem.origin()
        barrier, least = rows.keep(_start, problem.targets), np.inf
        steps, idle, cost = 0, 0, 0.0
        while steps < min(state.passes_left, TUNING.most_barrier_steps):
            preconditioner, inverse = self._inverse(problem, barrier)
            point, barrier, estimate = _step(problem, point, barrier, inverse, share)
            steps, cost = steps + 1, cost + _step_cost(problem, preconditioner)
            gains = estimate < TUNING.barrier_gain * least
            gains |= point.objective[0] < best.objective[0] - state.aim[0]
            idle, least = 0 if gains else idle + 1, min(least, estimate)
            best = point if point.objective[0] < best.objective[0] else best
            if not estimate > 2 * share * point.objective.sum() or idle > TUNING.barrier_patience:
                break
        estimates = np.fmin(estimate / problem.count, best.objective)
        return Result(
            point=best,
            estimate=estimates,
            preconditioner=preconditioner,
            cost=cost,
            passes=steps,
            steps=steps * problem.count,
            successor=None,
        )

    def _inverse(self, problem: Problem, barrier: PerChunk) -> tuple[Preconditioner, Inverse]:
        rows, counts = problem.design.rows, np.full(problem.count, float(problem.design.n_rows))
        mobility = rows.defer(_mobility, barrier)
        curvature = Curvature(rows.defer(variances, mobility), counts, 0 * counts, mobility)
        if (inverse := inverse_of(problem, self.preconditioner, curvature)).is_exact:
            return self.preconditioner, inverse
        return self.fallback, inverse_of(problem, self.fallback, curvature)


def _step_cost(problem: Problem, preconditioner: Preconditioner) -> float:
    design = problem.design
    each = preconditioner.build_cost(design.n_rows) + TUNING.barrier_arithmetic * design.n_rows
    passes = 6 * design.pass_cost(problem.count) + TUNING.barrier_tasks * design.task_cost
    return problem.count * (each + 2 * preconditioner.solve_cost) + passes


def _step(
    problem: Problem, point: Point, barrier: PerChunk, inverse: Inverse, share: float
) -> tuple[Point, PerChunk, float]:
    """Return also an estimate of the gap. The barrier stays above a ``share`` of the objective."""
    design, rows = problem.design, problem.design.rows
    _, guess, length, _ = _direction(problem, point, barrier, inverse, None, 0.0)
    total, after = rows.total(_complementarity, barrier, guess, length=length)
    centre = max((after / total) ** 3 * total, share * float(point.objective.sum()))
    centre /= design.mass * problem.count
    step, move, length, energy = _direction(problem, point, barrier, inverse, guess, centre)
    barrier = rows.keep(_advance, barrier, move, length=length)
    return problem.evaluate(point.coef + length * step), barrier, total + energy


def _direction(
    problem: Problem,
    point: Point,
    barrier: PerChunk,
    inverse: Inverse,
    guess: PerChunk,
    centre: float,
) -> tuple[Floats, PerChunk, float, float]:
    """Return a step, the rows' move, the length that keeps them inside, and the step's energy."""
    rows, states = problem.design.rows, (problem.targets, point.values, barrier, guess)
    pushes, image = rows.update(_linearise, *states, centre=centre)
    right = problem.dual_residual(point.coef, image)
    step = inverse.solve(right)
    move, worst = rows.update(_move, barrier, pushes, step=step)
    length = min(1.0, TUNING.to_boundary / max(*worst, 1e-300))
    return step, move, length, abs(float(np.vdot(right, step)))


def _start(_: Chunk, target: Floats) -> _Barrier:
    return _Barrier(
        *(np.full(target.shape, each) for each in (1 / len(target), TUNING.first_barrier))
    )


def _mobility(_: Chunk, rows: _Barrier) -> Floats:
    return rows.mobility


def _linearise(
    chunk: Chunk,
    target: Floats,
    values: RowValues,
    rows: _Barrier,
    guess: _Barrier | None,
    *,
    centre: float,
) -> tuple[tuple[Floats, Floats], Floats]:
    """Return the residual of the second equation with the multipliers that are aimed at."""
    wanted = (centre - (0.0 if guess is None else guess.chances * guess.multiplier)) / rows.chances
    push = target - values.residual - np.log(rows.chances) + wanted
    dual = softmax.duals(target, rows.chances) - softmax.curved(rows.mobility, push)
    return (push, wanted), chunk.table.transposed_times(dual * chunk.weight)


def _move(
    chunk: Chunk, rows: _Barrier, pushes: tuple[Floats, Floats], *, step: Floats
) -> tuple[_Barrier, list[float]]:
    """Return also the greatest share of a probability or multiplier that the move uses up."""
    (push, wanted), counts = pushes, chunk.weight > 0
    chances = counts * softmax.curved(rows.mobility, push + chunk.table.times(step))
    multiplier = counts * (wanted - rows.multiplier * (1 + chances / rows.chances))
    worst = -min((chances / rows.chances).min(), (multiplier / rows.multiplier).min())
    return _Barrier(chances, multiplier), [float(worst)]


def _advance(_: Chunk, rows: _Barrier, move: _Barrier, *, length: float) -> _Barrier:
    return _Barrier(*(now + length * change for now, change in zip(rows, move, strict=True)))


def _complementarity(chunk: Chunk, rows: _Barrier, move: _Barrier, *, length: float) -> Floats:
    """Return it before and after a move."""
    both = rows, _advance(chunk, rows, move, length=length)
    return np.array([(each.chances * each.multiplier).sum(axis=0) @ chunk.weight for each in both])
