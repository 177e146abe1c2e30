"""The weighted Gram matrices of which every Hessian is made."""

from collections.abc import Sequence

import numpy as np

from .._rows import gram as grams
from .._rows.base import Chunk, PerChunk
from .._rows.design import Design
from .._rows.table import Table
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
    return design.rows.total(_of_chunk, tables, weights, scale=scale, columns=columns, basis=basis)


def unit_scale(design: Design) -> Floats:
    """Return what brings the values of each column near 1, as single precision needs."""
    return np.where(design.squares > 0, design.squares / design.mass, 1.0) ** -0.5


def pair_weights(chunk: Chunk, chances: Floats, *, first: int) -> Floats:
    """Return the weights of the rows for the pairs of one class with each later one.

    A joint loss's Hessian is a sum over the pairs of classes. Each adds the Gram matrix of those
    weights, for the difference between the coefficients of its two classes.
    """
    total = np.maximum(chances.sum(axis=0), 1e-300)
    return chances[first + 1 :] * (chunk.weight * chances[first] / total)


def _of_chunk(
    chunk: Chunk,
    table: Table | None,
    weights: Floats | None,
    *,
    scale: Floats | None,
    columns: Sequence[Indices] | None,
    basis: Basis | None,
) -> tuple[Floats, ...]:
    table, weights = table or chunk.table, chunk.weight[None] if weights is None else weights
    if columns is not None:
        return tuple(
            grams.of_columns(table, row, own, None if scale is None else scale[np.append(own, -1)])
            for row, own in zip(weights, columns, strict=True)
        )
    matrices = grams.gram(table, weights, scale)
    if basis is None or basis.is_identity:
        return tuple(matrices)
    extras = [
        grams.products(table, row, basis.extra) if len(basis.extra) else (None, None)
        for row in weights
    ]
    return tuple(basis.matrix(one, *more) for one, more in zip(matrices, extras, strict=True))
