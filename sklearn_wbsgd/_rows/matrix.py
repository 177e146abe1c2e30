"""What a fit needs of X, however that is stored."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._runtime.memory import working_memory
from .._runtime.threads import parallel_map, parallel_sum, split
from .._types import Array, Floats, Indices
from .primitives import Storage

T = TypeVar("T")
#: Some rows, by their range or their numbers.
Selection = slice | Indices

#: A block of rows has about so many values. So it stays in the cache between its products,
#: and outweighs the cost of its Python code.
_BLOCK_VALUES = 2**19
#: With their temporary arrays, its values each take so many bytes of the working memory.
_BYTES_PER_VALUE = 32
#: However little of that there is, a block may have so many.
_FEWEST_VALUES = 2**17
#: For work that copies each block, it has this share of those.
_COPIED_SHARE = 0.25
#: If it must be made float64, it has this share.
_CONVERTED_SHARE = 0.5
#: Each class or target counts as so many more values in a row, for the arrays of its loss.
_VALUES_PER_SCORE = 4


class Matrix:
    """The matrix A = [X - shift, 1].

    Every coefficient vector has ``n_columns + 1`` entries, the last for the column of ones.
    Products take and give one row of an array for each class or target. A subclass works them out
    on one *block* of rows, and this class shares the blocks of a larger matrix among the threads.
    """

    #: X itself, and what is subtracted from its columns unless it is sparse.
    values: Array
    shift: Floats | None
    n_rows: int
    n_columns: int
    #: What visiting an average row costs.
    row_cost: float
    is_sparse: bool
    #: Whether each block is made float64 as it is read.
    is_converted = False

    @property
    def rows(self) -> Storage:
        """The form in which kernels read single rows."""
        raise NotImplementedError

    def take(self, rows: Selection) -> "Matrix":
        """Return the matrix of some rows. A range of them needs no copy."""
        raise NotImplementedError

    def columns(self, chosen: Indices) -> "Matrix":
        """Return the matrix of some columns, in increasing order."""
        raise NotImplementedError

    def centred(self, rows: Selection = slice(None), chosen: Indices | None = None) -> Floats:
        """Return some rows of X - shift as a new dense array, of all columns or the chosen."""
        raise NotImplementedError

    def copy_of(self, index: Indices) -> Array:
        """Return some rows of X - shift, sparse if X is."""
        raise NotImplementedError

    def _squared(self) -> "Matrix":
        """Return the block of the squared entries."""
        raise NotImplementedError

    def _sizes(self, factors: Floats) -> Floats:
        raise NotImplementedError

    def _times(self, vectors: Floats) -> Floats:
        raise NotImplementedError

    def _transposed_times(self, factors: Floats) -> Floats:
        raise NotImplementedError

    def _normal_times(self, vectors: Floats, factors: Floats) -> Floats:
        raise NotImplementedError

    def _fewest_rows(self, count: int) -> float:
        """Return the rows that a block needs, to be worth its own sums for ``count`` classes."""
        raise NotImplementedError

    def blocks(self, count: int = 1, copies: bool = False) -> list[slice]:
        """Cut the rows into blocks, for work on so many classes or targets."""
        share = _CONVERTED_SHARE if self.is_converted else 1.0
        size = min(_BLOCK_VALUES, max(working_memory() / _BYTES_PER_VALUE, _FEWEST_VALUES))
        size *= _COPIED_SHARE if copies else share
        length = size / (self.row_cost + _VALUES_PER_SCORE * count)
        pairs = self.n_rows / max(length, self._fewest_rows(count)) / 2
        return split(self.n_rows, 2 * round(pairs) if pairs >= 1 else 1)  # two threads end together

    def total(
        self, function: Callable[["Matrix", slice], T], count: int, copies: bool = False
    ) -> T:
        """Add up a function of each block and its place, as `parallel_sum` does."""
        if len(blocks := self.blocks(count, copies)) == 1:
            return function(self, blocks[0])
        size = count * (self.n_columns + 1)
        return parallel_sum(lambda rows: function(self.take(rows), rows), blocks, size)

    def _joined(
        self, function: Callable[["Matrix"], Floats], count: int, copies: bool = False
    ) -> Floats:
        if len(blocks := self.blocks(count, copies)) == 1:
            return function(self)
        parts = parallel_map(lambda rows: function(self.take(rows)), blocks)
        return np.concatenate(parts, axis=-1)

    def times(self, vectors: Floats) -> Floats:
        """Return A times each vector."""
        return self._joined(lambda block: block._times(vectors), len(vectors))

    def transposed_times(self, factors: Floats) -> Floats:
        """Return Aᵀ times each row of ``factors``."""
        return self.total(
            lambda block, rows: block._transposed_times(factors[:, rows]), len(factors)
        )

    def normal_times(self, vectors: Floats, factors: Floats) -> Floats:
        """Return Aᵀ diag(factors) A times each vector. One row of factors may serve them all."""
        return self.total(
            lambda block, rows: block._normal_times(vectors, factors[:, rows]), len(vectors)
        )

    def moments(self, weights: Floats) -> Floats:
        """Return each column's weighted sum, and below it that of its squares.

        If ``weights`` has several rows, so has the result.
        """

        def of_block(block: Matrix, rows: slice) -> Floats:
            own = factors[:, rows]
            squares = block._squared()._transposed_times(own)
            return np.stack([block._transposed_times(own), squares], axis=1)

        factors = np.atleast_2d(weights)
        moments = self.total(of_block, len(factors), copies=True)
        return moments if weights.ndim == 2 else moments[0]

    def sizes(self, factors: Floats) -> Floats:
        """Return the sum of the sizes of the terms in each entry of `transposed_times`."""
        return self.total(
            lambda block, rows: block._sizes(factors[:, rows]), len(factors), copies=True
        )

    def squared_norms(self, scale: Floats, index: Indices | None = None) -> Floats:
        """Return the sum of ``scale`` times the squared entries, for all rows or some."""
        return self._of_rows(lambda own: own._squared()._times(scale[None])[0], index)

    def squared_projections(self, probes: Floats, index: Indices) -> Floats:
        """Return the squared norm of each row of ``A[index] @ probes.T``."""
        return self._of_rows(lambda own: (own.times(probes) ** 2).sum(axis=0), index)

    def _of_rows(self, function: Callable[["Matrix"], Floats], index: Indices | None) -> Floats:
        if index is None or len(index) == self.n_rows:
            values = self._joined(function, 1, copies=True)
            return values if index is None else values[index]
        parts = split(len(index), 1 + len(index) * len(self.blocks(copies=True)) // self.n_rows)
        return np.concatenate(parallel_map(lambda own: function(self.take(index[own])), parts))

    def to_dense(self, rows: Selection = slice(None), chosen: Indices | None = None) -> Floats:
        """Return what `centred` does, with the column of ones."""
        values = self.centred(rows, chosen)
        return np.concatenate([values, np.ones((len(values), 1))], axis=1)
