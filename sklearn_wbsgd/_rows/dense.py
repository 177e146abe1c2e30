"""A dense X, which is never copied. Its blocks are made float64 as they are read.

A product with X - shift can be had from one with X, but loses as many digits as the shift is larger
than the spread of its column. So unless the shift *is slight*, each block is centred first.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._costs import CACHED_BLOCK, ROW_OVERHEAD
from .._runtime.threads import split
from .._types import Array, Floats, Indices
from .matrix import Matrix, Selection
from .primitives import DenseRows, read_only

#: A block has at least so many rows for each class, since it adds to all of their coefficients.
_ROWS_PER_CLASS = 8
#: A matrix product gains nothing from more rows than this.
_ENOUGH_ROWS = 256
#: Nor are those reasons for a block of more values than this.
_MOST_VALUES = 2**22
#: Rows with a factor of zero are left out of a product if no more than this share remains.
_WORTH_SKIPPING = 0.5


class Dense(Matrix):
    is_sparse = False
    shift: Floats

    def __init__(self, values: Array, shift: Floats | None = None, is_slight: bool = False) -> None:
        self.values, (self.n_rows, self.n_columns) = values, values.shape
        self.shift = np.zeros(self.n_columns) if shift is None else shift
        self.is_slight = is_slight or shift is None
        self.is_converted = values.dtype != float
        self._kept: Floats | None = None
        self.row_cost = ROW_OVERHEAD + self.n_columns

    def __reduce__(self) -> tuple[Any, ...]:
        return Dense, (self.values, self.shift, self.is_slight)

    def __sizeof__(self) -> int:
        """Tell Dask's scheduler what moving this would cost."""
        return self.values.nbytes

    @cached_property
    def rows(self) -> DenseRows:
        return DenseRows(read_only(self.values), self.shift)

    def take(self, rows: Selection) -> "Dense":
        return Dense(self.values[rows], self.shift, self.is_slight)

    def columns(self, chosen: Indices) -> "Dense":
        if len(chosen) == self.n_columns:
            return self
        values = np.empty((self.n_rows, len(chosen)), self.values.dtype)
        for rows in split(self.n_rows, values.size // CACHED_BLOCK):
            values[rows] = self.values[rows, chosen]
        return Dense(values, self.shift[chosen], self.is_slight)

    def centred(self, rows: Selection = slice(None), chosen: Indices | None = None) -> Floats:
        if chosen is None:
            values, shift = self.values[rows], self.shift
        else:
            across = rows if isinstance(rows, slice) else rows[:, None]
            values, shift = self.values[across, chosen], self.shift[chosen]
        return np.subtract(values, shift, order="C")

    def copy_of(self, index: Indices) -> Array:
        out = np.empty((len(index), self.n_columns))
        for part in split(len(index), out.size // CACHED_BLOCK):
            out[part] = self.centred(index[part])
        return out

    @property
    def _block(self) -> Floats:
        """What products multiply: X, or X - shift unless that is slight."""
        if self._kept is None:  # before Python 3.12, `cached_property` has one lock for all blocks
            order: Any = "K" if self.values.flags.forc else "C"
            self._kept = np.asarray(self.values, float, order) if self.is_slight else self.centred()
        return self._kept

    def _squared(self) -> "Dense":
        if not (self.is_slight and self.shift.any()):
            return Dense(np.square(self._block))
        block = self.centred()
        return Dense(np.square(block, out=block))

    def _sizes(self, factors: Floats) -> Floats:
        out = Dense(np.abs(self._block))._transposed_times(factors)
        out[:, :-1] += self.is_slight * np.abs(self.shift) * out[:, -1:]
        return out

    # Unlike `@`, `np.dot` releases the interpreter's lock even if its result is small.

    def _times(self, vectors: Floats) -> Floats:
        coef, intercepts = vectors[:, :-1], vectors[:, -1]
        out = np.dot(coef, self._block.T)
        out += (intercepts - coef @ self.shift if self.is_slight else intercepts)[:, None]
        return out

    def _transposed_times(self, factors: Floats) -> Floats:
        out, totals = np.dot(factors, self._block), np.add.reduce(factors, axis=1, keepdims=True)
        if self.is_slight:
            out -= totals * self.shift
        return np.concatenate([out, totals], axis=1)

    def _normal_times(self, vectors: Floats, factors: Floats) -> Floats:
        block, used = self, np.flatnonzero(factors.any(axis=0))
        if len(used) <= _WORTH_SKIPPING * self.n_rows:
            block, factors = self.take(used), factors[:, used]
        return block._transposed_times(factors * block._times(vectors))

    def _fewest_rows(self, count: int) -> float:
        return min(_ROWS_PER_CLASS * count, _ENOUGH_ROWS, _MOST_VALUES / self.row_cost)
