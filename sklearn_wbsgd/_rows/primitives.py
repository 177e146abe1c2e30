"""The few operations on single rows that the sequential kernels are written over.

Each has a dense and a CSR body, chosen when the kernel is compiled. They can be called
from kernels only. Unless it says otherwise, each ignores entries of a vector beyond the row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._runtime.compile import device, overloaded
from .._runtime.hints import touch
from .._types import Floats, Indices


class DenseRows(NamedTuple):
    """Row i is ``values[i] - shift``, subtracted as it is read."""

    values: NDArray[Any]
    shift: Floats


class SparseRows(NamedTuple):
    """CSR arrays without duplicates. Unsigned indices spare a wrap-around test."""

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[Any]


Storage: TypeAlias = DenseRows | SparseRows
#: Four row numbers. Dense rows read four at a time share their loads and wait for memory together.
Quad: TypeAlias = tuple[int, int, int, int]
#: How many rows ahead of its work a kernel calls `prefetch`.
AHEAD = 8


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view, so that one compiled kernel serves both kinds of array."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def _or_sparse(sparse: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make the decorated dense body a primitive that uses ``sparse`` for CSR rows."""

    def register(dense: Callable[..., Any]) -> Callable[..., Any]:
        def choose(rows: Any, *_: Any) -> Callable[..., Any]:
            return dense if rows.instance_class is DenseRows else sparse

        @overloaded(choose)
        def interpreted(rows: Storage, *rest: Any) -> Any:
            return (dense if type(rows) is DenseRows else sparse)(rows, *rest)

        return interpreted

    return register


def _sparse_dot(rows: SparseRows, i: int, vector: Floats) -> float:
    total = 0.0
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        total += rows.data[k] * vector[rows.indices[k]]
    return total


@_or_sparse(_sparse_dot)
def dot(rows: DenseRows, i: int, vector: Floats) -> float:
    """Return row i times ``vector``."""
    total = 0.0
    for j in range(len(rows.shift)):
        total += (rows.values[i, j] - rows.shift[j]) * vector[j]
    return total


def _sparse_axpy(rows: SparseRows, i: int, factor: float, out: Floats) -> None:
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        out[rows.indices[k]] += factor * rows.data[k]


@_or_sparse(_sparse_axpy)
def axpy(rows: DenseRows, i: int, factor: float, out: Floats) -> None:
    """Add ``factor`` times row i to ``out``."""
    for j in range(len(rows.shift)):
        out[j] += factor * (rows.values[i, j] - rows.shift[j])


@device
def quad_at(index: Indices, first: int, stop: int) -> Quad:
    """Return four entries from ``first`` on, repeating the last one before ``stop``."""
    last = stop - 1
    return (
        index[first],
        index[min(first + 1, last)],
        index[min(first + 2, last)],
        index[min(first + 3, last)],
    )


def _sparse_dots(rows: SparseRows, quad: Quad, vector: Floats, out: Floats) -> None:
    for m in range(4):
        repeated = m > 0 and quad[m] == quad[m - 1]
        out[m] = out[m - 1] if repeated else dot(rows, quad[m], vector) + vector[-1]


@_or_sparse(_sparse_dots)
def dots(rows: DenseRows, quad: Quad, vector: Floats, out: Floats) -> None:
    """Set ``out`` to four rows times ``vector``, whose last entry is an intercept."""
    (values, shift), (a, b, c, d) = rows, quad
    first = second = third = fourth = 0.0
    for j in range(len(shift)):
        first += (values[a, j] - shift[j]) * vector[j]
        second += (values[b, j] - shift[j]) * vector[j]
        third += (values[c, j] - shift[j]) * vector[j]
        fourth += (values[d, j] - shift[j]) * vector[j]
    last = vector[-1]
    out[0], out[1], out[2], out[3] = first + last, second + last, third + last, fourth + last


def _sparse_axpys(rows: SparseRows, quad: Quad, factors: Floats, out: Floats) -> None:
    for m in range(4):
        if factors[m] != 0.0:
            axpy(rows, quad[m], factors[m], out)
            out[-1] += factors[m]


@_or_sparse(_sparse_axpys)
def axpys(rows: DenseRows, quad: Quad, factors: Floats, out: Floats) -> None:
    """Add four rows times ``factors`` to ``out``, whose last entry is an intercept's."""
    (values, shift), (a, b, c, d) = rows, quad
    first, second, third, fourth = factors[0], factors[1], factors[2], factors[3]
    if first != 0.0 or second != 0.0 or third != 0.0 or fourth != 0.0:
        for j in range(len(shift)):
            out[j] += (
                first * (values[a, j] - shift[j])
                + second * (values[b, j] - shift[j])
                + third * (values[c, j] - shift[j])
                + fourth * (values[d, j] - shift[j])
            )
        out[-1] += first + second + third + fourth


def _sparse_scaled_axpy(
    rows: SparseRows, i: int, factor: float, scale: Floats, out: Floats
) -> None:
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        out[rows.indices[k]] += factor * rows.data[k] * scale[rows.indices[k]]


@_or_sparse(_sparse_scaled_axpy)
def scaled_axpy(rows: DenseRows, i: int, factor: float, scale: Floats, out: Floats) -> None:
    """Add ``factor`` times ``scale`` times row i to ``out``."""
    for j in range(len(rows.shift)):
        out[j] += factor * scale[j] * (rows.values[i, j] - rows.shift[j])


def _sparse_put(rows: SparseRows, i: int, factor: float, scale: Floats, out: Floats) -> None:
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        out[rows.indices[k]] = factor * rows.data[k] * scale[rows.indices[k]] if factor else 0.0


@_or_sparse(_sparse_put)
def put(rows: DenseRows, i: int, factor: float, scale: Floats, out: Floats) -> None:
    """Set the entries of ``out`` that row i stores to ``factor`` times ``scale`` times the row."""
    for j in range(len(rows.shift)):
        out[j] = factor * scale[j] * (rows.values[i, j] - rows.shift[j])


def _sparse_square_dot(rows: SparseRows, i: int, vector: Floats) -> float:
    total = 0.0
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        total += rows.data[k] * vector[rows.indices[k]] * rows.data[k]
    return total


@_or_sparse(_sparse_square_dot)
def square_dot(rows: DenseRows, i: int, vector: Floats) -> float:
    """Return the squared entries of row i times ``vector``."""
    total = 0.0
    for j in range(len(rows.shift)):
        value = rows.values[i, j] - rows.shift[j]
        total += value * value * vector[j]
    return total


# These count values, since dividing bytes by their size would cost more than a short row does.
_LINE = 8  # of float64 in a cache line
_PREFETCHED = 256  # of a row; the processor follows a longer one by itself


def _sparse_locate(rows: SparseRows, i: int) -> None:
    touch(rows.indptr, i)


@_or_sparse(_sparse_locate)
def locate(rows: DenseRows, i: int) -> None:
    """Start fetching where row i is stored, which a later `prefetch` would have to wait for."""


def _sparse_prefetch(rows: SparseRows, i: int) -> None:
    start = np.int64(rows.indptr[i])
    stop = min(np.int64(rows.indptr[i + 1]), start + _PREFETCHED)
    for k in range(start, stop, _LINE):
        touch(rows.data, k)
        touch(rows.indices, k)


@_or_sparse(_sparse_prefetch)
def prefetch(rows: DenseRows, i: int) -> None:
    """Start fetching row i, since batches visit rows in no order memory can predict."""
    row = rows.values[i]
    for j in range(0, min(len(row), _PREFETCHED), _LINE):
        touch(row, j)
