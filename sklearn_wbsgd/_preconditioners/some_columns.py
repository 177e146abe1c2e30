"""The `Basis` of some chosen columns, where no block of all columns is built."""

import numpy as np

from .._rows import gram as grams
from .._rows.chunk import Chunk
from .._rows.design import Design
from .._types import Flags, Floats, Indices
from .basis import Basis, find_basis
from .hessian import gram_matrices


def basis_of(design: Design, chosen: Indices, ridge: Floats, is_held: Flags) -> Basis:
    """Return the basis of some columns and the intercept. The arrays are for all columns."""
    used = np.append(chosen, design.n_columns)

    def measured(vectors: Floats) -> tuple[Floats, Floats]:
        return design.rows.total(products, chosen=chosen, vectors=vectors)

    if design.gram is None:
        gram = gram_matrices(design, None, columns=[chosen])[0]
    else:
        gram = design.gram[np.ix_(used, used)]
    live = np.flatnonzero(((design.squares > 0) & ~is_held)[used])
    return find_basis(
        gram, measured, live, ridge[used], design.magnitudes[used], design.swamping[chosen]
    )


def products(chunk: Chunk, *, chosen: Indices, vectors: Floats) -> tuple[Floats, Floats]:
    return grams.products(chunk.matrix.columns(chosen), chunk.weight, vectors)
