"""Copying some columns out of sparse rows. SciPy's indexing takes several times as long."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._costs import SPARSE_VALUE
from .._runtime.compile import kernel
from .._runtime.threads import parallel_map, pieces
from .._types import Indices, Matrix
from .primitives import SparseRows


def picked(rows: SparseRows, n_columns: int, chosen: Indices) -> Matrix:
    """Return the CSR matrix of the chosen columns."""
    n_rows, index_type = len(rows.indptr) - 1, f"i{rows.indices.itemsize}"
    position = np.full(n_columns, -1, index_type)
    position[chosen] = np.arange(len(chosen))
    parts = pieces(n_rows, SPARSE_VALUE * len(rows.data))
    indptr = np.zeros(n_rows + 1, index_type)
    parallel_map(lambda part: _count(rows, part.start, part.stop, position, indptr), parts)
    np.cumsum(indptr, out=indptr)
    out = np.empty(indptr[-1], rows.data.dtype), np.empty(indptr[-1], index_type), indptr
    parallel_map(lambda part: _copy(rows, part.start, part.stop, position, *out), parts)
    return sparse.csr_matrix(out, shape=(n_rows, len(chosen)))


@kernel
def _count(
    rows: SparseRows, start: int, stop: int, position: NDArray[Any], indptr: NDArray[Any]
) -> None:
    for i in range(start, stop):
        count = 0
        for k in range(rows.indptr[i], rows.indptr[i + 1]):
            count += position[rows.indices[k]] >= 0
        indptr[i + 1] = count


@kernel
def _copy(
    rows: SparseRows,
    start: int,
    stop: int,
    position: NDArray[Any],
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
) -> None:
    """Write every entry, and let the next one overwrite it unless it is chosen.

    That spares a branch which the processor could not predict.
    """
    for i in range(start, stop):
        m, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        for k in range(rows.indptr[i], rows.indptr[i + 1]):
            if m == end:
                break
            column = position[rows.indices[k]]
            data[m], indices[m] = rows.data[k], column
            m += np.uint64(column >= 0)
