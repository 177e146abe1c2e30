"""What the second pass finds, and the part of its work that rows and clusters share.

A *unit* is a cluster, or without clusters one observation. Its *move* is how far a coefficient
changes if the unit is left out. Its *stake* in that coefficient is what the model expects of the
squared move, leverage aside. Equal stakes of G units have (Σ stake)² / Σ stake² = G, so that is
the effective number of units (Carter, Schnepel and Steigerwald, 2017).
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats
from .contrasts import Contrasts
from .stretches import Stretch

#: Newton's step moves the score of a separable row by about 1, and others by far less than this.
_FAR_MOVE = 0.5
#: The second pass holds about so many arrays with an entry for each row, score and coefficient.
ARRAYS_HELD = 3


class RowSums(NamedTuple):
    """Sums over the observations, with an entry for each coefficient."""

    stakes: Floats
    #: The stakes of those whose scores Newton's step would move far.
    unsettled_stakes: Floats
    #: Their parts in the coefficient's curvature, and the squares of those. Both are 0 unless
    #: the curvature is a count of rows.
    curvatures: Floats
    squared_curvatures: Floats


class UnitSums(NamedTuple):
    """Sums over the units, with an entry for each coefficient."""

    squared_stakes: Floats
    fourth_moves: Floats
    #: The share of the coefficient's variance that lies along directions of leverage 1.
    sole_share: Floats


class Influence(NamedTuple):
    #: The sum of the outer products of the moves.
    covariance: Floats
    rows: RowSums
    units: UnitSums


class Block(NamedTuple):
    """Some rows, made ready for the second pass. The arrays have one line for each row."""

    rows: Stretch
    #: Their values, with a last column of ones.
    values: Floats
    contrasts: Contrasts
    #: How far Newton's step would move each contrast.
    steps: Floats

    @classmethod
    def of(cls, rows: Stretch, step: Floats) -> "Block":
        values, contrasts = rows.matrix.to_dense(), Contrasts.of(rows.terms)
        steps = contrasts.from_scores((values @ step.T)[:, :, None])[:, :, 0]
        return cls(rows, values, contrasts, steps)

    def times(self, matrix: Floats) -> Floats:
        """Return rows by scores by the columns of a matrix that `by_score` has arranged."""
        flat = matrix.reshape(len(matrix), -1)
        if self.rows.matrix.is_sparse:
            product = self.rows.matrix.values @ flat[:-1]
            product += flat[-1]
        else:
            product = self.values @ flat
        return product.reshape(len(product), *matrix.shape[1:])

    def settled_slopes(self) -> Floats:
        """Return the slopes after Newton's step. Leverage would magnify what the fit left over."""
        change = self.contrasts.slopes_of_scores(self.contrasts.curvature * self.steps)
        return self.rows.terms.slope.T - change

    def stakes(self, responses: Floats, counts_rows: bool) -> tuple[Floats, RowSums]:
        """Return the stakes of one observation of each row, and the sums over all observations.

        ``responses`` has each coefficient's change for a unit of slope in each row and score.
        """
        rows, contrasts = self.rows, self.contrasts
        squares = contrasts.from_scores(responses) ** 2
        variances = contrasts.variance * (rows.emphasis**2 / rows.precision)[:, None]
        stakes = np.einsum("ic,icj->ij", variances, squares)
        unsettled = variances * rows.counts[:, None] * (np.abs(self.steps) > _FAR_MOVE)
        curvatures = squared_curvatures = np.zeros(stakes.shape[1])
        if counts_rows:  # such a loss has one score
            parts = squares[:, 0] * (contrasts.curvature * rows.emphasis[:, None])
            curvatures, squared_curvatures = rows.counts @ parts, rows.counts @ parts**2
        return stakes, RowSums(
            stakes=rows.counts @ stakes,
            unsettled_stakes=unsettled.ravel() @ squares.reshape(unsettled.size, -1),
            curvatures=curvatures,
            squared_curvatures=squared_curvatures,
        )


def by_score(matrix: Floats, count: int) -> Floats:
    """Arrange a matrix with a line for each coefficient as X's columns by scores by its own."""
    lines = matrix.reshape(count, len(matrix) // count, matrix.shape[1])
    return np.ascontiguousarray(lines.swapaxes(0, 1))


def unit_sums(counts: Floats, stakes: Floats, moves: Floats, blind: Floats) -> UnitSums:
    """Sum over units that occur ``counts`` times each. This overwrites ``stakes`` and ``moves``.

    ``blind`` has the coefficients' changes along any directions of leverage 1.
    """
    stakes *= stakes
    moves *= moves
    moves *= moves
    return UnitSums(counts @ stakes, counts @ moves, sole_share=(blind**2).sum(axis=0))
