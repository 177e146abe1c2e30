"""Checking the arguments of ``fit`` on the workers, and turning them into a design."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_X_y

from .. import _validation as check
from .._preconditioners.columns import widest_block
from .._rows.base import Chunk
from .._rows.design import Design, as_chunk, measure
from .._targets import Encoding, as_columns, weighted_means
from .._types import Floats, Matrix
from . import chunks
from .alignment import keep_aligned
from .rows import OnDask


def check_request(solver: str, n_features: int) -> None:
    """Refuse what a fit on Dask cannot do."""
    if solver != "primal_dual":
        raise ValueError("A Dask X needs solver='primal_dual'.")
    if n_features > widest_block():
        raise ValueError(
            "A fit on Dask shares a full preconditioner, and scikit-learn's working_memory has "
            f"room for one of {widest_block():,} columns, not {n_features:,}. Raise it with "
            "sklearn.set_config, or pass the chunks to partial_fit."
        )


def _checked(
    X: Any, y: Any, weight: Any, *, target_checks: dict[str, Any]
) -> tuple[Matrix, Any, Floats]:
    X, y = check_X_y(chunks.as_matrix(X), y, **check.ARRAY_CHECKS, **target_checks)
    return X, y, check.check_weights(weight, X.shape[0])


def _digest(rows: tuple[Matrix, Any, Floats], *, labels: bool) -> tuple[NDArray[Any], Floats, int]:
    """Return a few weighted values of y that lead to the same encoding, and the row count."""
    _, y, weight = rows
    if not labels:
        mean = weighted_means(as_columns(y, weight), weight)
        return mean.reshape(1, *y.shape[1:]), weight.sum(keepdims=True), len(y)
    classes, codes = np.unique(y, return_inverse=True)
    return classes, np.bincount(codes, weight).astype(np.float64), len(y)


def _encoded(rows: tuple[Matrix, Any, Floats], number: int, *, encoding: Encoding) -> Chunk:
    codes, weight = encoding.encode(*rows[1:])
    return as_chunk(rows[0], weight, codes, number)


class Checked:
    """X, y and the weights, checked and kept together on the workers."""

    def __init__(self, X: Any, y: Any, weight: Any, target_checks: dict[str, Any]) -> None:
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        self._X, self._weighted = X, weight is not None
        checked = partial(_checked, target_checks=target_checks)
        self._chunks = keep_aligned(checked, X, y=y, sample_weight=weight)

    def prepare(
        self, labels: bool, encoding_of: Callable[[Any, Floats], Encoding], fit_intercept: bool
    ) -> tuple[Design, Encoding]:
        """Find the encoding of y, and measure the columns."""
        digests = chunks.fetch(chunks.each(_digest, self._chunks, labels=labels))
        *summaries, self._lengths = zip(*digests, strict=True)
        values, weights = map(np.concatenate, summaries)
        check.require_some_weight(weights)
        self._y = values[:0]
        # scikit-learn warns of labels that seldom repeat, so they repeat here as they do in y.
        count = min(sum(self._lengths), 2 * len(values) + 1)
        values = np.resize(values, (count, *values.shape[1:]))
        encoding = encoding_of(values, np.pad(weights, (0, count - len(weights))))
        counted = [
            chunk
            for chunk, digest in zip(self._chunks, digests, strict=True)
            if encoding.encode(*digest[:2])[1].any()
        ]
        tasks = chunks.each(_encoded, counted, range(len(counted)), encoding=encoding)
        return measure(OnDask(chunks.keep(tasks)), fit_intercept), encoding

    def collections(self) -> tuple[Any, Any, Any]:
        """Return X, y and the weights as Dask collections of known length whose rows match."""
        X, y, weight = (chunks.each(itemgetter(k), self._chunks) for k in range(3))
        return (
            chunks.as_frame(X, self._lengths, self._X.columns)
            if hasattr(self._X, "columns")
            else chunks.as_array(X, self._lengths, chunks.empty_like(self._X)),
            chunks.as_array(y, self._lengths, self._y),
            chunks.as_array(weight, self._lengths, np.empty(0)) if self._weighted else None,
        )
