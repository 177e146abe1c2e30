"""Inverses for a joint loss, whose Hessian couples the classes.

Adding one vector to the coefficients of every class changes no probability. So steps are kept
to those that add up to zero over the classes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from .._costs import FACTOR_FLOPS, TRIANGULAR_SOLVE
from .._linalg.cholesky import SINGLE_EPS, Factor, factorise
from .._linalg.vectors import joint_dots
from .._penalties.penalty import Penalty
from .._types import Floats
from .base import Curvature
from .basis import Basis
from .block import Block, Gram
from .hessian import pair_weights

#: Steps go on until the penalty alone gives a proof, or their gap is this many times less.
_MOST_WAITING = 1e4


@dataclass(frozen=True)
class JointInverse:
    """Any inverse, confined to such steps. Every class gets an equal share of an energy."""

    unconfined: Callable[[Floats], Floats]
    penalty: Penalty
    is_exact: bool = False
    factors: tuple[Factor, ...] = ()

    doubt, is_single = np.inf, False

    def solve(self, vectors: Floats) -> Floats:
        solved = self.unconfined(vectors - vectors.mean(axis=0))
        solved -= solved.mean(axis=0)
        return solved

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        """A proof by the penalty alone needs no further step, so it is worth some waiting."""
        energy = np.abs(joint_dots(vectors, solved))
        if not self.penalty.has_ridge:
            return energy
        plain = joint_dots(vectors, vectors * self.penalty.compliance)
        return np.clip(plain, energy, _MOST_WAITING * energy)

    def energy(self, vectors: Floats) -> Floats:
        return np.full(len(vectors), np.inf)


class JointBlock(Block):
    """The whole Hessian: a sum over pairs of classes, with rows weighted by both probabilities.

    One pair can outweigh the others beyond the precision of their sum. So its variables are the
    differences of coefficients along the tree that joins the classes by their heaviest pairs.
    """

    couples_classes = True

    def __init__(self, *given: Any, count: int, **options: Any) -> None:
        super().__init__(*given, **options)
        self.count = count

    @property
    def solve_cost(self) -> float:
        return TRIANGULAR_SOLVE * self.count * self.n_heavy**2

    def build_cost(self, n_active: float) -> float:
        """Return each class's share of the cost."""
        count, width = self.count, self.n_heavy + 1
        factor = ((count - 1) * width) ** 3 / count / 3 / FACTOR_FLOPS
        return (count - 1) / 2 * super().build_cost(n_active) + factor

    def _build(self, curvature: Curvature, basis: Basis, whole: Gram, precise: bool) -> Any:
        if curvature.chances is None:
            return super()._build(curvature, basis, whole, precise)
        count, rows = self.count, self.design.rows
        pairs, error = np.zeros((count, count, basis.rank, basis.rank)), 0.0
        for k in range(count - 1):
            weights = rows.defer(pair_weights, curvature.chances, first=k)
            gram = self.gram(weights, curvature.counts[k + 1 :], basis, precise)
            pairs[k + 1 :, k] = pairs[k, k + 1 :] = gram.matrices
            error = max(error, gram.error)
        shared = curvature.floor.max() * whole.matrices[0]
        basis.add_ridge(shared, self.ridge)
        pairs += shared / count  # on coefficients that add up to zero, this is one for each class
        branches, matrix = _along_tree(pairs)
        factor = factorise(matrix, min(error, SINGLE_EPS / 2))

        def solve(vectors: Floats) -> Floats:
            solved = factor.solve((branches @ basis.express(vectors)).reshape(1, -1))
            return basis.combine(branches.T @ solved.reshape(count - 1, -1))

        is_exact = max(error, factor.error) < SINGLE_EPS and self.sample_size == np.inf
        return JointInverse(solve, self.penalty, is_exact, factors=(factor,))


def _heaviest_tree(weights: Floats) -> list[tuple[int, int]]:
    """Return the edges of a maximum spanning tree as parent and child, with parents first."""
    ranks = 1.0 + (-weights).ravel().argsort().argsort().reshape(weights.shape)
    tree, root = csgraph.minimum_spanning_tree(ranks), weights.sum(axis=1).argmax()
    order, parents = csgraph.breadth_first_order(tree, root, directed=False)
    return [(parents[child], child) for child in order[1:]]


def _along_tree(pairs: Floats) -> tuple[Floats, Floats]:
    """Return which classes are below each edge, and the Hessian of the edges. ``pairs`` is spent.

    The block of two edges is the sum over the pairs whose path takes both, so nothing cancels.
    """
    count, width = pairs.shape[1:3]
    edges = _heaviest_tree(np.nan_to_num(np.einsum("kmjj->km", pairs)))
    below = np.eye(count)
    for parent, child in reversed(edges):
        below[parent] += below[child]
        pairs[parent] += pairs[child]
    branches = below[[child for _, child in edges]]
    matrix = np.empty((count - 1, width, count - 1, width))
    for edge, (_, child) in enumerate(edges):
        earlier = branches[: edge + 1]
        signs = (earlier[:, child, None] - earlier) * (1 - branches[edge])
        blocks = matrix[: edge + 1, :, edge] = np.tensordot(signs, pairs[child], 1)
        matrix[edge, :, : edge + 1] = blocks.transpose(1, 0, 2)
    return branches, matrix.reshape((count - 1) * width, -1)
