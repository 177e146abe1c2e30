"""Newton's method in one compiled call, for tables so small that Python would be most of a step.

It smooths a kink as `newton` does, but solves each width in full. It knows nothing of
collinearity beyond a little damping, so its result is only a proposal for the certifier.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._losses.base import Losses, curvature, dual_step, gap
from ..._preconditioners.block import Block
from ..._rows.base import Chunk
from ..._rows.primitives import Storage, add_outer, axpy, dot
from ..._runtime.compile import device, kernel
from ..._tuning import TUNING
from ..._types import Floats
from ..base import Result, State
from .method import starting_width


class _Order(NamedTuple):
    """What the classes of one call have in common."""

    penalty: float
    fit_intercept: bool
    #: What is added to the Hessian's diagonal, for each unit of a row's curvature.
    damping: Floats
    most_steps: int
    #: The objective below which there is no optimum to seek.
    separated: float
    narrowing: float
    least_width: float
    level_slope: float
    free_trials: int
    most_trials: int
    extrapolation: float


@dataclass(frozen=True)
class SmallNewton:
    #: What proves the result.
    block: Block
    name, shares_passes, draws_batches = "small newton", True, False

    def _step_cost(self, state: State, curved: float) -> float:
        design = state.problem.design
        rows = 4 * design.row_cost + TUNING.small_arithmetic + curved * design.row_cost**2
        return design.n_rows * rows + design.n_columns**3 / 2

    def price(self, state: State) -> float:
        problem = state.problem
        steps, curved = (
            (1.0, 1.0) if problem.loss.constant_curvature else (TUNING.smooth_steps, 0.5)
        )
        if problem.has_kink:
            steps, curved = TUNING.small_kinked_steps, 0.1
        cost = problem.count * steps * self._step_cost(state, curved)
        possible = state.passes_left >= 2 * steps and cost < TUNING.longest_call
        return cost + TUNING.round_cost if possible else np.inf

    def run(self, state: State) -> Result:
        problem, design, point = state.problem, state.problem.design, state.point
        most = int(min(state.passes_left, TUNING.most_small_steps))
        damping = TUNING.small_damping * design.bulk_squares
        if not problem.loss.is_piecewise:
            most, damping = (
                min(most, TUNING.most_smooth_steps),
                damping * (not problem.is_penalised),
            )
        order = _Order(
            penalty=problem.penalty.curvature,
            fit_intercept=design.fit_intercept,
            damping=damping,
            most_steps=most,
            separated=float(problem.separated),
            narrowing=TUNING.small_narrowing,
            least_width=TUNING.least_width / float(problem.natural_step.max()),
            level_slope=TUNING.level_slope,
            free_trials=TUNING.free_trials,
            most_trials=TUNING.most_trials,
            extrapolation=TUNING.extrapolation,
        )
        coef, widths = point.coef.copy(), starting_width(state)
        estimate = np.maximum(TUNING.small_share * state.aim / point.objective, TUNING.small_aim)

        def solve(chunk: Chunk, targets: Floats) -> list[int]:
            lines = np.empty((2, chunk.table.n_rows)), np.empty((2, coef.shape[1]))
            work = *lines, np.empty((coef.shape[1],) * 2)
            return [
                _minimise(
                    chunk.table.rows,
                    Losses(problem.loss, target, chunk.weight),
                    order,
                    (coef[k], widths[k:], estimate[k:]),
                    work,
                )
                for k, target in enumerate(targets)
            ]

        steps = design.rows.total(solve, problem.targets)
        found = problem.evaluate(state.workspace.determined(coef), None, None, widths)
        cost = sum(steps) * self._step_cost(state, 0.5)
        return Result(
            point=found,
            estimate=estimate,
            preconditioner=self.block,
            cost=cost,
            passes=max(1, *steps),
            steps=sum(steps),
            successor=None,
        )


@device
def solve_by_cholesky(matrix: Floats, right: Floats, out: Floats) -> None:
    """Solve by Cholesky's method, in the lower triangle. A direction without a pivot stays 0."""
    size = len(right)
    for j in range(size):
        for m in range(j + 1):
            value = matrix[j, m]
            for k in range(m):
                value -= matrix[j, k] * matrix[m, k]
            if m < j:
                matrix[j, m] = value * matrix[m, m]
            else:  # the diagonal holds inverses
                matrix[j, j] = 1.0 / np.sqrt(value) if value > 0.0 else 0.0
        value = right[j]
        for k in range(j):
            value -= matrix[j, k] * out[k]
        out[j] = value * matrix[j, j]
    for j in range(size - 1, -1, -1):
        out[j] *= matrix[j, j]
        for k in range(j):
            out[k] -= matrix[j, k] * out[j]


@device
def _line_search(
    losses: Losses, order: _Order, lines: Floats, width: float, own: tuple[float, float, float]
) -> float:
    """``own`` holds the first slope, and the penalty's slope and curvature along the line."""
    (loss, target, weight), (first, own_slope, own_curvature) = losses, own
    length, low, high, low_slope, high_slope = 1.0, 0.0, np.inf, first, 0.0
    for number in range(order.most_trials):
        slope, bend = own_slope + length * own_curvature, 0.0
        for i in range(len(target)):
            dual = dual_step(loss, target[i], lines[0, i] - length * lines[1, i], 0.0, width)
            slope -= weight[i] * dual * lines[1, i]
            bend += weight[i] * lines[1, i] ** 2 * curvature(loss, target[i], dual)
        if abs(slope) <= -order.level_slope * first:
            return length
        if slope < 0.0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        length -= slope / (bend / (loss.smoothing + width) + own_curvature)
        is_inside = low < length < high
        if number >= order.free_trials and high < np.inf and (number % 2 or not is_inside):
            length = np.sqrt(low * high) if low > 0.0 else high / order.extrapolation
        elif not is_inside:
            share = min(max(low_slope / (low_slope - high_slope), 1e-3), 0.5)
            length = low + (high - low) * share if high < np.inf else order.extrapolation * low
            length = length if low > 0.0 else length / order.extrapolation
    return low


@kernel
def _minimise(
    rows: Storage,
    losses: Losses,
    order: _Order,
    iterate: tuple[Floats, Floats, Floats],
    work: tuple[Floats, Floats, Floats],
) -> int:
    """Move the coefficients, and return the steps taken.

    ``iterate`` also holds the width, and a relative aim that becomes the estimate of the gap.
    The step after a narrowing keeps the rows that were curved before, which it expects to stay so.
    """
    (loss, target, weight), (coef, widths, estimate), (lines, columns, hessian) = (
        losses,
        iterate,
        work,
    )
    gradient, step, size = columns[0], columns[1], len(coef)
    aim, width, earlier, steps = estimate[0], widths[0], widths[0], 0
    for _ in range(2 * order.most_steps):  # each turn is a step, or a narrowing before a step
        most, objective, fenchel_gap = 1.0 / (loss.smoothing + width), 0.0, 0.0
        for j in range(size):
            penalty = order.penalty * (j < size - 1)
            for m in range(size):
                hessian[j, m] = 0.0
            hessian[j, j], gradient[j] = penalty + most * order.damping[j], -penalty * coef[j]
            objective += 0.5 * penalty * coef[j] ** 2
        for i in range(len(target)):
            y, r = target[i], target[i] - dot(rows, i, coef) - coef[-1]
            dual, slope = dual_step(loss, y, r, 0.0, earlier), dual_step(loss, y, r, 0.0, 0.0)
            objective += weight[i] * gap(loss, y, r, 0.0, slope)
            fenchel_gap += weight[i] * gap(loss, y, r, dual, slope)
            bend = weight[i] * most * curvature(loss, y, dual)
            if bend > 0.0:
                dual *= (loss.smoothing + earlier) * most
                add_outer(rows, i, bend, hessian)
                hessian[-1, -1] += bend
            axpy(rows, i, weight[i] * dual, gradient)
            gradient[-1] += weight[i] * dual
            lines[0, i] = r
        hessian[-1, -1] *= order.fit_intercept
        solve_by_cholesky(hessian, gradient, step)
        decrement = along = square = 0.0
        for j in range(size):
            decrement += gradient[j] * step[j]
            along += order.penalty * (j < size - 1) * coef[j] * step[j]
            square += order.penalty * (j < size - 1) * step[j] ** 2

        length = 1.0
        if earlier == width:
            widths[0], estimate[0] = width, fenchel_gap + 0.5 * decrement
            settled = decrement <= max(aim * objective, order.level_slope**2 * fenchel_gap)
            if not settled and steps + 1 < order.most_steps:
                for i in range(len(target)):
                    lines[1, i] = dot(rows, i, step) + step[-1]
                length = _line_search(losses, order, lines, width, (-decrement, along, square))
            if steps + 1 >= order.most_steps or length == 0.0 or objective < order.separated:
                return steps
            if settled and (fenchel_gap <= aim * objective or width < order.least_width):
                # The objective has all its digits when the coefficients have only half of theirs.
                for j in range(size if width == 0.0 else 0):
                    coef[j] += step[j]
                return steps
            if settled:
                width /= order.narrowing
                width *= width > loss.smoothing
                continue
        for j in range(size):
            coef[j] += length * step[j]
        earlier, steps = width, steps + 1
    return steps
