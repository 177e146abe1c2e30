"""Every loss as a row of four numbers, so that one kernel serves them all.

For a residual r and a dual value a,

    loss(r) = max over a in [lower, upper] of  a r - smoothing a²/2 - tube |a|.

A row of X contributes ``weight * loss(r)`` to the objective.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import device, kernel
from ._types import Floats, Indices

LOWER, UPPER, SMOOTHING, TUBE = range(4)
REGRESSION_LOSSES = ("squared_error", "absolute_error", "quantile", "huber", "epsilon_insensitive")


class Loss(NamedTuple):
    """The loss of every row: ``table[kind[i]]`` holds the four numbers of row i."""

    table: Floats
    kind: NDArray[np.uint8]
    target: Floats
    weight: Floats

    @property
    def smoothing(self) -> float:
        """The least smoothing of any row; zero means that the loss has a kink."""
        return float(self.table[:, SMOOTHING].min())

    @property
    def steepest(self) -> float:
        """The largest slope of any row, which may be infinite."""
        return float(np.abs(self.table[:, : UPPER + 1]).max())

    @property
    def is_margin(self) -> bool:
        """Whether this is a classifier's loss, which is zero on one side of its target."""
        return bool(self.table[0, UPPER] == 0)

    @property
    def is_quadratic(self) -> bool:
        """Whether no dual value has a bound, as for the squared error."""
        return bool(np.isinf(self.table[:, : UPPER + 1]).all())

    def take(self, index: Indices) -> "Loss":
        """Return the loss of some rows."""
        return Loss(self.table, self.kind[index], self.target[index], self.weight[index])

    def smoothed(self, least: float) -> "Loss":
        """Return the loss with at least this much smoothing, which rounds off any kink."""
        table = self.table.copy()
        table[:, SMOOTHING] = np.maximum(table[:, SMOOTHING], least)
        return self._replace(table=table)

    def natural_step(self) -> float:
        """Return the dual step that turns a typical residual into a typical dual value."""
        if self.steepest == np.inf:
            return 1 / self.smoothing
        spread = float(self.weight @ np.abs(self.target) / self.weight.sum()) or 1.0
        return 1 / max(spread / self.steepest, self.smoothing)

    def slopes(self, residual: Floats) -> Floats:
        """Return the derivative of each row's loss."""
        out = np.empty(len(residual))
        _slopes(self, residual, out)
        return out

    def mismatch(self, residual: Floats, dual: Floats) -> float:
        """Return these rows' part of the duality gap. For duals of zero, it is their loss."""
        return _mismatch(self, residual, dual)


def regression_loss(
    name: str, target: Floats, weight: Floats, quantile: float = 0.5, epsilon: float = 0.0
) -> Loss:
    """Return the named regression loss."""
    row = {
        "squared_error": (-np.inf, np.inf, 0.5, 0.0),
        "huber": (-2 * epsilon, 2 * epsilon, 0.5, 0.0),
        "absolute_error": (-1.0, 1.0, 0.0, 0.0),
        "epsilon_insensitive": (-1.0, 1.0, 0.0, epsilon),
        "quantile": (quantile - 1, quantile, 0.0, 0.0),
    }[name]
    return Loss(np.array([row], dtype=np.float64), np.zeros(len(target), np.uint8), target, weight)


def margin_loss(name: str, positive: NDArray[np.bool_], weight: Floats) -> Loss:
    """Return the named classification loss, as a regression on targets of ±1."""
    bound, smoothing = {"hinge": (1.0, 0.0), "squared_hinge": (np.inf, 0.5)}[name]
    table = np.array([(-bound, 0.0, smoothing, 0.0), (0.0, bound, smoothing, 0.0)])
    return Loss(table, positive.astype(np.uint8), 2.0 * positive - 1.0, weight)


@device
def dual_step(table: Floats, kind: int, dual: float, residual: float, step: float) -> float:
    """Return the dual value after a proximal step of the given length."""
    moved = dual + step * residual
    tube = step * table[kind, TUBE]
    moved -= min(max(moved, -tube), tube)
    moved /= 1.0 + step * table[kind, SMOOTHING]
    return float(min(max(moved, table[kind, LOWER]), table[kind, UPPER]))


@device
def slope(table: Floats, kind: int, residual: float) -> float:
    """Return the derivative of the loss, or zero at a kink."""
    excess = residual - min(max(residual, -table[kind, TUBE]), table[kind, TUBE])
    if excess == 0.0:
        return 0.0
    return float(min(max(excess / table[kind, SMOOTHING], table[kind, LOWER]), table[kind, UPPER]))


@device
def shortfall(table: Floats, kind: int, residual: float, dual: float, best: float) -> float:
    """Return how far the maximand at ``dual`` falls below its value at ``best``.

    With ``best`` the slope, this is the loss for a dual of zero, and the row's share
    of the duality gap for any other.
    """
    mean_pull = residual - 0.5 * table[kind, SMOOTHING] * (best + dual)
    return float((best - dual) * mean_pull - table[kind, TUBE] * (abs(best) - abs(dual)))


@kernel
def _mismatch(loss: Loss, residual: Floats, dual: Floats) -> float:
    total = 0.0
    for i in range(len(dual)):
        best = slope(loss.table, loss.kind[i], residual[i])
        total += loss.weight[i] * shortfall(loss.table, loss.kind[i], residual[i], dual[i], best)
    return total


@kernel
def _slopes(loss: Loss, residual: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = slope(loss.table, loss.kind[i], residual[i])
