"""Sparse input made safe for kernels, which check no index. The input is never changed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._runtime.compile import kernel
from .._types import Array, Flags, Indices
from .primitives import read_only


def check_structure(X: Array) -> None:
    """Refuse index arrays that would lead compiled code, ours or SciPy's, out of bounds."""
    if X.ndim != 2:
        return  # scikit-learn's validation has the message for this
    if X.format == "coo":
        for axis, index in enumerate((X.row, X.col)):
            _require(len(index) == len(X.data), "its index and data arrays differ in length")
            _check_indices(index, X.shape[axis])
    elif X.format in ("csr", "csc", "bsr"):
        blocks = X.blocksize if X.format == "bsr" else (1, 1)
        shape = X.shape[0] // blocks[0], X.shape[1] // blocks[1]
        major, minor = shape[::-1] if X.format == "csc" else shape
        pointers = X.indptr
        _require(len(pointers) == major + 1, "indptr has the wrong length")
        rising = pointers[0] == 0 and (pointers[1:] >= pointers[:-1]).all()
        _require(rising, "indptr must start at 0 and never decrease")
        _require(pointers[-1] <= min(len(X.indices), len(X.data)), "indptr runs past the data")
        _check_indices(X.indices[: pointers[-1]], minor)
    elif X.format == "lil":
        same = all(len(row) == len(data) for row, data in zip(X.rows, X.data, strict=True))
        _require(same, "its index and data lists differ in length")
        _check_indices(np.array([j for row in X.rows for j in row]), X.shape[1])


def _check_indices(index: NDArray[Any], size: int) -> None:
    inside = len(index) == 0 or 0 <= index.min() <= index.max() < size
    _require(inside, f"an index is out of range for an axis of length {size}")


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(f"X is a malformed sparse matrix: {fault}.")


def as_float_csr(X: Array) -> Array:
    """Return a CSR matrix of floats that shares what memory it can with X."""
    X = X.tocsr()
    data = X.data[: X.indptr[-1]]
    if data.dtype not in (np.float32, np.float64) and data.dtype.kind != "c":
        data = data.astype(np.float64)
    return sparse.csr_matrix((data, X.indices[: len(data)], X.indptr), shape=X.shape)


def without_duplicates(X: Array) -> tuple[Array, Indices]:
    """Return X with no entry stored twice, and how many entries each column stores.

    Unsorted indices, as scikit-learn's vectorisers leave them, need no copy.
    """
    seen = np.zeros((X.shape[1], 2), X.indptr.dtype)
    if _find_duplicates(read_only(X.indices), read_only(X.indptr), seen):
        X = X.copy()
        X.sum_duplicates()
        return without_duplicates(X)
    return X, seen[:, 1].astype(np.int64)


def without_empty_columns(X: Array, used: Flags) -> Array:
    """Return the ``used`` columns of X, which must include all that store a value."""
    position = np.cumsum(used, dtype=X.indices.dtype) - 1
    arrays = X.data, position.take(X.indices), X.indptr
    return sparse.csr_matrix(arrays, shape=(X.shape[0], int(position[-1]) + 1))


@kernel
def _find_duplicates(indices: NDArray[Any], indptr: NDArray[Any], seen: NDArray[Any]) -> bool:
    """Also leave in ``seen`` the last row of each column, counting from 1, and its entries."""
    found = False
    for i in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column = np.uint64(indices[k])
            found |= seen[column, 0] == i + 1
            seen[column, 0] = i + 1
            seen[column, 1] += 1
    return found
