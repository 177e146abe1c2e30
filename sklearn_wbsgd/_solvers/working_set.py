"""Choosing the rows that still matter."""

import numpy as np

from .._compile import kernel
from .._losses import LOWER, SMOOTHING, TUBE, UPPER, Loss
from .._types import Floats, Indices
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
