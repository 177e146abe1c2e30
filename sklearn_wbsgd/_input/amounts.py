"""Counts and amounts: the deviance of each column of y, and how its scores become means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._losses.base import Loss
from .._losses.deviance import Deviance, Summary
from .._types import EPS, Codes, Floats, Indices
from .targets import as_columns

#: The power of each loss with a log link. That of "tweedie" is a parameter.
POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": None}
#: A mean is within float64 if its logarithm is within this.
LARGEST_SCORE = 708.0


@dataclass(frozen=True)
class Amounts:
    """One deviance for each column of y."""

    losses: list[Deviance]
    offsets: Floats

    @classmethod
    def of(cls, y: NDArray[Any], weight: Floats, power: float, fit_intercept: bool) -> "Amounts":
        means, least, _, most = columns = digest_of_amounts(y, weight)[0].reshape(4, -1)
        check_range(least, power)
        if not most.all():
            raise ValueError(
                "y is all zeros, so its mean has no logarithm. The Poisson and Tweedie losses "
                "need a value above 0 in each target, in a row of positive weight."
            )
        offsets = np.log(means) * fit_intercept
        pairs = zip(offsets.tolist(), columns.T.tolist(), strict=True)
        return cls([Deviance(power, offset, Summary(*own)) for offset, own in pairs], offsets)

    @property
    def epsilon(self) -> Floats:
        """A deviance has no threshold."""
        return np.full(len(self.offsets), np.nan)

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        values = np.asarray(y, np.float64).reshape(len(y), -1)
        if not weight.all():  # the loss of a row that does not count must still be finite
            values = np.where(weight[:, None] > 0, values, np.exp(self.offsets))
        return values, weight

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        return codes.T if codes.shape[1] == 1 else codes.T[numbers]

    def loss(self, number: int) -> Loss:
        return self.losses[number]


def digest_of_amounts(y: NDArray[Any], weight: Floats) -> tuple[Floats, Floats]:
    """Return the `Summary` of each column, with weights under which it has the same mean."""
    columns = as_columns(y, weight)
    counted = columns if weight.all() or not weight.any() else columns[weight > 0]
    means = weight / (weight.sum() or 1.0) @ columns
    most = counted.max(axis=0)
    values = [means, counted.min(axis=0), np.where(counted > 0, counted, most).min(axis=0), most]
    return np.reshape(values, (4, *y.shape[1:])), weight.sum() * np.array([1.0, *[EPS**4] * 3])


def check_range(least: Floats, power: float) -> None:
    """Refuse values of y at which the deviance is not defined."""
    if least.min() < 0:
        raise ValueError(
            f"y has a negative value, {least.min():g}, but the Poisson, Tweedie and Gamma losses "
            "are for counts and amounts. Use loss='squared_error' for y of either sign."
        )
    if power == 2 and least.min() == 0:
        raise ValueError(
            "y has a zero, but the Gamma loss needs every value above 0. For amounts with zeros, "
            "use loss='tweedie' with a power below 2."
        )


def means(scores: Floats) -> Floats:
    """Return the predictions of a log link, which are never zero or infinite."""
    return np.exp(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE))
