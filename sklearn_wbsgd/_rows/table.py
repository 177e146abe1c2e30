"""A matrix as the kernels see it, and the passes that read all of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._compile import kernel
from .._threads import PIECE, Workers, pieces, split
from .._types import Floats, Indices, Matrix
from .primitives import (
    AHEAD,
    DenseRows,
    Rows,
    SparseRows,
    add_moments,
    axpy,
    dots,
    prefetch,
    quad_at,
    square_dot,
)


@dataclass(frozen=True)
class Table:
    """The matrix A = [X - shift, 1].

    Every coefficient vector has ``n_columns + 1`` entries, the last for the column of
    ones. A model without an intercept keeps that entry at zero.
    """

    matrix: Matrix
    rows: Rows
    n_rows: int
    n_columns: int
    #: Stored values in an average row, which is what visiting it costs.
    row_cost: float

    @classmethod
    def of(cls, matrix: Matrix, shift: Floats | None = None) -> "Table":
        """Wrap a dense array, or a CSR matrix without duplicates, without a copy."""
        n_rows, n_columns = matrix.shape
        if sparse.issparse(matrix):
            unsigned = [a.view(f"u{a.itemsize}") for a in (matrix.indices, matrix.indptr)]
            arrays = [read_only(np.ascontiguousarray(a)) for a in (matrix.data, *unsigned)]
            return cls(matrix, SparseRows(*arrays), n_rows, n_columns, 1 + matrix.nnz / n_rows)
        rows = DenseRows(read_only(matrix), np.zeros(n_columns) if shift is None else shift)
        return cls(matrix, rows, n_rows, n_columns, 1.0 + n_columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the matrix alone, since ``rows`` is a second view of it."""
        return Table.of, (self.matrix, self.shift)

    @property
    def shift(self) -> Floats | None:
        return self.rows.shift if isinstance(self.rows, DenseRows) else None

    def take(self, index: Indices) -> "Table":
        """Return the table of some rows."""
        return Table.of(self.matrix[index], self.shift)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.rows, SparseRows)

    def columns(self, chosen: Indices) -> "Table":
        """Return the table of some columns, in increasing order."""
        if len(chosen) == self.n_columns:
            return self
        if isinstance(self.rows, DenseRows):
            # Unlike `take`, indexing does not first copy a matrix that is not C-ordered.
            values = np.empty((self.n_rows, len(chosen)), self.matrix.dtype)
            for part in split(self.n_rows, values.size // PIECE):
                values[part] = self.matrix[part, chosen]
            return Table.of(values, self.rows.shift[chosen])
        return Table.of(self.matrix[:, chosen])

    def block(self, index: Indices) -> Matrix:
        """Return a float64 copy of some rows, without the column of ones."""
        if isinstance(self.rows, DenseRows):
            return self.rows.values[index] - self.rows.shift
        return self.matrix[index].astype(np.float64, copy=False)

    def pieces(self, length: int) -> list[slice]:
        """Cut a list of ``length`` rows into pieces for threads."""
        return pieces(length, length * self.row_cost)

    def times(self, index: Indices, vector: Floats, workers: Workers) -> Floats:
        """Return ``A[index] @ vector``."""
        return self._project(index, vector[None], False, workers)

    def moments(self, index: Indices, weight: Floats, workers: Workers) -> tuple[Floats, Floats]:
        """Return each column's weighted sum and sum of squares over ``A[index]``."""

        def measure(part: slice) -> Floats:
            out = np.zeros((2, self.n_columns + 1))
            _moments(self.rows, index[part], weight[part], out[0], out[1])
            return out

        sums, squares = np.add.reduce(workers.map(measure, self.pieces(len(index))))
        return sums, squares

    def squared_norms(self, index: Indices, scale: Floats, workers: Workers) -> Floats:
        """Return the sum of ``scale`` times the squared entries, for each row."""
        out = np.empty(len(index))
        workers.map(
            lambda part: _squared_norms(self.rows, index[part], scale, out[part]),
            self.pieces(len(index)),
        )
        return out

    def squared_projections(self, index: Indices, probes: Floats, workers: Workers) -> Floats:
        """Return the squared norm of each row of ``A[index] @ probes.T``."""
        return self._project(index, probes, True, workers)

    def _project(self, index: Indices, probes: Floats, square: bool, workers: Workers) -> Floats:
        out = np.zeros(len(index))
        workers.map(
            lambda part: _project(self.rows, index[part], probes, square, np.empty(4), out[part]),
            self.pieces(len(index)),
        )
        return out

    def scatter(
        self, index: Indices, factor: Floats, bucket: Indices, out: Floats, workers: Workers
    ) -> None:
        """Add ``factor[k] * A[index[k]]`` to ``out[bucket[k]]`` for every k."""
        threads = workers.count if len(index) * self.row_cost > 2 * PIECE else 1
        workers.map(
            lambda own: _scatter(self.rows, index, factor, bucket, own.start, own.stop, out),
            split(len(out), threads),
        )


def read_only(array: Matrix) -> Matrix:
    """Return a read-only view, so that one compiled kernel serves both kinds of array."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _moments(rows: Rows, index: Indices, weight: Floats, sums: Floats, squares: Floats) -> None:
    for k in range(len(index)):
        prefetch(rows, index[min(k + AHEAD, len(index) - 1)])
        add_moments(rows, index[k], weight[k], sums, squares)
        sums[-1] += weight[k]
    squares[-1] = sums[-1]


@kernel
def _squared_norms(rows: Rows, index: Indices, scale: Floats, out: Floats) -> None:
    for k in range(len(index)):
        out[k] = square_dot(rows, index[k], scale) + scale[-1]


@kernel
def _project(
    rows: Rows, index: Indices, probes: Floats, square: bool, four: Floats, out: Floats
) -> None:
    for first in range(0, len(index), 4):
        for k in range(first + AHEAD, min(first + AHEAD + 4, len(index))):
            prefetch(rows, index[k])
        for probe in range(len(probes)):
            dots(rows, quad_at(index, first, len(index)), probes[probe], four)
            for m in range(min(4, len(index) - first)):
                out[first + m] += four[m] * four[m] if square else four[m]


@kernel
def _scatter(
    rows: Rows, index: Indices, factor: Floats, bucket: Indices, first: int, stop: int, out: Floats
) -> None:
    for k in range(len(index)):
        later = min(k + AHEAD, len(index) - 1)
        if first <= bucket[later] < stop:
            prefetch(rows, index[later])
        if first <= bucket[k] < stop:
            axpy(rows, index[k], factor[k], out[bucket[k]])
            out[bucket[k], -1] += factor[k]
