"""How y becomes one loss for each class or target.

An encoding is small, and serves any chunk of the rows that it was made for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._costs import NEAR_BLOCK
from .._losses.base import Loss
from .._losses.catalogue import named
from .._losses.logistic import Logistic
from .._losses.softmax import Softmax
from .._rows.bulk import LARGE_VALUE, bulk_of, sample_of
from .._runtime.threads import split
from .._types import Codes, Floats, Indices
from . import validation as check

#: From y and its weights, it gives a few values and weights that lead to the same encoding.
Digest = Callable[[NDArray[Any], Floats], tuple[NDArray[Any], Floats]]


class Encoding(Protocol):
    @property
    def offsets(self) -> Floats:
        """What is added to the solver's scores of each class or target, to centre them."""

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        """Return y in the form that `targets` takes, and the final weight of each row."""

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        """Return one row of y for each of some classes or targets."""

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
    #: The least and the greatest target. Any beyond them are pulled in.
    limits: tuple[float, float] | None = None

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        codes = np.asarray(y, np.float64).reshape(len(y), -1)
        if not weight.all():
            codes = np.where(weight[:, None] > 0, codes, self.offsets[: codes.shape[1]])
        return codes, weight

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        own = codes.T
        if len(own) > 1 and (np.diff(numbers) == 1).all():  # a slice needs no copy
            own = own[numbers[0] : numbers[-1] + 1]
        elif len(own) > 1 or len(numbers) > 1:
            own = own[numbers % len(own)]
        return own if self.limits is None else np.clip(own, *self.limits)

    def loss(self, number: int) -> Loss:
        epsilon = float(self.epsilon[number])
        return named(self.name, float(self.quantile[number]), 0.0 if np.isnan(epsilon) else epsilon)


def as_columns(y: NDArray[Any], weight: Floats) -> Floats:
    """Return checked targets as a matrix, with zeros in the rows that do not count."""
    columns = np.asarray(y, dtype=np.float64).reshape(len(y), -1)
    largest = _largest(columns)
    if not np.isfinite(largest).all():
        raise ValueError("Input y contains NaN or infinity.")
    if not weight.all():
        columns = np.where(weight[:, None] > 0, columns, 0.0)
        largest = _largest(columns)
    check.check_largest(largest, "y")
    return columns


def _largest(columns: Floats) -> Floats:
    """Return the greatest size of a value in each column."""
    parts = _blocks(columns)
    return np.maximum.reduce([np.abs(columns[part]).max(axis=0) for part in parts])


def weighted_means(columns: Floats, weight: Floats) -> Floats:
    """Return each column's mean, measured from one row so that a constant's is exact."""
    anchor = columns[np.argmax(weight)]
    total = sum(weight[part] @ (columns[part] - anchor) for part in _blocks(columns))
    return anchor + total / (weight.sum() or 1.0)


def centres(columns: Floats, weight: Floats) -> Floats:
    """Return each column's mean, or the middle of its bulk if outliers drag the mean far off."""
    means = weighted_means(columns, weight)
    if np.abs(means).max() <= LARGE_VALUE or not weight.any():
        return means
    typical = bulk_of(columns[sample_of(np.flatnonzero(weight))])
    return np.where(typical.is_far(means), typical.middle, means)


def digest_of_targets(y: NDArray[Any], weight: Floats) -> tuple[Floats, Floats]:
    centre = centres(as_columns(y, weight), weight)
    return centre.reshape(1, *y.shape[1:]), weight.sum(keepdims=True)


def digest_of_labels(y: NDArray[Any], weight: Floats) -> tuple[NDArray[Any], Floats]:
    classes, codes = np.unique(y, return_inverse=True)
    return classes, np.bincount(codes, weight).astype(np.float64)


def _blocks(columns: Floats) -> list[slice]:
    """Cut the rows into blocks that stay in the cache."""
    return split(len(columns), columns.size // NEAR_BLOCK)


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
        codes = np.searchsorted(self.classes, y).astype(np.min_scalar_type(len(self.classes)))
        if (self.factors != 1).any():
            weight = weight * self.factors[codes]
        check.check_largest(weight.max(keepdims=True), "class_weight")
        return codes, weight

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        is_own = codes == numbers[:, None] + (len(self.classes) == 2)
        return 1.0 * is_own if self.loss(0).is_joint else 2.0 * is_own - 1.0

    def loss(self, number: int) -> Loss:
        if self.name == "log_loss":
            return Logistic() if len(self.classes) == 2 else Softmax()
        return named(self.name)

    def _masses(self, number: int) -> tuple[float, float]:
        """Return the weight of the class that one loss favours, and that of all others."""
        masses, own = self.totals * self.factors, number + (len(self.classes) == 2)
        return float(masses[own]), float(np.delete(masses, own).sum())

    def smaller_share(self, number: int) -> float:
        """Return the share of the weight on the lighter side of one loss."""
        return min(self._masses(number)) / sum(self._masses(number))

    def best_constant(self, number: int, fit_intercept: bool) -> tuple[float, float]:
        """Return the intercept that gives w = 0 its least hinge loss, and that loss."""
        own, rest = self._masses(number)
        if not fit_intercept:
            return 0.0, own + rest
        return float(np.sign(own - rest)), 2 * min(own, rest)
