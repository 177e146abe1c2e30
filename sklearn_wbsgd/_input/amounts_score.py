"""The score of a model with a log link, from its scores on chunks of rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp
from sklearn.utils import check_array, check_consistent_length

from .._losses.deviance import Deviance
from .._proof.margins import NOISE_MARGIN
from .._types import EPS, Floats
from . import validation as check
from .amounts import check_range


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
        own, null = (weight @ Deviance(power).value(y, each) for each in (scores, best + offsets))
        rounding = NOISE_MARGIN * EPS * (1 + np.abs(offsets).max() + np.abs(rates).min(axis=0))
        is_constant = (np.ptp(rates, axis=0) <= rounding) | ~y.any(axis=0)
        is_exact = own <= EPS * weight @ y ** (2 - power)
        # As for R², a y that the constant fits exactly gives 1 or 0.
        return float(np.mean(np.where(is_constant, is_exact, 1 - own / null)))
