"""Inverting a Hessian that may be singular, and telling which coefficients that spoils."""

from typing import NamedTuple

import numpy as np

from .._types import EPS, Flags, Floats

#: With a diagonal of ones, an eigenvalue below this share of the largest counts as zero.
_SINGULAR = 1e-12
#: A coefficient has no standard error if rounding may be more than this share of its variance.
_MOST_NOISE = 0.01


class Inverse(NamedTuple):
    #: The change of each of the user's coefficients, in columns, for a unit of each gradient.
    response: Floats
    #: The diagonal of the inverse, for the user's coefficients.
    diagonal: Floats
    #: Which of those the data do not determine.
    is_lost: Flags
    rank: int


def invert(hessian: Floats, penalty: Floats, is_free: Flags, shift: Floats) -> Inverse:
    """Invert the sum of the Hessians of the loss and the penalty, on the free coefficients.

    They are for columns from which ``shift`` was subtracted.
    """
    total = (hessian + penalty)[np.ix_(is_free, is_free)]
    is_empty = total.diagonal() <= 0
    scale = np.where(is_empty, 1.0, np.sqrt(total.diagonal()))
    values, own_vectors = np.linalg.eigh(total / scale / scale[:, None])
    vectors = np.zeros((len(is_free), len(values)))
    vectors[is_free] = own_vectors / scale[:, None]
    del total, own_vectors

    largest = values.max(initial=1.0)
    is_kept = values > _SINGULAR * largest
    for_user = _uncentred(vectors.T, shift)
    moves = for_user / np.maximum(values, _SINGULAR * largest)[:, None]
    # Rounding errors in the matrices count most along the directions of the least curvature.
    sizes = hessian.diagonal().copy()
    sizes[np.flatnonzero(is_free)[is_empty]] = 1.0
    noise = EPS * largest * (sizes @ (vectors @ moves) ** 2)
    moves[~is_kept] = 0.0
    response = vectors @ moves
    variance = np.einsum("ij,ij->j", response, hessian @ response)
    return Inverse(
        response=response,
        diagonal=np.einsum("ij,ij->j", for_user, moves),
        is_lost=is_free & ~(noise < _MOST_NOISE * variance),
        rank=int(is_kept.sum()),
    )


def _uncentred(vectors: Floats, shift: Floats) -> Floats:
    """Return rows of coefficients with the intercepts that belong to the user's own columns."""
    out = np.array(vectors, order="C")
    by_score = out.reshape(-1, len(shift) + 1)
    by_score[:, -1] -= by_score[:, :-1] @ shift
    return out
