"""A CSR matrix without duplicates.

Its products are compiled, because SciPy's would copy each block, and could not skip rows.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._costs import ROW_OVERHEAD, SPARSE_VALUE
from .._runtime.compile import device, kernel
from .._types import Array, Floats, Indices
from .dense import Dense
from .matrix import Matrix, Selection
from .primitives import SparseRows, read_only

#: A block costs at least this many times its columns, since it adds to all of their coefficients.
_COST_PER_COLUMN = 8


class Sparse(Matrix):
    is_sparse, shift = True, None

    def __init__(self, rows: SparseRows, n_columns: int) -> None:
        self._rows, self.n_rows, self.n_columns = rows, len(rows.indptr) - 1, n_columns
        self.row_cost = ROW_OVERHEAD + SPARSE_VALUE * len(rows.data) / max(self.n_rows, 1)

    @classmethod
    def of(cls, values: Array) -> "Sparse":
        unsigned = [each.view(f"u{each.itemsize}") for each in (values.indices, values.indptr)]
        arrays = [read_only(np.ascontiguousarray(each)) for each in (values.data, *unsigned)]
        matrix = cls(SparseRows(*arrays), values.shape[1])
        matrix.values = values
        return matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparse.of, (self.values,)

    def __sizeof__(self) -> int:
        """Tell Dask's scheduler what moving this would cost."""
        return sum(array.nbytes for array in self.rows)

    @cached_property
    def values(self) -> Array:
        data, *indices = self.rows
        signed = (each.view(f"i{each.itemsize}") for each in indices)
        return sparse.csr_matrix((data, *signed), (self.n_rows, self.n_columns))

    @property
    def rows(self) -> SparseRows:
        return self._rows

    def take(self, rows: Selection) -> "Sparse":
        if not isinstance(rows, slice):
            return Sparse.of(self.values[rows])
        (data, indices, indptr), (start, stop, _) = self.rows, rows.indices(self.n_rows)
        own, ends = slice(indptr[start], indptr[stop]), indptr[start : stop + 1] - indptr[start]
        return Sparse(SparseRows(data[own], indices[own], read_only(ends)), self.n_columns)

    def columns(self, chosen: Indices) -> Matrix:
        if len(chosen) == self.n_columns:
            return self
        return (
            Sparse.of(self.values[:, chosen]) if len(chosen) else Dense(np.empty((self.n_rows, 0)))
        )

    def centred(self, rows: Selection = slice(None), chosen: Indices | None = None) -> Floats:
        values = self.take(rows).values
        return (values if chosen is None else values[:, chosen]).toarray().astype(float, copy=False)

    def copy_of(self, index: Indices) -> Array:
        return sparse.csr_matrix(self.values[index], dtype=float)

    def _squared(self) -> "Sparse":
        return self._mapped(np.square)

    def _sizes(self, factors: Floats) -> Floats:
        return self._mapped(np.abs)._transposed_times(factors)

    def _mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        data = read_only(function(self.rows.data.astype(float, copy=False)))
        return Sparse(self.rows._replace(data=data), self.n_columns)

    def _times(self, vectors: Floats) -> Floats:
        out = np.empty((len(vectors), self.n_rows))
        for vector, own in zip(np.ascontiguousarray(vectors), out, strict=True):
            _set_products(self.rows, vector, own)
        return out

    def _transposed_times(self, factors: Floats) -> Floats:
        return self._normal_times(np.empty((len(factors), 0)), factors)

    def _normal_times(self, vectors: Floats, factors: Floats) -> Floats:
        out = np.zeros((len(vectors), self.n_columns + 1))
        for k, vector in enumerate(np.ascontiguousarray(vectors)):
            own = read_only(np.ascontiguousarray(factors[k % len(factors)], float))
            _add_rows(self.rows, own, vector, out[k])
        return out

    def _fewest_rows(self, count: int) -> float:
        return _COST_PER_COLUMN * self.n_columns / self.row_cost


def matrix_of(values: Array, shift: Floats | None = None) -> Matrix:
    """Wrap an array, or a CSR matrix without duplicates, without a copy."""
    return Dense(values, shift) if isinstance(values, np.ndarray) else Sparse.of(values)


def stacked(blocks: list[Array]) -> Array:
    """Return blocks of rows as one matrix, which is sparse if any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_matrix(block) for block in blocks], format="csr")
    return np.vstack(blocks)


@device
def _product(rows: SparseRows, i: np.uint64, vector: Floats) -> float:
    """An unsigned row number spares the test for a negative one, which tells on short rows."""
    total = 0.0
    for k in range(rows.indptr[i], rows.indptr[i + np.uint64(1)]):
        total += rows.data[k] * vector[rows.indices[k]]
    return total + vector[-1]


@kernel
def _set_products(rows: SparseRows, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = _product(rows, np.uint64(i), vector)


@kernel
def _add_rows(rows: SparseRows, factor: Floats, vector: Floats, out: Floats) -> None:
    """Add each row times its factor, and times its product with ``vector`` unless that is empty."""
    total = 0.0
    for number in range(len(factor)):
        i, value = np.uint64(number), factor[number]
        if value != 0.0:
            if len(vector):
                value *= _product(rows, i, vector)
            for k in range(rows.indptr[i], rows.indptr[i + np.uint64(1)]):
                out[rows.indices[k]] += value * rows.data[k]
            total += value
    out[-1] += total
