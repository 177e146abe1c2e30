"""How y becomes one loss for each class or target.

An encoding is small, and serves any chunk of the rows that it was made for.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from . import _validation as check
from ._losses.base import Loss
from ._losses.logistic import Logistic
from ._losses.piecewise import named
from ._losses.softmax import Softmax
from ._threads import split
from ._tuning import TUNING
from ._types import Codes, Floats, Indices


class Encoding(Protocol):
    @property
    def offsets(self) -> Floats:
        """What is subtracted from each class's or target's values."""

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        """Return y in the form that `targets` takes, and the final weight of each row."""

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        """Return one row of targets for each of some classes or targets."""

    def loss(self, number: int) -> Loss:
        """Return the loss of one class or target."""


@dataclass(frozen=True)
class Targets:
    """One loss for each column of y, or for each of several quantiles of its only column."""

    name: str
    #: These have one entry for each loss.
    quantile: Floats
    epsilon: Floats
    offsets: Floats

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        columns = np.asarray(y, np.float64).reshape(len(y), -1)
        codes = np.empty(columns.shape, order="F")
        for part in _blocks(columns):
            codes[part] = columns[part] - self.offsets[: columns.shape[1]]
        if not weight.all():
            codes[weight == 0] = 0.0
        return codes, weight

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        return codes.T if len(numbers) == codes.shape[1] else codes.T[numbers % codes.shape[1]]

    def loss(self, number: int) -> Loss:
        epsilon = float(self.epsilon[number])
        return named(self.name, float(self.quantile[number]), 0.0 if np.isnan(epsilon) else epsilon)


def as_columns(y: NDArray[Any], weight: Floats) -> Floats:
    """Return checked targets as a matrix, with zeros in the rows that do not count."""
    columns = np.asarray(y, dtype=np.float64).reshape(len(y), -1)
    if not np.isfinite(columns).all():
        raise ValueError("Input y contains NaN or infinity.")
    if not weight.all():
        columns = np.where(weight[:, None] > 0, columns, 0.0)
    check.check_magnitude(columns, "y")
    return columns


def weighted_means(columns: Floats, weight: Floats) -> Floats:
    """Return each column's mean, measured from one row so that a constant's is exact."""
    anchor = columns[np.argmax(weight)]
    total = sum(weight[part] @ (columns[part] - anchor) for part in _blocks(columns))
    return anchor + total / (weight.sum() or 1.0)


def _blocks(columns: Floats) -> list[slice]:
    """Cut the rows into blocks that stay in the cache."""
    return split(len(columns), columns.size // TUNING.least_block)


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

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        codes = np.searchsorted(self.classes, y)
        weight = weight * self.factors[codes]
        check.check_magnitude(weight, "class_weight")
        return codes, weight

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        return 2.0 * (codes == numbers[:, None] + (len(self.classes) == 2)) - 1.0

    def loss(self, number: int) -> Loss:
        if self.name == "log_loss":
            return Logistic() if len(self.classes) == 2 else Softmax()  # type: ignore[return-value]
        return named(self.name)

    def best_constant(self, number: int, fit_intercept: bool) -> tuple[float, float]:
        """Return the intercept that gives w = 0 its least hinge loss, and that loss."""
        masses = self.totals * self.factors
        own = float(masses[number + (len(self.classes) == 2)])
        rest = float(masses.sum()) - own
        return (
            (float(np.sign(own - rest)), 2 * min(own, rest)) if fit_intercept else (0, own + rest)
        )
