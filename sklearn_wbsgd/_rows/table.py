"""A matrix as the kernels see it, and the passes that read all of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._costs import CACHED_BLOCK, NEAR_BLOCK, ROW_OVERHEAD, SPARSE_VALUE
from .._runtime.threads import LEAST_PIECE, add_up, parallel_map, pieces, split, summed
from .._types import Floats, Indices, Matrix
from . import kernels, thin_products
from .primitives import DenseRows, SparseRows, Storage
from .sparse_columns import picked

_NONE = np.empty((0, 0))
#: Rows of this total cost are still in the largest cache when they are read again.
_CACHED_ROWS = 2**19
#: At least so many rows are read together for all classes.
_FEWEST_ROWS = 32
#: A matrix product gains nothing from more rows than this.
_ENOUGH_ROWS = 256
#: From this many classes on, passes over dense rows are matrix products.
MATRIX_CLASSES = 6
#: Such a pass costs so many plain passes.
_MATRIX_PASS = 3
#: Each class adds this share of a plain pass to that.
_MATRIX_CLASS = 0.25


@dataclass(frozen=True)
class Table:
    """The matrix A = [X - shift, 1].

    Every coefficient vector has ``n_columns + 1`` entries, the last for the column of ones.
    Passes take and give one row of a matrix for each class or target.
    """

    matrix: Matrix
    rows: Storage
    n_rows: int
    n_columns: int
    #: What visiting an average row costs.
    row_cost: float

    @classmethod
    def of(cls, matrix: Matrix, shift: Floats | None = None) -> "Table":
        """Wrap a dense array, or a CSR matrix without duplicates, without a copy."""
        n_rows, n_columns = matrix.shape
        if not isinstance(matrix, np.ndarray):
            unsigned = [a.view(f"u{a.itemsize}") for a in (matrix.indices, matrix.indptr)]
            arrays = [read_only(np.ascontiguousarray(a)) for a in (matrix.data, *unsigned)]
            cost = ROW_OVERHEAD + SPARSE_VALUE * matrix.nnz / max(n_rows, 1)
            return cls(matrix, SparseRows(*arrays), n_rows, n_columns, cost)
        rows = DenseRows(read_only(matrix), np.zeros(n_columns) if shift is None else shift)
        return cls(matrix, rows, n_rows, n_columns, ROW_OVERHEAD + n_columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the matrix alone, since ``rows`` is a second view of it."""
        return Table.of, (self.matrix, self.shift)

    def __sizeof__(self) -> int:
        """Tell Dask's scheduler what moving this would cost."""
        return sum(array.nbytes for array in self.rows)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.rows, SparseRows)

    @property
    def shift(self) -> Floats | None:
        return self.rows.shift if isinstance(self.rows, DenseRows) else None

    def take(self, index: Indices) -> "Table":
        """Return the table of some rows."""
        return Table.of(self.matrix[index], self.shift)

    def row(self, i: int) -> Floats:
        """Return one row of X - shift."""
        if isinstance(self.rows, DenseRows):
            return self.rows.values[i] - self.rows.shift
        out, own = np.zeros(self.n_columns), slice(*self.rows.indptr[i : i + 2])
        out[self.rows.indices[own]] = self.rows.data[own]
        return out

    def copy_of(self, index: Indices, dtype: Any = np.float64) -> Matrix:
        """Return some rows of X - shift, sparse if X is."""
        if self.shift is None:
            return sparse.csr_matrix(self.matrix[index], dtype=dtype)
        out = np.empty((len(index), self.n_columns), dtype)
        for part in self.blocks(len(index)):
            np.subtract(self.matrix[index[part]], self.shift, out=out[part])
        return out

    def columns(self, chosen: Indices) -> "Table":
        """Return the table of some columns, in increasing order."""
        if len(chosen) == self.n_columns:
            return self
        if isinstance(self.rows, SparseRows) and len(chosen):
            return Table.of(picked(self.rows, self.n_columns, chosen))
        # Unlike `take`, indexing does not first copy a matrix that is not C-ordered.
        values = np.empty((self.n_rows, len(chosen)), self.matrix.dtype)
        if self.shift is None:
            return Table.of(values)
        for part in split(self.n_rows, values.size // CACHED_BLOCK):
            values[part] = self.matrix[part, chosen]
        return Table.of(values, self.shift[chosen])

    def transposed(self, chosen: Indices) -> "Table":
        """Return the dense table whose rows are some columns of X - shift."""
        values = np.empty((len(chosen), self.n_rows))
        for part in split(self.n_rows, values.size // CACHED_BLOCK):
            index = np.arange(part.start, part.stop)
            values[:, part] = self.block(index, np.ones(len(index)), None, chosen)[:, :-1].T
        return Table.of(values)

    def block(
        self,
        index: Indices,
        factor: Floats,
        scale: Floats | None = None,
        chosen: Indices | None = None,
    ) -> Matrix:
        """Return some rows of A times a factor each, as a dense array of all columns or the chosen.

        With a ``scale`` for each column, they are also multiplied by that, and are float32.
        """
        if chosen is not None and not isinstance(self.rows, DenseRows):
            return self.take(index).columns(chosen).block(np.arange(len(index)), factor, scale)
        width = 1 + (self.n_columns if chosen is None else len(chosen))
        out = np.empty((len(index), width), float if scale is None else np.float32)
        scale = np.ones(width) if scale is None else scale
        if chosen is None:
            kernels.fill(self.rows, index, factor, scale, out)
        elif isinstance(self.rows, DenseRows):
            kernels.gather(self.rows, index, factor, chosen, scale, out)
        return out

    def block_of(self, part: slice = slice(None)) -> Floats:
        """Return a run of the rows of A as a dense array. The default is all of them."""
        index = np.arange(*part.indices(self.n_rows))
        return self.block(index, np.ones(len(index)))

    def blocks(self, length: int, least: int = 1) -> list[slice]:
        """Cut a list of rows into dense blocks that stay in the cache, of ``least`` or more."""
        return split(length, -(-length // max(least, CACHED_BLOCK // (self.n_columns + 1))))

    def times(self, vectors: Floats) -> Floats:
        """Return A times each vector."""
        out = np.empty((len(vectors), self.n_rows))
        self._sweep(np.ascontiguousarray(vectors), _NONE, out)
        return out

    def transposed_times(self, factors: Floats) -> Floats:
        """Return Aᵀ times each row of ``factors``."""
        return self._sweep(_NONE, factors, _NONE)

    def normal_times(self, vectors: Floats, factors: Floats) -> Floats:
        """Return Aᵀ diag(factors) A times each vector. One row of factors may serve them all."""
        return self._sweep(np.ascontiguousarray(vectors), factors, _NONE)

    def there_and_back(
        self, vectors: Floats, products: Floats, between: Callable[[slice], Floats], factors: Floats
    ) -> tuple[Floats, Floats]:
        """Set ``products`` to `times`, and return `transposed_times`, in one read of memory.

        ``between`` sets the factors of some rows from their products. Its sum comes first.
        """
        vectors, count = np.ascontiguousarray(vectors), len(vectors)
        totals: dict[int, Floats] = {}

        def add(part: slice, out: Floats) -> None:
            for own, block in self._stretches(part, count, _CACHED_ROWS):
                self._sweep_part(own, block, vectors, _NONE, products, _NONE)
                totals[own.start] = between(own)
                self._sweep_part(own, block, _NONE, factors, _NONE, out)

        image = summed(add, self.n_rows, self._sweep_cost(count, count), vectors.shape)
        return add_up([totals[start] for start in sorted(totals)]), image

    def _sweep(self, vectors: Floats, factors: Floats, products: Floats) -> Floats:
        count = len(vectors) or len(factors)
        shape = count if len(factors) else 0, self.n_columns + 1
        busy = float(count)
        if len(factors) > 1 and not self.is_sparse:  # only the kernel skips factors of zero
            busy = np.count_nonzero(factors) / self.n_rows

        def add(part: slice, out: Floats) -> None:
            for own, block in self._stretches(part, busy, np.inf):
                self._sweep_part(own, block, vectors, factors, products, out)

        return summed(add, self.n_rows, self._sweep_cost(count, busy), shape)

    def _sweep_cost(self, count: int, busy: float) -> float:
        """Return the cost of a pass for some classes, of which a row has ``busy`` on average."""
        reads = count if self.is_sparse or busy < MATRIX_CLASSES else matrix_passes(count)
        return reads * self.n_rows * self.row_cost

    def _stretches(self, part: slice, count: float, most: float) -> Iterator[tuple[slice, Matrix]]:
        """Cut rows into stretches of at ``most`` some cost. For many classes, make each a block."""
        length = part.stop - part.start
        by_blocks = count >= MATRIX_CLASSES and not self.is_sparse
        by_blocks &= count * length * self.row_cost > LEAST_PIECE
        cuts = split(length, int(length * self.row_cost / most))
        if by_blocks:  # adding to the result should cost less than reading the block
            cuts = self.blocks(length, max(_FEWEST_ROWS, min(2 * int(count), _ENOUGH_ROWS)))
        for within in cuts:
            own = slice(part.start + within.start, part.start + within.stop)
            yield own, self.block_of(own) if by_blocks else None

    def _sweep_part(
        self,
        part: slice,
        block: Matrix,
        vectors: Floats,
        factors: Floats,
        products: Floats,
        out: Floats,
    ) -> None:
        """Call `kernels.sweep`, or do the same by matrix products with a ``block`` of the rows."""
        if block is None:
            tile = max(_FEWEST_ROWS, int(NEAR_BLOCK / self.row_cost))
            kernels.sweep(
                self.rows,
                part.start,
                part.stop,
                vectors,
                factors,
                products,
                out,
                np.empty(tile, np.int64),
                np.empty(4),
            )
        elif not len(factors):
            products[:, part] = thin_products.times(block, vectors)
        else:
            own = factors[:, part] * (thin_products.times(block, vectors) if len(vectors) else 1.0)
            thin_products.add_transposed_times(block, own, out)

    def moments(self, weight: Floats) -> Floats:
        """Return each column's weighted sum, and below it the weighted sum of its squares."""

        def add(part: slice, out: Floats) -> None:
            kernels.moments(self.rows, part.start, part.stop, weight, out[0], out[1])

        return summed(add, self.n_rows, self.n_rows * self.row_cost, (2, self.n_columns + 1))

    def many_moments(self, weights: Floats) -> Floats:
        """Return the `moments` for each row of ``weights``."""
        count = len(weights)
        if self.is_sparse or np.count_nonzero(weights) < MATRIX_CLASSES * self.n_rows:
            return np.array([self.moments(row) for row in weights])

        def add(part: slice, out: Floats) -> None:
            for own, block in self._stretches(part, count, np.inf):
                block = self.block_of(own) if block is None else block
                out[:, 0] += weights[:, own] @ block
                out[:, 1] += weights[:, own] @ block**2

        cost = 2 * self._sweep_cost(count, count)
        return summed(add, self.n_rows, cost, (count, 2, self.n_columns + 1))

    def sizes(self, factors: Floats) -> Floats:
        """Return each row of ``factors`` times the absolute values of X - shift."""

        def add(part: slice, out: Floats) -> None:
            kernels.sizes(self.rows, part.start, part.stop, factors, out)

        cost = len(factors) * self.n_rows * self.row_cost
        return summed(add, self.n_rows, cost, (len(factors), self.n_columns))

    def squared_norms(self, index: Indices, scale: Floats) -> Floats:
        """Return the sum of ``scale`` times the squared entries, for some rows."""
        out = np.empty(len(index))
        parallel_map(
            lambda part: kernels.squared_norms(self.rows, index[part], scale, out[part]),
            pieces(len(index), len(index) * self.row_cost),
        )
        return out

    def squared_projections(self, index: Indices, probes: Floats) -> Floats:
        """Return the squared norm of each row of ``A[index] @ probes.T``."""
        out = np.zeros(len(index))
        parallel_map(
            lambda part: kernels.project(self.rows, index[part], probes, out[part]),
            pieces(len(index), len(index) * len(probes) * self.row_cost),
        )
        return out

    def group_sums(self, factor: Floats, group: Indices, count: int) -> Floats:
        """Return for each group the sum of its rows times their factors."""

        def add(part: slice, out: Floats) -> None:
            kernels.scatter(self.rows, part.start, part.stop, factor, group, out)

        return summed(add, self.n_rows, self.n_rows * self.row_cost, (count, self.n_columns + 1))


def matrix_passes(count: int) -> float:
    """Return how many plain passes cost as much as one by matrix products, for some classes."""
    return _MATRIX_PASS + count * _MATRIX_CLASS


def read_only(array: Matrix) -> Matrix:
    """Return a read-only view, so that one compiled kernel serves both kinds of array."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def stacked(blocks: list[Matrix]) -> Matrix:
    """Return blocks of rows as one matrix, which is sparse if any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_matrix(block) for block in blocks], format="csr")
    return np.vstack(blocks)
