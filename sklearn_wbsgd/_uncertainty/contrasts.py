"""The curvature of a row's scores, split into parts that are each a single number.

A row of a softmax has a matrix of curvatures. But choosing one of several classes is a chain of
choices between two: this class, or any of those that remain. Each choice depends on one *contrast*
of the scores, and has one curvature. A row with a single score is its own contrast.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from .likelihoods import RowTerms

#: Chances that have underflowed count as this much, so that they can be divided by.
_LEAST_CHANCE = 1e-300


class Contrasts(NamedTuple):
    """The first axis of each array runs over the rows, and the second over their contrasts."""

    curvature: Floats
    variance: Floats
    #: What each score adds to each contrast. It is None if a row has one score.
    mixing: Floats | None

    @classmethod
    def of(cls, terms: RowTerms) -> "Contrasts":
        count = len(terms.slope)
        if terms.chances is None or count == 1:
            return cls(terms.curvature.T, terms.variance.T, mixing=None)
        # The first class has no score, and ends the chain.
        chances = np.maximum(np.roll(terms.chances.T, -1, axis=1), _LEAST_CHANCE)
        remaining = np.cumsum(chances[:, ::-1], axis=1)[:, ::-1]
        own, later = chances[:, :-1], remaining[:, 1:]
        curvature = own * later / remaining[:, :-1]
        mixing = np.eye(count) - np.triu(own[:, None, :] / later[:, :, None], 1)
        return cls(curvature, variance=curvature, mixing=mixing)

    def take(self, rows: Indices) -> "Contrasts":
        mixing = None if self.mixing is None else self.mixing[rows]
        return Contrasts(self.curvature[rows], self.variance[rows], mixing)

    def from_scores(self, values: Floats) -> Floats:
        """Turn an array of rows by scores by anything into one of rows by contrasts by that."""
        return values if self.mixing is None else self.mixing @ values

    def slopes_of_scores(self, slopes: Floats) -> Floats:
        """Turn a slope for each row and contrast into one for each row and score."""
        return slopes if self.mixing is None else np.einsum("ic,ick->ik", slopes, self.mixing)
