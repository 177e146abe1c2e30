"""Cholesky factors that know how far they can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._proof.margins import FACTOR_MARGIN
from .._types import EPS, Floats, Indices
from .triangles import cholesky

SINGLE_EPS = float(np.finfo(np.float32).eps)
#: A matrix that fails to factorise is damped this many times more at each try.
_DAMPING_GROWTH = 100
#: A factor proves nothing once its rounding error may be this share of the matrix.
_MOST_DOUBT = 0.5


def _routine(name: str, matrix: Any) -> Any:
    return getattr(lapack, ("s" if matrix.itemsize == 4 else "d") + name)


@dataclass(frozen=True)
class Factor:
    """M = D⁻¹ UᵀU D⁻¹, where the diagonal D gives UᵀU a diagonal of ones."""

    upper: Any
    scale: Floats
    #: The relative rounding error of the entries of M, or infinity if M had to be damped.
    error: float

    @cached_property
    def inverse_norm(self) -> float:
        """An estimate of the norm of (UᵀU)⁻¹."""
        if not len(self.scale):
            return 0.0
        reciprocal = float(_routine("pocon", self.upper)(self.upper, 1.0)[0])
        return 1 / reciprocal if reciprocal > 0 else np.inf

    @property
    def doubt(self) -> float:
        """By what share rounding may have changed M in some direction."""
        if self.error == np.inf:
            return np.inf
        return FACTOR_MARGIN * self.error * len(self.scale) ** 0.5 * self.inverse_norm

    def overstatement(self, n_rows: int) -> float:
        """By what factor rounding may have made M too large, if it is a sum over so many rows.

        The errors of the terms add up. In single precision the sums are kept short.
        """
        doubt = self.doubt * (n_rows**0.5 if self.error < SINGLE_EPS else 1.0)
        return 1 / (1 - doubt) if doubt < _MOST_DOUBT else np.inf

    def solve(self, vectors: Floats) -> Floats:
        """Return M⁻¹ times each row."""
        if not vectors.any():
            return np.zeros(vectors.shape)
        right = vectors * self.scale
        if self.upper.itemsize == 8:
            return lapack.dpotrs(self.upper, right.T, overwrite_b=True)[0].T * self.scale
        size = np.abs(right).max(axis=1, keepdims=True) + 1e-300
        return lapack.spotrs(self.upper, (right / size).T)[0].T * size * self.scale

    def inverse_root(self) -> Floats:
        """Return the lower triangle T with TᵀT = M⁻¹."""
        if not len(self.scale):
            return np.zeros((0, 0))
        return np.ascontiguousarray(_routine("trtri", self.upper)(self.upper)[0].T * self.scale)


def factorise(matrix: Floats, error: float = EPS) -> Factor:
    """Factorise a positive semidefinite matrix, with as little damping as that takes.

    Entries that are known only to single precision are factorised in it.
    """
    diagonal = matrix.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    if not len(scale):
        return Factor(matrix, scale, error)
    damping = 0.0
    while True:
        if (lower := cholesky(matrix, scale, damping, error >= SINGLE_EPS)) is not None:
            return Factor(lower.T, scale, np.inf if damping else error)
        if damping > len(scale):  # only NaN gets this far, and the objective will show it
            return Factor(np.eye(len(scale)), scale, np.inf)
        damping = _DAMPING_GROWTH * (damping or error)


def clear_pivots(matrix: Floats, least: float) -> tuple[Indices, Indices]:
    """Split the columns of a matrix of unit diagonal by whether their pivots exceed ``least``."""
    _, pivots, rank, _ = lapack.dpstrf(matrix, tol=least)
    order = pivots.astype(np.int64) - 1
    return np.sort(order[:rank]), np.sort(order[rank:])
