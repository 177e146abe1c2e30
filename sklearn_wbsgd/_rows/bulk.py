"""Where the bulk of a column's values lies, whatever fill values or outliers it also holds.

A column is centred on its mean. But a fill value such as 1e20 drags the mean so far that
subtracting it would round all other values away. The *middle* of the bulk then takes its place.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Indices
from .base import Rows
from .chunk import Chunk

#: No centre can change a column of a smaller root mean square by more than about 1e-14.
LARGE_VALUE = 100.0
#: So many widths from the middle is far. Beside a mean that is nearer, the bulk keeps 13 digits.
FAR = 1e3
#: Outliers that are this many times the bulk leave it few digits in a sum of squares.
SWAMPED = 1e6
#: A quantile of a value that every row has is taken from about this many rows.
QUANTILE_SAMPLE = 4096
#: Only so many of the largest columns are made dense, or read in full if above that size.
_MOST_COLUMNS, _LEAST_SCANNED = 256, 1e4


class Bulk(NamedTuple):
    #: The median of each column's distinct values, so that a repeated value counts only once.
    middle: Floats
    #: The distance from there to the nearer quartile. It is infinite if that is not known.
    width: Floats

    def is_far(self, means: Floats) -> Flags:
        """Whether each mean is a poor centre for its column."""
        return np.abs(means - self.middle) > FAR * self.width


def bulk_of(columns: Floats) -> Bulk:
    """Return the bulk of each column of a dense array."""
    ordered, ranks = np.sort(columns, axis=0), np.zeros(columns.shape, np.int64)
    np.cumsum(ordered[1:] != ordered[:-1], axis=0, out=ranks[1:])
    last, every = ranks[-1], np.arange(columns.shape[1])
    middle, below, above = (
        ordered[(ranks < rank).sum(axis=0), every]
        for rank in (last // 2, last // 4, (3 * last + 3) // 4)
    )
    sides = np.array([middle - below, above - middle])
    return Bulk(middle, np.where(sides > 0, sides, np.inf).min(axis=0))


def sample_of(index: Indices) -> Indices:
    """Return a few evenly spaced rows."""
    count = min(len(index), 8 + 2 * math.isqrt(len(index)))
    return index[np.arange(count) * len(index) // count]


def bulk_of_rows(rows: Rows, sizes: Floats, is_sparse: bool) -> Bulk:
    """Return the bulk of the columns whose ``sizes`` are large. Of chunks, the narrowest counts."""
    bulk = Bulk(np.zeros(len(sizes)), np.full(len(sizes), np.inf))
    if not len(chosen := np.flatnonzero(sizes > LARGE_VALUE)):
        return bulk
    largest = np.sort(chosen[np.argsort(-sizes[chosen])[:_MOST_COLUMNS]])
    chosen = largest if is_sparse else chosen
    may_scan = np.isin(chosen, largest) & (sizes[chosen] > _LEAST_SCANNED)
    found = np.array(rows.total(_of_chunk, chosen=chosen, may_scan=may_scan))
    best = found[:, 1].argmin(axis=0)
    bulk.middle[chosen], bulk.width[chosen] = found[best, :, np.arange(len(chosen))].T
    return bulk


def _of_chunk(chunk: Chunk, *, chosen: Indices, may_scan: Flags) -> list[Bulk]:
    index = sample_of(chunk.index)
    sample = chunk.matrix.centred(index, chosen)
    bulk = bulk_of(sample)
    # Two values do not tell which of them is the outlier. All rows are then read.
    has_two = ((sample == sample.min(axis=0)) | (sample == sample.max(axis=0))).all(axis=0)
    if len(unclear := np.flatnonzero(has_two & may_scan)):
        for j, values in zip(unclear, _values(chunk, chosen[unclear]), strict=True):
            bulk.middle[j], bulk.width[j] = np.ravel(bulk_of(values[:, None].astype(float)))
    return [bulk]


def _values(chunk: Chunk, chosen: Indices) -> Iterator[Floats]:
    """Yield the values of each chosen column. One zero stands for all that are not stored."""
    if not chunk.matrix.is_sparse:
        yield from (chunk.matrix.values[chunk.index, j] for j in chosen)
        return
    columns = chunk.matrix.columns(chosen).values[chunk.index].tocsc()
    for values in np.split(columns.data, columns.indptr[1:-1]):
        yield np.pad(values, (0, int(len(values) < len(chunk.index))))
