"""Choosing the rows that still matter."""

import numpy as np

from .._compile import kernel
from .._losses import LOWER, SMOOTHING, TUBE, UPPER, Loss
from .._threads import Workers
from .._types import Floats, Indices
from .fit import Fit
from .problem import Point


def clearances(loss: Loss, point: Point, index: Indices, leverage: Floats) -> Floats:
    """Return how far the model can move, in the metric, before each dual value must.

    It is zero or less for *unsettled* rows: those whose dual value is strictly inside
    its range, or at a bound that the residual no longer supports.
    """
    out = np.empty(len(index))
    _clearances(loss, point.dual, point.residual, index, leverage, out)
    return out


def nearest(clearance: Floats, size: int) -> Indices:
    """Return the positions of the ``size`` least clearances, in increasing position."""
    chosen = np.zeros(len(clearance), dtype=bool)
    chosen[np.argpartition(clearance, min(size, len(clearance)) - 1)[:size]] = True
    return np.flatnonzero(chosen)


def current_clearances(fit: Fit) -> tuple[Floats, int]:
    """Return the clearance of every row of a fit, and how many are unsettled."""
    clearance = clearances(
        fit.problem.loss, fit.point, fit.problem.design.index, fit.planner.leverage
    )
    return clearance, int(np.count_nonzero(clearance <= 0))


class WorkingSet:
    """Shrinks the rows of a fit, and grows them again when that went too far."""

    def __init__(self) -> None:
        self.fewest_rows = 0.0

    def choose(self, fit: Fit, workers: Workers) -> float:
        """Pick the working set and plan its batches. Return the work that took."""
        geometry, smoothing = fit.planner.geometry, fit.problem.loss.smoothing
        clearance, unsettled = current_clearances(fit)
        size = int(max(1.5 * unsettled, 3 * geometry.rank, len(fit.rows) / 3, self.fewest_rows))
        self.fewest_rows *= 0.9
        if size > 0.75 * fit.n_rows:
            size = fit.n_rows
        if smoothing and fit.planner.is_full:
            # With many rows to a column, w settles fast and a is what lags.
            surplus = np.sqrt(unsettled / max(geometry.rank, 1))
            fit.step = max(fit.step, min(0.5 * surplus - 1, 8.0) * fit.natural_step)
        ridge = fit.problem.penalty / fit.step
        if size == len(fit.rows) == fit.n_rows and fit.planner.suits(fit.batches, ridge):
            return 0.0
        fit.rows = fit.problem.design.index[nearest(clearance, size)]
        fit.batches = fit.planner.replan(fit.rows, ridge, fit.rng, workers)
        fit.batches.constants[:] *= fit.caution
        return 6 * size * fit.batches.table.row_cost + geometry.cost(size)

    def has_strayed(self, fit: Fit, before: Point, point: Point) -> bool:
        """Whether the model moved so far that rows outside the working set undid its gain.

        If so, the next working set is larger.
        """
        if len(fit.rows) == fit.n_rows or point.objective <= before.objective:
            return False
        outside = np.ones(len(point.dual), dtype=bool)
        outside[fit.rows] = False
        index = np.flatnonzero(outside & (fit.problem.loss.weight > 0))
        lost = fit.problem.loss.take(index).mismatch(point.residual[index], point.dual[index])
        if lost < max(0.5 * point.mismatch, before.mismatch):
            return False
        self.fewest_rows = 2.0 * len(fit.rows)
        return True


@kernel
def _clearances(
    loss: Loss, dual: Floats, residual: Floats, index: Indices, leverage: Floats, out: Floats
) -> None:
    for k in range(len(index)):
        i = index[k]
        kind = loss.kind[i]
        surplus = residual[i] - loss.table[kind, SMOOTHING] * dual[i]
        tube = loss.table[kind, TUBE]
        if dual[i] >= loss.table[kind, UPPER]:
            room = surplus - tube
        elif dual[i] <= loss.table[kind, LOWER]:
            room = -surplus - tube
        elif dual[i] == 0.0 and tube > 0.0:
            room = tube - abs(surplus)
        else:
            room = -abs(surplus)
        out[k] = room / np.sqrt(leverage[k] + 1e-300)
