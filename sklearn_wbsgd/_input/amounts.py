"""Counts and amounts: how y becomes the targets of a deviance, and how predictions are scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel, logsumexp
from sklearn.utils import check_array, check_consistent_length

from .._losses.base import Loss
from .._losses.deviance import Deviance, Summary
from .._types import EPS, Codes, Floats, Indices
from . import validation as check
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
        return cls([Deviance.of(power, offset, Summary(*own)) for offset, own in pairs], offsets)

    def encode(self, y: NDArray[Any], weight: Floats) -> tuple[Codes, Floats]:
        """A zero becomes the offset, so that its target is zero. No other value may do that."""
        values = np.asarray(y, np.float64).reshape(len(y), -1)
        is_positive = (values > 0) & (weight[:, None] > 0)
        codes = np.log(np.where(is_positive, values, 1.0))
        beside = self.offsets + np.maximum(np.spacing(np.abs(self.offsets)), EPS**2)
        np.copyto(codes, beside, where=codes == self.offsets)
        np.copyto(codes, np.where(weight[:, None] > 0, self.offsets, beside), where=~is_positive)
        return codes, weight

    def targets(self, numbers: Indices, codes: Codes) -> Floats:
        return codes.T if codes.shape[1] == 1 else codes.T[numbers]

    def loss(self, number: int) -> Loss:
        return self.losses[number]  # type: ignore[return-value]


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


class Scored(NamedTuple):
    """Some rows, with a column for each target."""

    y: Floats
    weight: Floats
    scores: Floats
    #: The values of the offset column, or zeros.
    offsets: Floats

    @classmethod
    def of(cls, predict: Callable[[Any], Floats], X: Any, y: Any, weight: Any) -> "Scored":
        """``predict`` gives the scores, and the offsets as a last column."""
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y").reshape(len(y), -1)
        weight, scores = check.check_weights(weight, len(y)), predict(X)
        check_consistent_length(y, scores)
        if y.shape[1] != (count := scores.shape[1] - 1):
            raise ValueError(f"y has {y.shape[1]} target(s), but the model has {count}.")
        kept = weight > 0
        return cls(y[kept], weight[kept], scores[kept, :-1], scores[kept, -1:])


def deviance_score(parts: Sequence[Scored], power: float) -> float:
    """Return D²: the mean share that the scores save of the best constant rate's deviance."""
    y, weight, scores, offsets = map(np.concatenate, zip(*parts, strict=True))
    check.require_some_weight(weight)
    check_range(y.min(axis=0), power)
    with np.errstate(all="ignore"):
        logs, shares = np.log(y), np.log(weight)[:, None] + (2 - power) * offsets
        rates = logs - offsets
        best = logsumexp(shares + rates, axis=0) - logsumexp(shares)
        own, null = (weight @ _deviances(logs, each, power) for each in (scores, best + offsets))
        is_constant, is_exact = (
            (rates == rates[0]).all(axis=0),
            own <= EPS * weight @ y ** (2 - power),
        )
        return float(np.mean(np.where(is_constant, is_exact, 1 - own / null)))


def _deviances(logs: Floats, scores: Floats, power: float) -> Floats:
    """Return what `Deviance` does, without compiling anything."""
    alpha, beta, residual = power - 1, 2 - power, logs - scores
    bracket = residual * (exprel(alpha * residual) - exprel(-beta * residual))
    is_lost = -beta * residual > LARGEST_SCORE  # y is as good as zero beside its mean
    return 2 * np.where(is_lost, np.exp(beta * scores) / beta, np.exp(beta * logs) * bracket)
