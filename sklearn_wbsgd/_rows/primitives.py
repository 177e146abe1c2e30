"""The few row operations that every kernel is written over.

Each has a dense and a CSR body, chosen when the kernel is compiled. They can be called
from kernels only. Vectors may be longer than a row; the rest is ignored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from .._compile import OPTIONS
from .._types import Floats


class DenseRows(NamedTuple):
    """Row i is ``values[i] - shift``, subtracted as it is read."""

    values: NDArray[Any]
    shift: Floats


class SparseRows(NamedTuple):
    """CSR arrays without duplicates. Unsigned indices spare a wrap-around test."""

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[Any]


Rows: TypeAlias = DenseRows | SparseRows
#: How many rows ahead of its work a kernel calls `prefetch`.
AHEAD = 4


def _or_sparse(sparse: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make the decorated dense body a primitive that uses ``sparse`` for CSR rows."""

    def register(dense: Callable[..., Any]) -> Callable[..., Any]:
        def choose(rows: Any, *_: Any) -> Callable[..., Any]:
            return dense if rows.instance_class is DenseRows else sparse

        overload(dense, jit_options=OPTIONS | {"forceinline": True}, strict=False)(choose)
        return dense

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


def _sparse_moments(rows: SparseRows, i: int, factor: float, sums: Floats, squares: Floats) -> None:
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        scaled = factor * rows.data[k]
        sums[rows.indices[k]] += scaled
        squares[rows.indices[k]] += scaled * rows.data[k]


@_or_sparse(_sparse_moments)
def add_moments(rows: DenseRows, i: int, factor: float, sums: Floats, squares: Floats) -> None:
    """Add ``factor`` times row i to ``sums``, and times its squares to ``squares``."""
    for j in range(len(rows.shift)):
        value = rows.values[i, j] - rows.shift[j]
        sums[j] += factor * value
        squares[j] += factor * value * value


def _touch(_: Any, array: Any, offset: Any) -> Any:
    """Ask the processor to fetch the element ``offset`` places into ``array``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        pointer, int32 = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        address = builder.bitcast(builder.gep(data, [args[1]]), pointer)
        builder.call(hint, [address, int32(0), int32(2), int32(1)])  # read, keep, data

    return types.void(array, types.int64), generate


touch: Callable[[NDArray[Any], Any], None] = cast("Any", intrinsic(_touch))
_LINE = 64  # bytes in a cache line
_PREFETCHED = 2048  # bytes of a row; the processor follows a longer one by itself


def _sparse_prefetch(rows: SparseRows, i: int) -> None:
    start = np.int64(rows.indptr[i])
    stop = min(np.int64(rows.indptr[i + 1]), start + _PREFETCHED // 8)
    for k in range(start, stop, _LINE // 8):
        touch(rows.data, k)
        touch(rows.indices, k)


@_or_sparse(_sparse_prefetch)
def prefetch(rows: DenseRows, i: int) -> None:
    """Start fetching row i, since batches visit rows in no order memory can predict."""
    size = rows.values.itemsize
    start = i * rows.values.strides[0] // size
    for j in range(0, min(len(rows.shift), _PREFETCHED // size), _LINE // size):
        touch(rows.values, start + j)
