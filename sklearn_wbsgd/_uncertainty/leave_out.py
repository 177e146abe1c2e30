"""Newton's step on the rows that remain when one row or cluster is left out.

In coordinates where the whole Hessian is the identity, the part that is left out is a matrix S
with eigenvalues from 0 to 1, its *leverages*. The Hessian of the rest is I - S.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices

#: A leverage within this of 1 counts as 1. The Hessian may have no more digits.
_FULL_LEVERAGE = 1e-6


class LeftOut(NamedTuple):
    #: One line for each matrix. It has no part along a direction of leverage 1.
    solution: Floats
    #: Those directions, of which the rest says nothing, and the number of the matrix of each.
    blind: Floats
    owners: Indices


def solve_without(shares: Floats, right: Floats) -> LeftOut:
    """Solve (I - S) x = b for a stack of symmetric matrices S, and a line b of ``right`` each."""
    identity = np.eye(right.shape[1])
    rest = identity - shares
    # All leverages add up to the number of coefficients, so few matrices need their eigenvalues.
    heavy = np.flatnonzero(np.einsum("ijj->i", shares) > 1 - _FULL_LEVERAGE)
    values, vectors = np.linalg.eigh(rest[heavy])
    rest[heavy] = identity
    solution = np.asarray(np.linalg.solve(rest, right[:, :, None]), float)[:, :, 0]

    is_blind = values < _FULL_LEVERAGE
    along = np.einsum("ij,ijk->ik", right[heavy], vectors) / np.where(is_blind, np.inf, values)
    solution[heavy] = np.einsum("ijk,ik->ij", vectors, along)
    places, numbers = np.nonzero(is_blind)
    return LeftOut(solution, blind=vectors[places, :, numbers], owners=heavy[places])
