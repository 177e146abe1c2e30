"""Inverses for a joint loss, whose Hessian couples the classes.

Adding one vector to the coefficients of every class changes no probability. So steps are kept
to those that add up to zero over the classes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._rows.base import Chunk
from .._tuning import TUNING
from .._types import Floats
from .._vectors import joint_dots
from .base import Curvature
from .basis import Basis
from .block import Block, Gram
from .cholesky import SINGLE_EPS, Factor, factorise


@dataclass(frozen=True)
class JointInverse:
    """Any inverse, confined to such steps. Every class gets an equal share of an energy."""

    unconfined: Callable[[Floats], Floats]
    penalty: float
    is_exact: bool = False
    factors: tuple[Factor, ...] = ()
    doubt, is_hasty = np.inf, False

    def solve(self, vectors: Floats) -> Floats:
        solved = self.unconfined(vectors - vectors.mean(axis=0))
        return solved - solved.mean(axis=0)

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        """A proof by the penalty alone needs no further step, so it is worth some waiting."""
        energy = np.abs(joint_dots(vectors, solved))
        if not self.penalty:
            return energy
        plain = TUNING.balancing_margin * joint_dots(vectors, vectors) / self.penalty
        return np.clip(plain, energy, TUNING.plain_proof * energy)

    def energy(self, vectors: Floats) -> Floats:
        return np.full(len(vectors), np.inf)


class JointBlock(Block):
    """The whole Hessian: a sum over pairs of classes, with rows weighted by both probabilities."""

    def __init__(self, *given: Any, count: int, **options: Any) -> None:
        super().__init__(*given, **options)
        self.count = count

    @property
    def solve_cost(self) -> float:
        return TUNING.triangular_solve * self.count * self.n_heavy**2

    def build_cost(self, n_active: float) -> float:
        """Return each class's share of the cost."""
        count, width = self.count, self.n_heavy + 1
        factor = count**2 * width**3 / 3 / TUNING.factor_flops_per_value
        return (count - 1) / 2 * super().build_cost(n_active) + factor

    def _build(self, curvature: Curvature, basis: Basis, whole: Gram, precise: bool) -> Any:
        if curvature.chances is None:
            return super()._build(curvature, basis, whole, precise)
        count = self.count
        matrix, error = np.zeros((count, basis.rank, count, basis.rank)), 0.0
        for k in range(count - 1):
            rows, later = (
                self.design.rows.defer(_pairs, curvature.chances, first=k),
                slice(k + 1, None),
            )
            gram = self.gram(rows, curvature.counts[later], basis, precise)
            matrix[later, :, k] = -gram.matrices
            matrix[k, :, later] = -gram.matrices.transpose(1, 0, 2)
            error = max(error, gram.error)
        shared = curvature.floor.max() * whole.matrices[0]
        basis.add_penalty(shared, self.penalty)
        classes, columns = np.arange(count), np.arange(basis.rank)
        matrix[classes, :, classes] = shared - matrix.sum(axis=2)
        # Steps that do not add up to zero get some curvature too, so that a factor exists.
        diagonals = np.einsum("kjkj->jk", matrix)
        matrix[:, columns, :, columns] += diagonals.min(axis=1)[:, None, None] / count
        factor = factorise(matrix.reshape(count * basis.rank, -1), min(error, SINGLE_EPS / 2))

        def solve(vectors: Floats) -> Floats:
            solved = factor.solve(basis.express(vectors).reshape(1, -1))
            return basis.combine(solved.reshape(count, -1))

        is_exact = max(error, factor.error) < SINGLE_EPS and self.sample_size == np.inf
        return JointInverse(solve, self.penalty, is_exact, (factor,))


def _pairs(chunk: Chunk, chances: Floats, *, first: int) -> Floats:
    return chances[first + 1 :] * (chunk.weight * chances[first])
