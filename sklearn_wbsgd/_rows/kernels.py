"""The compiled loops behind the passes of a `Table`. A is X with a column of ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.compile import kernel
from .._types import Floats, Indices
from .primitives import (
    AHEAD,
    DenseRows,
    Storage,
    add_moments,
    add_outer,
    add_sizes,
    axpy,
    copy_row,
    dot,
    prefetch,
    square_dot,
    sweep_rows,
)


@kernel
def sweep(
    rows: Storage,
    start: int,
    stop: int,
    vectors: Floats,
    factors: Floats,
    products: Floats,
    out: Floats,
    tile: Indices,
    four: Floats,
) -> None:
    """Set ``products`` to A v, or add Aᵀf or Aᵀ(f · A v) to ``out``, by which are not empty.

    Each tile of rows is read from memory once for all classes, and without its rows of f = 0.
    """
    empty = four[:0]
    for first in range(start, stop, len(tile)):
        for k in range(max(len(vectors), len(factors))):
            vector = vectors[k] if len(vectors) else empty
            factor = factors[min(k, len(factors) - 1)] if len(factors) else empty
            product, total = (empty, out[k]) if len(factors) else (products[k], empty)
            count = 0
            for i in range(np.uint64(first), np.uint64(min(first + len(tile), stop))):
                tile[np.uint64(count)] = i
                count += factor[i] != 0.0 if len(factor) else True
            sweep_rows(rows, tile[:count], vector, factor, product, total, four)


@kernel
def moments(
    rows: Storage, start: int, stop: int, weight: Floats, sums: Floats, squares: Floats
) -> None:
    total = 0.0
    for i in range(start, stop):
        if weight[i] != 0.0:
            prefetch(rows, min(i + AHEAD, stop - 1))
            add_moments(rows, i, weight[i], sums, squares)
            total += weight[i]
    sums[-1] += total
    squares[-1] += total


@kernel
def sizes(rows: Storage, start: int, stop: int, factors: Floats, out: Floats) -> None:
    for i in range(start, stop):
        for k in range(len(factors)):
            if factors[k, i] != 0.0:
                add_sizes(rows, i, factors[k, i], out[k])


@kernel
def squared_norms(rows: Storage, index: Indices, scale: Floats, out: Floats) -> None:
    for k in range(len(index)):
        prefetch(rows, index[min(k + AHEAD, len(index) - 1)])
        out[k] = square_dot(rows, index[k], scale) + scale[-1]


@kernel
def project(rows: Storage, index: Indices, probes: Floats, out: Floats) -> None:
    for k in range(len(index)):
        prefetch(rows, index[min(k + AHEAD, len(index) - 1)])
        for m in range(len(probes)):
            product = dot(rows, index[k], probes[m]) + probes[m, -1]
            out[k] += product * product


@kernel
def scatter(
    rows: Storage, start: int, stop: int, factor: Floats, group: Indices, out: Floats
) -> None:
    for i in range(start, stop):
        if factor[i] != 0.0:
            axpy(rows, i, factor[i], out[group[i]])
            out[group[i], -1] += factor[i]


@kernel
def fill(rows: Storage, index: Indices, factor: Floats, scale: Floats, out: NDArray[Any]) -> None:
    for k in range(len(index)):
        prefetch(rows, index[min(k + AHEAD, len(index) - 1)])
        copy_row(rows, index[k], factor[k], scale, out, k)
        out[k, -1] = factor[k] * scale[-1]


@kernel
def outer_products(rows: Storage, start: int, stop: int, weights: Floats, out: Floats) -> None:
    """Add Aᵀ diag(w) A to one matrix of ``out`` for each row w of ``weights``."""
    for k in range(len(weights)):
        matrix = out[k]
        for i in range(start, stop):
            if weights[k, i] != 0.0:
                add_outer(rows, i, weights[k, i], matrix)
                matrix[-1, -1] += weights[k, i]
        for j in range(len(matrix)):
            matrix[j, -1] = matrix[-1, j]


@kernel
def gather(
    rows: DenseRows,
    index: Indices,
    factor: Floats,
    chosen: Indices,
    scale: Floats,
    out: NDArray[Any],
) -> None:
    """Like `fill`, for some columns of dense rows."""
    for k in range(len(index)):
        prefetch(rows, index[min(k + AHEAD, len(index) - 1)])
        row = rows.values[index[k]]
        for m in range(len(chosen)):
            j = np.uint64(chosen[m])
            out[k, m] = factor[k] * scale[m] * (row[j] - rows.shift[j])
        out[k, -1] = factor[k] * scale[-1]
