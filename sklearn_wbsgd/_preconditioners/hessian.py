"""The weighted Gram matrices of which every Hessian is made."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._rows import gram as grams
from .._rows.blocks import PerChunk
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._rows.matrix import Matrix
from .._runtime.namespace import namespace
from .._runtime.threads import parallel_map
from .._types import Floats, Indices
from .basis import Basis


def gram_matrices(
    design: Design,
    weights: PerChunk,
    *,
    scale: Floats | None = None,
    tables: PerChunk = None,
    columns: Sequence[Indices] | None = None,
    basis: Basis | None = None,
) -> tuple[Floats, ...]:
    """Return Aᵀ diag(w) A for each row w of ``weights``, or for the rows' own weights if None.

    With a ``scale`` for each column, they may be summed in single precision.

    A is made of all columns, of the copy of some in ``tables``, or for each matrix of its own
    ``columns``. The intercept comes last. The result is in the ``basis``, if one is given.
    """
    total = partial(design.rows.total, _of_chunk, tables, scale=scale, basis=basis)
    if len(parts := design.parts_that_fit(weights)) == 1:
        return total(weights, columns=columns)
    return tuple(
        matrix
        for part in parts
        for matrix in total(
            design.rows.defer(_some, weights, part=part), columns=columns and columns[part]
        )
    )


def _some(_: Chunk, weights: Floats, *, part: slice) -> Floats:
    return weights[part]


def unit_scale(design: Design) -> Floats:
    """Return what brings the values of each column near 1, as single precision needs."""
    return np.where(design.squares > 0, design.squares / design.mass, 1.0) ** -0.5


def pair_weights(chunk: Chunk, chances: Floats, *, first: int) -> Floats:
    """Return the weights of the rows for the pairs of one class with each later one.

    A joint loss's Hessian is a sum over the pairs of classes. Each adds the Gram matrix of those
    weights, for the difference between the coefficients of its two classes.
    """
    xp = namespace(chances)
    total = xp.maximum(xp.sum(chances, axis=0), 1e-300)
    return chances[first + 1 :, :] * (chunk.weight * chances[first, :] / total)


def _of_chunk(
    chunk: Chunk,
    matrix: Matrix | None,
    weights: Floats | None,
    *,
    scale: Floats | None,
    columns: Sequence[Indices] | None,
    basis: Basis | None,
) -> tuple[Floats, ...]:
    matrix, weights = matrix or chunk.matrix, chunk.weight[None] if weights is None else weights

    def of_class(k: int) -> Floats:
        if columns is not None:
            scales = None if scale is None else scale[np.append(columns[k], -1)]
            return grams.gram(matrix, weights[k], scales, columns[k])
        own = grams.gram(matrix, weights[k], scale)
        if basis is None or basis.is_identity:
            return own
        extra = (
            grams.products(matrix, weights[k], basis.extra) if len(basis.extra) else (None, None)
        )
        return basis.matrix(own, *extra)

    return tuple(parallel_map(of_class, range(len(weights))))
