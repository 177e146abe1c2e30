"""Scores for new rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import check_is_fitted, validate_data

from .._costs import CACHED_BLOCK
from .._input import validation as check
from .._rows.finite import require_finite
from .._runtime.threads import split
from .._types import Array, Floats

T = TypeVar("T")


def predict(
    X: Array, coef: Floats, intercept: Floats | float, finish: Callable[[Floats], Any]
) -> Any:
    """Return ``finish(X @ coef.T + intercept)``, copying little of X."""
    blocks = (
        [X] if sparse.issparse(X) else (X[part] for part in split(len(X), X.size // CACHED_BLOCK))
    )
    results = []
    for block in blocks:
        require_finite(block)
        results.append(finish(_product(block, coef) + intercept))
    return np.concatenate(results)


def _product(X: Array, coef: Floats) -> Floats:
    # SciPy copies all of coef.T. If X stores less than a row of coef, it is cheaper to reread X.
    if sparse.issparse(X) and coef.ndim == 2 and X.size < coef.shape[1]:
        return np.column_stack([X @ row for row in coef])
    return X @ coef.T


def check_order(X: Any, **others: Any) -> None:
    """Refuse arguments that Dask has yet to shuffle, beside an X in memory."""
    if not check.is_lazy(check.unwrapped(X)) and any(map(check.is_lazy, others.values())):
        from .._dask.shuffles import require_one_order

        require_one_order(X, **others)


class Predictor(BaseEstimator):
    """Applies ``coef_`` and ``intercept_`` to rows, in memory or on Dask."""

    def _current_coef(self) -> Floats:
        coef = np.atleast_2d(self.coef_)
        return np.column_stack([coef, np.broadcast_to(self.intercept_, len(coef))])

    def _predictor(self, finish: Callable[[Floats], Any]) -> Callable[[Array], Any]:
        check_is_fitted(self, "coef_")
        return partial(predict, coef=self.coef_, intercept=self.intercept_, finish=finish)

    def _predict(self, X: Any, finish: Callable[[Floats], Any] = np.asarray) -> Any:
        """Return ``finish`` of the scores of X, lazily if X is a Dask collection."""
        return self._apply(self._predictor(finish), X)

    def _apply(self, function: Callable[[Array], Any], X: Any) -> Any:
        if check.is_lazy(X := check.unwrapped(X)):
            from .._dask.chunks import map_rows

            self._check_lazy_columns(X)
            return map_rows(function, X)
        return function(
            validate_data(self, check.safe_sparse(X), reset=False, **check.ARRAY_CHECKS)
        )

    def _score_on_dask(
        self, X: Any, y: Any, sample_weight: Any, finish: Callable[[Floats], Any] = np.asarray
    ) -> float:
        from .._dask.scoring import accuracy, hits, r_squared, squares

        summarise, total = (hits, accuracy) if is_classifier(self) else (squares, r_squared)
        return total(self._summaries(summarise, self._predictor(finish), X, y, sample_weight))

    def _summaries(
        self, summarise: Callable[..., T], function: Callable[[Array], Any], *rows: Any
    ) -> list[T]:
        """Return ``summarise(function, X, y, weight)`` for each chunk of the rows."""
        X, y, weight = map(check.unwrapped, rows)
        if not check.is_lazy(X):
            return [summarise(partial(self._apply, function), X, y, weight)]
        from .._dask.scoring import summaries

        self._check_lazy_columns(X)
        return summaries(summarise, function, X, y, weight)

    def _check_lazy_columns(self, X: Any) -> None:
        from .._dask.chunks import empty_like

        validate_data(self, empty_like(X), reset=False, skip_check_array=True)
