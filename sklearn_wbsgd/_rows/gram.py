"""Gram matrices Aᵀ diag(w) A of a table, by whichever of two routes costs less."""

import numpy as np

from .._costs import CACHED_BLOCK, CALL_COST, PRODUCT_FLOPS, ROW_OVERHEAD, SPARSE_VALUE
from .._linalg.triangles import TILE, add_square, mirror
from .._runtime.threads import add_up, parallel_map, pieces, serial_map, split, summed
from .._types import Floats, Indices
from . import kernels
from .table import Table

#: The cost of copying a value into a block.
_COPY_COST = 2
#: The cost of one pair of a row's entries, if rows are added one at a time.
_PAIR_COST = 1.5
#: A temporary array holds about this many values at most.
_LARGEST_TEMPORARY = 2**21
#: A block need not have more rows than this for its matrix product to be quick.
_TALLEST_BLOCK = 2048


def row_costs(width: int, pairs: float) -> tuple[float, float]:
    """Return what a row costs by matrix products and one by one, for its ``pairs`` of entries."""
    by_blocks = width * (width / PRODUCT_FLOPS + _COPY_COST)
    return by_blocks + ROW_OVERHEAD, pairs * _PAIR_COST + ROW_OVERHEAD


def gram(table: Table, weights: Floats, scale: Floats | None = None) -> Floats:
    """Return one Gram matrix for each row of ``weights``.

    With a ``scale`` that brings each column near unit norm, it may be in single precision.
    """
    width, count = table.n_columns + 1, np.count_nonzero(weights)
    stored = (table.row_cost - ROW_OVERHEAD) / (SPARSE_VALUE if table.is_sparse else 4)
    by_blocks, one_by_one = row_costs(width, stored**2 * (1 if table.is_sparse else 4))
    if count * one_by_one > count * by_blocks + len(weights) * CALL_COST:
        if len(weights) == 1:
            return _by_blocks(table, weights[0], scale)[None]
        stack = np.empty((len(weights), width, width))

        def fill(k: int) -> None:
            stack[k] = _by_blocks(table, weights[k], scale, is_shared=False)

        parallel_map(fill, range(len(weights)))
        return stack

    def add(part: slice, out: Floats) -> None:
        kernels.outer_products(table.rows, part.start, part.stop, weights, out)

    return summed(add, table.n_rows, count * one_by_one, (len(weights), width, width))


def of_columns(table: Table, weight: Floats, chosen: Indices, scale: Floats | None) -> Floats:
    """Return the `gram` of some columns and the ones. Dense columns are not copied."""
    if table.is_sparse or len(chosen) == table.n_columns:
        return gram(table.columns(chosen), weight[None], scale)[0]
    return _by_blocks(table, weight, scale, chosen)


def _by_blocks(
    table: Table,
    weight: Floats,
    scale: Floats | None,
    chosen: Indices | None = None,
    is_shared: bool = True,
) -> Floats:
    """``is_shared`` says whether to cut the rows into pieces for threads."""
    width = 1 + (table.n_columns if chosen is None else len(chosen))
    index = np.flatnonzero(weight != 0)  # flags are searched faster than floats
    unit = 1.0 if scale is None or not len(index) else float(weight.max())
    is_narrow = width <= TILE  # NumPy's product is then the quicker, but fills both halves
    if is_narrow and scale is None and len(index) * width <= CACHED_BLOCK:
        block = table.block(index, np.sqrt(weight[index]), None, chosen)
        return block.T @ block

    def add_block(total: Floats, rows: Indices) -> None:
        block = table.block(rows, np.sqrt(weight[rows] / unit), scale, chosen)
        if is_narrow:
            total += np.dot(block.T, block)  # for a small result, @ would keep Python's lock
            return
        # Long sums stay in double precision.
        own = total if scale is None else np.zeros(total.shape, block.dtype)
        add_square(own, block, False)
        if own is not total:
            total += own

    def add(part: slice) -> Floats:
        own, total = index[part], np.zeros((width, width))
        height = max(min(4 * width, _TALLEST_BLOCK), CACHED_BLOCK // width)
        blocks = split(len(own), -(-len(own) // height))
        serial_map(lambda within: add_block(total, own[within]), blocks if len(own) else [])
        return total

    parts = pieces(len(index), len(index) * row_costs(width, 0)[0])
    most = max(2, 2 * (CACHED_BLOCK // width**2))  # each piece holds a matrix
    total = add_up(parallel_map(add, split(len(index), min(len(parts), most) * is_shared)))
    if scale is not None:
        total *= unit / scale
        total /= scale[:, None]
    return total if is_narrow else mirror(total)


def products(table: Table, weight: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Return V G and V G Vᵀ for the Gram matrix G, from A Vᵀ.

    That keeps their accuracy where A Vᵀ is nearly zero, which a product with G would not.
    """
    wide, small = np.zeros(vectors.shape), np.zeros((len(vectors),) * 2)
    for part in split(table.n_rows, table.n_rows * len(vectors) // _LARGEST_TEMPORARY):
        own = (
            Table.of(table.matrix[part], table.shift)
            if part.stop - part.start < len(weight)
            else table
        )
        root = np.sqrt(weight[part])
        images = own.times(vectors)
        images *= root
        small += images @ images.T
        images *= root
        wide += own.transposed_times(images)
    return wide, small
