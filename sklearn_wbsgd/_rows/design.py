"""The user's X made ready for a fit, and coefficients mapped to it and back."""

import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config

from .._finite import require_finite
from .._threads import Workers
from .._types import Floats, Indices, Matrix
from .sparse_input import compacted
from .table import Table

# A sparse column whose mean is this many standard deviations from zero is centred.
_FAR_FROM_ZERO = 100.0
# The bytes from which a file is read in runs, and the bytes in a run.
_LARGE, _RUN = 2**26, 2**19
# Sums of squares over many rows must stay well inside the range of float64.
_LARGEST, _SMALLEST = 1e280, 1e-280


@dataclass(frozen=True)
class Design:
    """X with its columns centred where that is free, and its empty columns dropped."""

    table: Table
    #: The rows of positive weight. No others take part in the fit.
    index: Indices
    weight: Floats
    fit_intercept: bool
    #: The column of X behind each column of the table, and what was subtracted from it.
    kept: Indices
    shift: Floats
    n_features: int
    #: Each column's weighted sum and sum of squares, as the table holds it.
    sums: Floats
    squares: Floats

    @property
    def run(self) -> int:
        """How many rows to read together, or 0 if single rows are cheap to reach.

        They are not in a large file, nor in a large array that is stored by columns.
        """
        X = self.table.matrix
        if (
            self.table.is_sparse
            or (X.flags.c_contiguous and not _is_mapped(X))
            or X.nbytes < _LARGE
        ):
            return 0
        return max(1, _RUN // (X.itemsize * X.shape[1]))

    def to_user(self, coef: Floats) -> Floats:
        """Return the coefficients and intercept that give the same predictions on X."""
        out = np.zeros(self.n_features + 1)
        out[self.kept] = coef[:-1]
        out[-1] = coef[-1] - self.shift @ coef[:-1]
        return out

    def from_user(self, coef: Floats) -> Floats:
        """Invert `to_user`."""
        intercept = coef[-1] + self.shift @ coef[self.kept] if self.fit_intercept else 0.0
        return np.append(coef[self.kept], intercept)


def _is_mapped(X: Any) -> bool:
    while isinstance(X, np.ndarray):
        X = X.base
    return isinstance(X, mmap.mmap)


def working_memory() -> int:
    """Return scikit-learn's limit on temporary arrays, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


def prepare(X: Matrix, weight: Floats, fit_intercept: bool, workers: Workers) -> Design:
    """Measure the columns of X and refuse values that are not finite. X is not changed."""
    index = np.flatnonzero(weight)
    n_features = X.shape[1]
    kept = np.arange(n_features)
    if sparse.issparse(X):
        X, kept = compacted(X)
    elif not X.flags.c_contiguous and X.nbytes <= working_memory() and not _is_mapped(X):
        X = np.ascontiguousarray(X)

    # Moments about one of the rows lose nothing to a large mean.
    shift = np.zeros(len(kept))
    if fit_intercept and not sparse.issparse(X):
        shift = X[np.argmax(weight)].astype(np.float64)
    table = Table.of(X, shift)
    everything = np.arange(table.n_rows)
    sums, squares = table.moments(everything, weight, workers)
    _check_range(X, sums, squares)

    if fit_intercept and table.is_sparse:
        shift = _shift_of_full_columns(X, sums, squares)
        if shift.any():
            arrays = X.data - shift[X.indices], X.indices, X.indptr
            table = Table.of(sparse.csr_matrix(arrays, shape=X.shape))
            sums, squares = table.moments(everything, weight, workers)
    elif fit_intercept:
        means = shift + sums[:-1] / sums[-1]
        move, shift = means - shift, means
        squares[:-1] = np.maximum(squares[:-1] - move * (2 * sums[:-1] - move * sums[-1]), 0.0)
        sums[:-1] -= move * sums[-1]
        table = Table.of(X, shift)
    return Design(table, index, weight, fit_intercept, kept, shift, n_features, sums, squares)


def _shift_of_full_columns(X: Matrix, sums: Floats, squares: Floats) -> Floats:
    """Return a typical value of each column that lies far from zero in every row."""
    means = sums[:-1] / sums[-1]
    far = means**2 > _FAR_FROM_ZERO**2 * (squares[:-1] / sums[-1] - means**2)
    shift = np.zeros(X.shape[1])
    if (far & (means != 0)).any():
        full = np.flatnonzero(far & (np.bincount(X.indices, minlength=len(far)) == X.shape[0]))
        shift[full] = np.median(X[:, full].toarray(), axis=0)
    return shift


def _check_range(X: Matrix, sums: Floats, squares: Floats) -> None:
    if not squares.max() < _LARGEST:
        require_finite(X)
        raise ValueError("X holds values too large to square in float64. Rescale its columns.")
    if ((sums != 0) & (squares < _SMALLEST)).any():
        raise ValueError(
            "X has a column whose values are too small to square in float64. Rescale it."
        )
