"""Gram matrices Aᵀ diag(w) A, by dense blocks or else one sparse row at a time."""

import numpy as np

from .._costs import CACHED_BLOCK, CALL_COST, PRODUCT_FLOPS, ROW_OVERHEAD, SPARSE_VALUE
from .._linalg.triangles import TILE, add_square, mirror
from .._runtime.compile import kernel
from .._runtime.threads import add_up, heed, parallel_map, pieces, split, summed
from .._types import Floats, Indices
from .matrix import Matrix
from .primitives import SparseRows
from .sparse import Sparse

#: The cost of copying a value into a block.
_COPY_COST = 3
#: The cost of one pair of a row's entries, if rows are added one at a time.
_PAIR_COST = 1.5
#: A block need not have more rows than this for its matrix product to be quick.
_TALLEST_BLOCK = 2048


def row_costs(width: int, pairs: float) -> tuple[float, float]:
    """Return what a row costs by matrix products and one by one, for its ``pairs`` of entries."""
    by_blocks = width * (width / PRODUCT_FLOPS + _COPY_COST)
    return by_blocks + ROW_OVERHEAD, pairs * _PAIR_COST + ROW_OVERHEAD


def gram(
    matrix: Matrix, weight: Floats, scale: Floats | None = None, chosen: Indices | None = None
) -> Floats:
    """Return the Gram matrix of all columns or the ``chosen``, and the ones.

    With a ``scale`` that brings each column near unit norm, it may be in single precision.
    """
    if chosen is not None and (matrix.is_sparse or len(chosen) == matrix.n_columns):
        matrix, chosen = matrix.columns(chosen), None
    if isinstance(matrix, Sparse):
        width, count = matrix.n_columns + 1, np.count_nonzero(weight)
        stored = (matrix.row_cost - ROW_OVERHEAD) / SPARSE_VALUE
        by_blocks, one_by_one = row_costs(width, stored**2)
        if count * one_by_one <= count * by_blocks + CALL_COST:
            weight = np.ascontiguousarray(weight)
            return summed(
                lambda part, out: _add_outer_products(
                    matrix.rows, part.start, part.stop, weight, out
                ),
                matrix.n_rows,
                cost=count * one_by_one,
                shape=(width, width),
            )
    return _by_blocks(matrix, weight, scale, chosen)


def _by_blocks(
    matrix: Matrix, weight: Floats, scale: Floats | None, chosen: Indices | None
) -> Floats:
    width = 1 + (matrix.n_columns if chosen is None else len(chosen))
    index = (weight != 0).nonzero()[0]  # flags are searched faster than floats
    unit = 1.0 if scale is None or not len(index) else float(weight.max())
    is_narrow = width <= TILE  # NumPy's product is then the quicker, but fills both halves

    def add_block(total: Floats, own: Indices) -> None:
        rows = slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
        block, root = matrix.centred(rows, chosen), np.sqrt(weight[rows] / unit)
        if (root != 1).any():
            block *= root[:, None]
        total[-1, :-1] += np.dot(root, block)
        total[-1, -1] += root @ root
        if scale is not None:
            block *= scale[:-1]
            block = block.astype(np.float32)
        if is_narrow:
            total[:-1, :-1] += np.dot(block.T, block)
        elif scale is None:
            add_square(total[:-1, :-1], block, False)
        else:  # long sums stay in double precision
            add_square(square := np.zeros((width - 1, width - 1), np.float32), block, False)
            total[:-1, :-1] += square

    def add(part: slice) -> Floats:
        own, total = index[part], np.zeros((width, width))
        height = max(min(4 * width, _TALLEST_BLOCK), CACHED_BLOCK // width)
        for within in split(len(own), -(-len(own) // height)) if len(own) else []:
            heed()
            add_block(total, own[within])
        return total

    parts = pieces(len(index), len(index) * row_costs(width, 0)[0])
    most = max(2, 2 * (CACHED_BLOCK // width**2))  # each piece holds a matrix
    total = add_up(parallel_map(add, split(len(index), min(len(parts), most))))
    if scale is not None:
        factors = unit**0.5 / np.append(scale[:-1], 1.0)
        total[-1, :-1] *= scale[:-1]
        total *= factors
        total *= factors[:, None]
    if is_narrow:
        total[:, -1] = total[-1]
    return total if is_narrow else mirror(total)


@kernel
def _add_outer_products(
    rows: SparseRows, start: int, stop: int, weight: Floats, out: Floats
) -> None:
    for i in range(start, stop):
        if weight[i] != 0.0:
            for k in range(rows.indptr[i], rows.indptr[i + 1]):
                j, scaled = rows.indices[k], weight[i] * rows.data[k]
                out[-1, j] += scaled
                for m in range(rows.indptr[i], rows.indptr[i + 1]):
                    out[j, rows.indices[m]] += scaled * rows.data[m]
            out[-1, -1] += weight[i]
    for j in range(len(out)):
        out[j, -1] = out[-1, j]


def products(matrix: Matrix, weight: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Return V G and V G Vᵀ for the Gram matrix G, from A Vᵀ.

    That keeps their accuracy where A Vᵀ is nearly zero, which a product with G would not.
    """

    def of_block(block: Matrix, rows: slice) -> tuple[Floats, Floats]:
        root = np.sqrt(weight[rows])
        images = block.times(vectors) * root
        return block.transposed_times(images * root), images @ images.T

    return matrix.total(of_block, len(vectors))
