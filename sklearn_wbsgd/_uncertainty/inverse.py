"""Inverting a Hessian that may be singular, and telling which coefficients that spoils."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._types import EPS, Flags, Floats

#: With a diagonal of ones, an eigenvalue below this share of the largest counts as zero.
_SINGULAR = 1e-12


class Inverse(NamedTuple):
    #: The change of each of the user's coefficients, in columns, for a unit of each gradient.
    response: Floats
    #: Newton's step, in the coordinates of the Hessian.
    step: Floats
    #: The diagonal of the inverse, for the user's coefficients.
    diagonal: Floats
    #: How large rounding errors and singular directions may be beside the variance of each.
    noise: Floats
    #: Whether a coefficient's own column has no curvature at all.
    is_empty: Flags
    rank: int


def invert(
    hessian: Floats,
    *,
    penalty: Floats,
    descent: Floats,
    is_free: Flags,
    to_user: Floats,
    is_whitened: bool,
) -> Inverse:
    """Invert the sum of the Hessians of the loss and the penalty, on the free coefficients.

    The matrix ``to_user`` turns the coefficients of any one score into the user's. Whitened
    columns are on one scale already, and rescaling would blow up those that are only noise.
    """
    total = hessian + penalty
    is_empty = hessian.diagonal() <= 0
    is_intercept = (np.arange(len(total)) + 1) % len(to_user) == 0
    is_scaled = (total.diagonal() > 0) & (is_intercept | (not is_whitened))
    scale = np.sqrt(np.where(is_scaled, total.diagonal(), 1.0))[is_free]
    values, own_vectors = np.linalg.eigh(total[np.ix_(is_free, is_free)] / scale / scale[:, None])
    vectors = np.zeros((len(is_free), len(values)))
    vectors[is_free] = own_vectors / scale[:, None]
    del total, own_vectors

    largest = values.max(initial=1.0)
    is_kept, values = values > _SINGULAR * largest, np.maximum(values, _SINGULAR * largest)
    for_user = (vectors.T.reshape(-1, len(to_user)) @ to_user.T).reshape(vectors.T.shape)
    moves = for_user / values[:, None]
    left_out = np.einsum("ij,ij->j", for_user[~is_kept], moves[~is_kept])
    moves[~is_kept] = 0.0
    response = vectors @ moves
    # Rounding errors in the matrices count most along the directions of the least curvature.
    noise = left_out + EPS * largest * (hessian.diagonal() @ response**2)
    variance = np.einsum("ij,ij->j", response, hessian @ response)
    return Inverse(
        response=response,
        step=vectors @ (descent @ vectors * is_kept / values),
        diagonal=np.einsum("ij,ij->j", for_user, moves),
        noise=np.where(variance > 0, noise / variance, np.inf),
        is_empty=is_empty,
        rank=int(is_kept.sum()),
    )


def whitening(hessian: Floats, is_free: Flags) -> Floats:
    """Return combinations of the columns that are nearly orthonormal under a Hessian.

    Their own Hessian keeps twice as many digits, as in the shifted Cholesky QR factorisation. The
    intercept, which is last, and the columns that are not free stay as they are.
    """
    order = np.flatnonzero(is_free & (hessian.diagonal() > 0))[::-1]
    scale = np.sqrt(hessian.diagonal()[order])
    scaled = hessian[np.ix_(order, order)] / scale / scale[:, None]
    lower = np.linalg.cholesky(scaled + _SINGULAR * len(order) * np.eye(len(order)))
    basis = np.eye(len(hessian))
    basis[np.ix_(order, order)] = solve_triangular(lower, np.diag(1 / scale), lower=True).T
    basis[-1, -1] = 1.0
    return basis
