"""Newton's method on the softmax loss in one compiled call, for very small tables.

As in `small_newton`, its result is only a proposal for the certifier.
"""

from dataclasses import dataclass

import numpy as np

from ..._losses.softmax import normalise
from ..._preconditioners.base import Preconditioner
from ..._rows.base import Chunk
from ..._rows.primitives import Storage, add_outer, axpy, dot
from ..._runtime.compile import device, kernel
from ..._tuning import TUNING
from ..._types import Floats, Indices
from ..base import Result, State
from .small_newton import solve_by_cholesky


@dataclass(frozen=True)
class SmallSoftmax:
    #: What repairs the dual values, if the proof needs that.
    preconditioner: Preconditioner
    name, shares_passes, draws_batches = "small newton", True, False

    def _step_cost(self, state: State) -> float:
        design, count = state.problem.design, state.problem.count
        row = count * (4 * design.row_cost + 3 * TUNING.small_arithmetic)
        row += count * (count - 1) / 2 * design.row_cost**2
        return design.n_rows * row + (count * design.n_columns) ** 3 / 2

    def price(self, state: State) -> float:
        cost = TUNING.smooth_steps * self._step_cost(state)
        possible = state.passes_left >= 2 * TUNING.smooth_steps and cost < TUNING.longest_call
        return cost + TUNING.round_cost if possible else np.inf

    def run(self, state: State) -> Result:
        problem, design, coef = (
            state.problem,
            state.problem.design,
            state.point.coef.copy(),
        )
        aim = TUNING.small_share * state.aim[0] / state.point.objective[0] / TUNING.plain_proof
        shares = max(aim, TUNING.small_aim), TUNING.small_damping, TUNING.level_slope
        order = problem.penalty.curvature, design.fit_intercept, problem.separated * len(coef)
        most = int(min(state.passes_left, TUNING.most_smooth_steps)), TUNING.most_trials

        def solve(chunk: Chunk, targets: Floats) -> tuple[int, float]:
            (count, width), labels = coef.shape, targets.argmax(axis=0)
            work = (
                np.empty((3, len(labels), count)),
                np.empty((2, count, width)),
                np.empty((count, count, width, width)),
                np.empty((coef.size,) * 2),
            )
            return _minimise(
                chunk.table.rows, labels, chunk.weight, order, shares, most, coef, work
            )

        steps, decrement = design.rows.total(solve, problem.targets)
        found = problem.evaluate(state.workspace.determined(coef))
        estimate = np.full(len(coef), decrement / len(coef))
        return Result(
            point=found,
            estimate=estimate,
            preconditioner=self.preconditioner,
            cost=steps * self._step_cost(state),
            passes=max(steps, 1),
            steps=steps * len(coef),
            successor=None,
        )


@device
def _loss(labels: Indices, weight: Floats, lines: Floats, length: float) -> float:
    """``lines`` holds the scores and their change, and gets the probabilities at some length."""
    scores, change, chances, total = lines[0], lines[1], lines[2], 0.0
    for i in range(len(labels)):
        for k in range(chances.shape[1]):
            chances[i, k] = scores[i, k] + length * change[i, k]
        own = chances[i, labels[i]]
        top, loss = normalise(chances[i])
        apart = scores[i, top] + length * change[i, top] - own
        total += weight[i] * (loss + apart * (top != labels[i]))
    return total


@device
def _assemble(
    pairs: Floats, penalty: float, fit_intercept: bool, damping: float, out: Floats
) -> None:
    """Write the lower triangle of the Hessian, from the Gram matrix of each pair of classes."""
    count, width = pairs.shape[1:3]
    for k in range(count):
        for j in range(width):
            row = out[k * width + j]
            for m in range(len(row)):
                row[m] = 0.0
            for other in range(count):
                for m in range(width if other != k else 0):
                    value = pairs[max(k, other), min(k, other), max(j, m), min(j, m)]
                    row[other * width + m] = -value
                    row[k * width + m] += value
            own = (1.0 + damping) * row[k * width + j]
            is_free = fit_intercept and k > 0  # one intercept is redundant
            row[k * width + j] = own + penalty if j < width - 1 else own * is_free


@kernel
def _minimise(
    rows: Storage,
    labels: Indices,
    weight: Floats,
    order: tuple[float, bool, float],
    shares: tuple[float, float, float],
    most: tuple[int, int],
    coef: Floats,
    work: tuple[Floats, Floats, Floats, Floats],
) -> tuple[int, float]:
    """Move the coefficients. Return the steps taken, and the last of Newton's decrements."""
    (penalty, fit_intercept, separated), (aim, damping, enough) = order, shares
    (lines, columns, pairs, hessian), (count, width) = work, coef.shape
    gradient, step, chances, decrement = columns[0], columns[1], lines[2], np.inf
    for steps in range(most[0]):
        for i in range(len(labels)):
            for k in range(count):
                lines[0, i, k], lines[1, i, k] = dot(rows, i, coef[k]) + coef[k, -1], 0.0
        loss, square = _loss(labels, weight, lines, 0.0), 0.0
        pairs.fill(0.0)
        for k in range(count):
            for j in range(width):
                gradient[k, j] = -penalty * (j < width - 1) * coef[k, j]
                square -= gradient[k, j] * coef[k, j]
        for i in range(len(labels)):
            for k in range(count):
                dual = 0.0
                for other in range(count):
                    dual += chances[i, other] * (other != k)
                    if other < k:
                        bend = weight[i] * chances[i, k] * chances[i, other]
                        add_outer(rows, i, bend, pairs[k, other])
                        pairs[k, other, -1, -1] += bend
                dual = weight[i] * (dual if k == labels[i] else -chances[i, k])
                axpy(rows, i, dual, gradient[k])
                gradient[k, -1] += dual
        _assemble(pairs, penalty, fit_intercept, damping, hessian)
        solve_by_cholesky(hessian, gradient.reshape(-1), step.reshape(-1))

        decrement = along = bend = 0.0
        for k in range(count):
            for j in range(width):
                decrement += gradient[k, j] * step[k, j]
                along += penalty * (j < width - 1) * coef[k, j] * step[k, j]
                bend += penalty * (j < width - 1) * step[k, j] ** 2
            for i in range(len(labels)):
                lines[1, i, k] = dot(rows, i, step[k]) + step[k, -1]
        if not decrement > aim * (loss + square / 2) or loss < separated:
            return steps, decrement
        length = 1.0
        for _ in range(most[1]):
            rise = (
                _loss(labels, weight, lines, length) - loss + length * (along + length * bend / 2)
            )
            if rise <= damping * loss - enough * length * decrement:
                break
            length /= 2
        else:
            return steps, decrement
        for k in range(count):
            for j in range(width):
                coef[k, j] += length * step[k, j]
    return most[0], decrement
