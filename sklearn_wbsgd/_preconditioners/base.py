"""What a preconditioner must offer.

Each approximates H = Aᵀ diag(c) A + Λ, for a curvature c of each row and the penalty's
curvature Λ. Arrays have one row for each class or target.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._linalg.inverse import Inverse
from .._rows.blocks import PerChunk, blockwise
from .._rows.chunk import Chunk
from .._types import Array, Floats
from .basis import Basis


class Curvature(NamedTuple):
    """c = ``rows`` + ``floor`` times the row weights. One row of each may serve all classes."""

    #: A matrix for each chunk, or None for zeros, and how many of its entries are positive.
    rows: PerChunk
    counts: Floats
    floor: Floats
    #: For a joint loss, the probabilities of each chunk. ``rows`` is then the Hessian's diagonal.
    chances: PerChunk = None

    @classmethod
    def uniform(cls, n_rows: int, curvature: float) -> "Curvature":
        """Return one curvature for all rows and classes."""
        return cls(None, np.array([n_rows]), np.array([curvature]))

    def is_uniform(self, curvature: float) -> bool:
        """Whether all rows and classes have just this curvature."""
        return self.rows is None and bool((self.floor == curvature).all())


class Preconditioner(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def is_complete(self) -> bool:
        """Whether it accounts for every pair of columns."""

    @property
    def couples_classes(self) -> bool:
        """Whether it accounts for every pair of classes under a joint loss."""

    @property
    def is_precise(self) -> bool:
        """Whether `Inverse.doubt` can be at rounding level."""

    @property
    def can_prove(self) -> bool:
        """Whether it can serve a proof, by `Inverse.energy` or in repairs of the dual values."""

    @property
    def step(self) -> float:
        """The uniform curvature for which `build` has its inverse ready."""

    @property
    def light_load(self) -> float:
        """A row's mean squared norm in the columns that get only a diagonal, over the penalty."""

    @property
    def is_resolved(self) -> bool:
        """False if it has dropped a direction that the data may determine."""

    @property
    def basis(self) -> Basis | None:
        """The basis of all columns, if it has found one."""

    @property
    def size(self) -> int:
        """How many numbers the matrix of one class has."""

    @property
    def setup_cost(self) -> float:
        """The cost that all calls of `build` share."""

    @property
    def solve_cost(self) -> float: ...

    def build_cost(self, n_active: float) -> float:
        """Return the cost of `build` for one class with so many rows of positive curvature."""

    def iterations(self, n_active: float, decades: float) -> float:
        """Guess how many steps of conjugate gradients shrink the error so much, if any do."""

    def build(self, curvature: Curvature) -> Inverse: ...

    def unseen(self, coef: Floats) -> Floats | float:
        """Return the penalty on any directions that `Inverse.energy` may leave out."""


def normal_product(chunk: Chunk, rows: Floats | None, *, vectors: Floats, floor: Floats) -> Floats:
    """Return the chunk's part of Aᵀ diag(c) A times each vector."""
    if rows is None:
        return floor[:, None] * chunk.matrix.normal_times(vectors, chunk.weight[None])
    if floor.any():
        rows = rows + floor[:, None] * chunk.weight
    return chunk.matrix.normal_times(vectors, rows)


@blockwise
def moments_of(chunk: Chunk, weights: Array) -> Floats:
    """Return the `Matrix.moments` for each row of ``weights``."""
    return chunk.matrix.moments(weights)
