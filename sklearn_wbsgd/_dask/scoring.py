"""``score`` on Dask. Each chunk is predicted where it lies, and sends a few sums."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score
from sklearn.utils import check_array

from .._input import validation as check
from .._input.targets import weighted_means
from .._types import Array, Floats
from . import chunks
from .alignment import keep_aligned


def accuracy(parts: list[Any]) -> float:
    """Return the accuracy, from the `hits` of each chunk."""
    masses, shares = map(np.array, zip(*parts, strict=True))
    check.require_some_weight(masses)
    return float(np.average(shares, weights=masses))


def r_squared(parts: list[Any]) -> float:
    """Return R² as scikit-learn defines it, from the `squares` of each chunk."""
    masses, means, spreads, errors = map(np.array, zip(*parts, strict=True))
    check.require_some_weight(masses)
    total = spreads.sum(axis=0) + masses @ (means - weighted_means(means, masses)) ** 2
    error = errors.sum(axis=0)
    return float(
        np.mean(np.where(total > 0, 1 - error / np.where(total > 0, total, 1), error == 0))
    )


def summaries(
    summarise: Callable[..., Any], predict: Callable[[Array], Any], X: Any, y: Any, weight: Any
) -> list[Any]:
    """Return ``summarise(predict, X, y, weight)`` of each chunk, as found where it lies."""
    of_chunk = partial(summarise, partial(chunks.on_matrix, action=predict))
    return chunks.fetch(keep_aligned(of_chunk, X, y=y, sample_weight=weight))


def hits(predict: Callable[[Array], Any], X: Any, y: Any, weight: Any) -> tuple[float, float]:
    weight, predicted = check.check_weights(weight, len(y)), predict(X)
    return weight.sum(), accuracy_score(y, predicted, sample_weight=weight) if weight.any() else 0.0


def squares(
    predict: Callable[[Array], Any], X: Any, y: Any, weight: Any
) -> tuple[float, Floats, Floats, Floats]:
    y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y").reshape(len(y), -1)
    weight, predicted = check.check_weights(weight, len(y)), predict(X)
    if predicted.size != y.size:
        raise ValueError(f"y has {y.shape[1]} target(s), but the model has {predicted[0].size}.")
    mean = weighted_means(y, weight)
    errors = weight @ (y - predicted.reshape(y.shape)) ** 2
    return weight.sum(), mean, weight @ (y - mean) ** 2, errors
