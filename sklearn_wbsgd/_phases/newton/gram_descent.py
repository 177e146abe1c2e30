"""Minimising a quadratic model plus a penalty's kinks, with the model's matrix at hand.

Coordinate descent finds the *support*, which is the coefficients that are not at a kink. Newton
steps on those then undo any collinearity, and drop each coefficient that reaches a kink.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._costs import CALL_COST, MATRIX_ARITHMETIC
from ..._linalg.cholesky import factorise
from ..._penalties.penalty import Penalty, proximal
from ..._preconditioners.selected import factor_cost
from ..._rows.design import LEAST_SPREAD
from ..._runtime.compile import device, kernel
from ..._types import Flags, Floats

#: A model gets at most so many Newton steps on its support.
_MOST_ROUNDS = 30
#: The first of them takes at most so many coefficients to a kink.
_FIRST_DROPS = 40
#: Coordinate descent sweeps at most so often in one go.
MOST_SWEEPS = 100


class Descent(NamedTuple):
    """The minimum of a quadratic model plus the penalty, its cost, and the sweeps over columns."""

    coef: Floats
    cost: float
    sweeps: int


@dataclass(frozen=True)
class GramModel:
    #: The coefficients that may move. One row may serve several targets, each by itself.
    chosen: Flags
    #: Their Hessian, and whether it is only an estimate.
    matrix: Floats
    is_estimate: bool

    def minimise(
        self,
        coef: Floats,
        residual: Floats,
        penalty: Penalty,
        forcing: float,
        budget: float,
    ) -> Descent:
        """Shrink the energy of the violations by ``forcing``. The intercepts are eliminated."""
        places, width = np.flatnonzero(self.chosen), coef.shape[1]
        is_free = places % width == width - 1
        held, free = np.flatnonzero(~is_free), np.flatnonzero(is_free)
        cross, corner = self.matrix[free][:, held], factorise(self.matrix[free][:, free])
        center = corner.solve(cross.T)
        matrix = (
            self.matrix[: len(held), : len(held)] if len(free) < 2 else self.matrix[held][:, held]
        )
        matrix = matrix - center @ cross
        least = LEAST_SPREAD * self.matrix.diagonal()[held]
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), least + 1e-300))

        after, cost = coef.reshape(-1, self.chosen.size).copy(), 0.0
        for line, given in zip(after, residual.reshape(after.shape), strict=True):
            start, own = line[places[held]], given[places[free]]
            right = given[places[held]] - center @ own
            end, spent = _minimise(
                matrix, start, right, penalty.take(places[held] % width), forcing
            )
            line[places[held]], cost = end, cost + spent
            line[places[free]] += corner.solve(own[None])[0] - (end - start) @ center
        return Descent(after.reshape(coef.shape), cost + MATRIX_ARITHMETIC * matrix.size, 0)


def _minimise(
    matrix: Floats,
    start: Floats,
    right: Floats,
    penalty: Penalty,
    forcing: float,
) -> tuple[Floats, float]:
    """Return the coefficients, and what it cost to find them."""
    coef, residual, diagonal, cost = start.copy(), right.copy(), matrix.diagonal(), 0.0
    enough = forcing * (penalty.violations(coef, residual) ** 2 / diagonal).sum()
    settled: Floats | None = None
    most_drops = _FIRST_DROPS
    for _ in range(_MOST_ROUNDS):
        size = max(int(np.count_nonzero(coef)), len(coef) / 2, 1)
        price = factor_cost(size) + CALL_COST
        most = int(min(1 + price / size / (len(coef) + 1), MOST_SWEEPS))
        energy, moves = _sweep(
            matrix, coef, residual, penalty.l1, penalty.lower, penalty.upper, enough, most
        )
        cost += moves * len(coef) + CALL_COST
        if energy <= enough:
            break
        low, high = kinks = np.array(penalty.nearest_kinks(coef))
        if settled is not None and np.array_equal(settled, kinks):
            break
        support = np.flatnonzero(low < high)
        factor = factorise(matrix[support][:, support])
        own, upper = coef[support], np.ascontiguousarray(factor.upper)
        wanted = penalty.violations(coef, residual)[support] * factor.scale
        work = np.empty(len(support)), np.ones(len(support), bool)
        drops = _on_support(
            upper, factor.scale, own, low[support], high[support], wanted, *work, most_drops
        )
        coef[support] = own
        residual = right - matrix @ (coef - start)
        cost += price + 3 * drops * upper.size
        if drops == most_drops:  # sweeps may bring as many back, so the next step must drop more
            settled, most_drops = None, 2 * most_drops
            continue
        settled = np.array(penalty.nearest_kinks(coef))
        pushes = penalty.violations(coef, residual) ** 2 / diagonal
        if pushes[settled[0] == settled[1]].sum() <= enough:
            break
    return coef, cost


@kernel
def _sweep(
    matrix: Floats,
    coef: Floats,
    residual: Floats,
    l1: Floats,
    lower: Floats,
    upper: Floats,
    enough: float,
    most: int,
) -> tuple[float, int]:
    """Sweep until the moves of a sweep have little energy. Return that, and the number of all."""
    energy, moves = np.inf, 0
    for _ in range(most):
        energy = 0.0
        for j in range(len(coef)):
            reach = 1.0 / matrix[j, j]
            new = proximal(coef[j] + reach * residual[j], reach * l1[j], lower[j], upper[j])
            move = new - coef[j]
            if move != 0.0:
                coef[j] = new
                energy += move * move * matrix[j, j]
                moves += 1
                _subtract(residual, move, matrix[j])
        if energy <= enough:
            break
    return energy, moves


@device
def _subtract(out: Floats, factor: float, row: Floats) -> None:
    for m in range(len(out)):
        out[m] -= factor * row[m]


@kernel
def _on_support(
    upper: Floats,
    scale: Floats,
    coef: Floats,
    low: Floats,
    high: Floats,
    residual: Floats,
    step: Floats,
    moves: Flags,
    most: int,
) -> int:
    """Follow Newton's step for a `Factor`. Return how many coefficients it took to a kink.

    Each of those leaves the factor by Givens rotations, and the step goes on without it.
    """
    size = len(coef)
    for drops in range(most):
        for j in range(size):
            step[j] = residual[j]
        for j in range(size):
            step[j] = step[j] / upper[j, j] if moves[j] else 0.0
            _subtract(step[j + 1 :], step[j], upper[j, j + 1 :])
        length, first = 1.0, -1
        for j in range(size - 1, -1, -1):
            if moves[j]:
                row, later, total = upper[j, j + 1 :], step[j + 1 :], 0.0
                for m in range(len(row)):
                    total += row[m] * later[m]
                step[j] = (step[j] - total) / upper[j, j]
                room = (high[j] if step[j] > 0.0 else low[j]) - coef[j]
                if abs(step[j]) * scale[j] * length > abs(room):
                    length, first = room / (step[j] * scale[j]), j
        for j in range(size):
            new = coef[j] + length * step[j] * scale[j]
            if low[j] < new < high[j]:
                coef[j] = new
            residual[j] *= 1.0 - length
        if first < 0:
            return drops
        coef[first], moves[first] = high[first] if step[first] > 0.0 else low[first], False
        for j in range(first + 1, size):
            if moves[j]:
                own, spare = upper[j, j:], upper[first, j:]
                norm = np.sqrt(own[0] ** 2 + spare[0] ** 2)
                cosine, sine = own[0] / norm, spare[0] / norm
                for m in range(len(own)):
                    own[m], spare[m] = (
                        cosine * own[m] + sine * spare[m],
                        cosine * spare[m] - sine * own[m],
                    )
    return most
