"""How y becomes one loss for each class or target.

An encoding is small, and serves any chunk of the rows that it was made for.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from . import _validation as check
from ._losses import Loss, margin_loss, regression_loss
from ._types import Floats


class Encoding(Protocol):
    @property
    def offsets(self) -> Floats:
        """What is subtracted from the target of each loss."""

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[NDArray[Any], Floats]:
        """Return y in the form that `loss` takes, and the final weight of each row."""

    def loss(self, number: int, codes: NDArray[Any], weight: Floats) -> Loss:
        """Return the loss of one class or target."""

    def loss_like(self, number: int, size: float, weight: Floats) -> Loss:
        """Return a loss of the same kind, whose targets all have the given size."""


@dataclass(frozen=True)
class Targets:
    """One loss for each column of y."""

    name: str
    quantile: float
    #: One threshold for each column.
    epsilon: Floats
    offsets: Floats

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[NDArray[Any], Floats]:
        return np.where(weight[:, None] > 0, as_columns(y, weight) - self.offsets, 0.0), weight

    def loss(self, number: int, codes: NDArray[Any], weight: Floats) -> Loss:
        target = np.ascontiguousarray(codes[:, number])
        return regression_loss(self.name, target, weight, self.quantile, self.epsilon[number])

    def loss_like(self, number: int, size: float, weight: Floats) -> Loss:
        return self.loss(number, np.broadcast_to(size, (len(weight), len(self.offsets))), weight)


def as_columns(y: NDArray[Any], weight: Floats) -> Floats:
    """Return numeric targets as a matrix, with zeros in the rows that do not count."""
    columns = np.asarray(y, dtype=np.float64).reshape(len(y), -1)
    if not np.isfinite(columns).all():
        raise ValueError("Input y contains NaN or infinity.")
    columns = np.where(weight[:, None] > 0, columns, 0.0)
    for column in columns.T:
        check.check_magnitude(column, "y")
    return columns


def weighted_means(columns: Floats, weight: Floats) -> Floats:
    """Return each column's mean, measured from one row so that a constant's is exact."""
    anchor = columns[np.argmax(weight)]
    return anchor + weight @ (columns - anchor) / (weight.sum() or 1.0)


@dataclass(frozen=True)
class Labels:
    """One loss for each class against the rest, or a single one for two classes."""

    name: str
    classes: NDArray[Any]
    #: What multiplies the weight of a row of each class.
    factors: Floats
    #: The total sample weight of each class, where it is known.
    totals: Floats

    @property
    def offsets(self) -> Floats:
        return np.zeros(1 if len(self.classes) == 2 else len(self.classes))

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[NDArray[Any], Floats]:
        codes = np.searchsorted(self.classes, y)
        weight = weight * self.factors[codes]
        check.check_magnitude(weight, "class_weight")
        return codes, weight

    def loss(self, number: int, codes: NDArray[Any], weight: Floats) -> Loss:
        return margin_loss(self.name, codes == number + (len(self.classes) == 2), weight)

    def loss_like(self, number: int, size: float, weight: Floats) -> Loss:
        return self.loss(0, np.zeros(len(weight)), weight)

    def best_constant(self, number: int, fit_intercept: bool) -> tuple[float, float]:
        """Return the intercept that gives w = 0 its least hinge loss, and that loss."""
        masses = self.totals * self.factors
        own = float(masses[number + (len(self.classes) == 2)])
        rest = float(masses.sum()) - own
        return (
            (float(np.sign(own - rest)), 2 * min(own, rest)) if fit_intercept else (0, own + rest)
        )
