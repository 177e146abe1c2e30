"""Several quantiles: the order of their predictions, and their score on chunks of rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_consistent_length, column_or_1d

from .._losses.piecewise import PiecewiseQuadratic
from .._types import Floats
from . import validation as check

#: Checked y, its weights, and the total loss of each quantile's predictions.
Summary = tuple[Floats, Floats, Floats]


def in_order(scores: Floats, levels: Floats) -> Floats:
    """Sort each row into the order of the levels. That never raises the total pinball loss."""
    return np.sort(scores, axis=1)[:, np.argsort(levels, kind="stable").argsort()]


@np.errstate(over="ignore")
def pinball_losses(y: Floats, predicted: Floats, weight: Floats, quantiles: Floats) -> Floats:
    """Total the loss of each quantile. ``predicted`` has a column for each."""
    return weight @ PiecewiseQuadratic(quantiles - 1, quantiles, 0.0).value(y[:, None], predicted)


def weighted_quantiles(values: Floats, weight: Floats, levels: Floats) -> Floats:
    return np.quantile(values, levels, weights=weight, method="inverted_cdf")


def pinball_summary(
    predict: Callable[[Any], Floats], X: Any, y: Any, weight: Any, *, quantiles: Floats
) -> Summary:
    y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"))
    weight, predicted = check.check_weights(weight, len(y)), predict(X)
    check_consistent_length(y, predicted)
    return y, weight, pinball_losses(y, predicted, weight, quantiles)


def pinball_score(summaries: Sequence[Summary], quantiles: Floats) -> float:
    """Return the mean share that the predictions save of the best constant's loss."""
    values, weights, losses = zip(*summaries, strict=True)
    y, weight, loss = np.concatenate(values), np.concatenate(weights), np.sum(losses, axis=0)
    check.require_some_weight(weight)
    null = pinball_losses(y, weighted_quantiles(y, weight, quantiles), weight, quantiles)
    return float(np.mean(np.where(null > 0, 1 - loss / np.where(null > 0, null, 1), loss == 0)))
