"""Inverting a Hessian that may be singular, and telling which coefficients that spoils."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._types import EPS, Flags, Floats

#: With a diagonal of ones, an eigenvalue below this share of the largest counts as zero.
_SINGULAR = 1e-12


class Coordinates(NamedTuple):
    """How the columns behind a Hessian come from the user's: centred, and perhaps whitened."""

    basis: Floats | None
    shift: Floats

    def to_user(self, coef: Floats) -> Floats:
        """Return the user's coefficients for those along the last axis, which it may overwrite."""
        lines = coef.reshape(-1, len(self.shift) + 1)
        if self.basis is not None:
            lines = lines @ self.basis.T
        lines[:, -1] -= lines[:, :-1] @ self.shift
        return lines.reshape(coef.shape)


class Inverse(NamedTuple):
    coordinates: Coordinates
    #: A matrix R whose RRᵀ is the inverse. It has no column for a singular direction.
    root: Floats
    #: The change of each of the user's coefficients, in columns, for a unit of each gradient.
    response: Floats
    #: Newton's step for the loss alone, with one line for each score.
    step: Floats
    #: The square root of the inverse's diagonal for the user's coefficients, or 1 in place of 0.
    scale: Floats
    #: How large rounding errors and singular directions may be beside the variance of each.
    noise: Floats

    @property
    def rank(self) -> int:
        return self.root.shape[1]


def invert(hessian: Floats, descent: Floats, is_free: Flags, coordinates: Coordinates) -> Inverse:
    """Invert a Hessian on the free coefficients.

    Whitened columns are on one scale already, and rescaling would blow up those that are only
    noise.
    """
    is_intercept = (np.arange(len(hessian)) + 1) % descent.shape[1] == 0
    is_scaled = (hessian.diagonal() > 0) & (is_intercept | (coordinates.basis is None))
    scale = np.sqrt(np.where(is_scaled, hessian.diagonal(), 1.0))[is_free]
    values, vectors = np.linalg.eigh(hessian[np.ix_(is_free, is_free)] / scale / scale[:, None])
    largest = values.max(initial=1.0)
    is_kept, values = values > _SINGULAR * largest, np.maximum(values, _SINGULAR * largest)
    root = np.zeros((len(is_free), len(values)))
    root[is_free] = vectors / scale[:, None] / np.sqrt(values)
    del vectors

    for_user = coordinates.to_user(root.T.copy())
    left_out = np.sum(for_user[~is_kept] ** 2, axis=0)
    root, for_user = root[:, is_kept], for_user[is_kept]
    response, diagonal = root @ for_user, np.sum(for_user**2, axis=0)
    # Rounding errors in the matrices count most along the directions of the least curvature.
    noise = left_out + EPS * largest * (hessian.diagonal() @ response**2)
    return Inverse(
        coordinates=coordinates,
        root=root,
        response=response,
        step=(root @ (descent.ravel() @ root)).reshape(descent.shape),
        scale=np.sqrt(np.where(diagonal > 0, diagonal, 1.0)),
        noise=np.where(diagonal > 0, noise / diagonal, np.inf),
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
