"""Coordinates v in which a summary and the penalty add up to ½‖v‖²."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from .._linalg.cholesky import factorise
from .._proof.margins import NOISE_MARGIN
from .._rows.matrix import Matrix
from .._types import EPS, Array, Floats
from .summary import Summary

#: Directions that nothing has decided yet are held by this share of a chunk's curvature.
FLOOR = 1e-11
#: An error left in one chunk is never made good, so each is solved to this share of ``tol``.
TOL_SHARE = 0.1


class Coordinates:
    """The map from v to a change of coefficients, and a chunk's rows in terms of v.

    Coefficients are for the table, whose shift should be the summary's mean if there is an
    intercept. ``floor`` is added to the curvature of each coordinate.
    """

    def __init__(
        self, matrix: Matrix, summary: Summary, floor: Floats, fit_intercept: bool, full: bool
    ) -> None:
        self._matrix, self._factor, scatter = matrix, None, summary.scatter
        away = summary.mean if matrix.shift is None else summary.mean - matrix.shift
        diagonal = floor.copy()
        diagonal[:-1] += np.abs(scatter.diagonal() if scatter.ndim == 2 else scatter)
        diagonal[:-1] += summary.mass * away * away
        diagonal[-1] = (diagonal[-1] + summary.mass) * fit_intercept
        if matrix.shift is not None:  # a constant less its rounded mean is not quite zero
            rounding = summary.mass * (NOISE_MARGIN * EPS * matrix.shift) ** 2
            diagonal[:-1] *= diagonal[:-1] > rounding
        #: One over each coordinate's curvature, or zero for one that cannot move.
        self.gain = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        self._curvature = np.where(self.gain > 0, diagonal, 0.0)
        if full:
            hessian = np.zeros((len(diagonal),) * 2)
            hessian[:-1, :-1] = scatter if scatter.ndim == 2 else 0.0
            if away.any():
                ends = np.append(away, float(fit_intercept))
                hessian += summary.mass * np.outer(ends, ends)
            np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal * (1 + FLOOR), 1))
            self._factor, self._curvature = factorise(hessian), hessian

    def times(self, change: Floats) -> Floats:
        """Return the gradient of ½‖v‖² at a change of coefficients."""
        return self._curvature * change if self._factor is None else self._curvature @ change

    def whiten(self, gradients: Floats) -> Floats:
        """Return gradients, or rows of A, in terms of v."""
        if self._factor is None:
            return gradients * np.sqrt(self.gain)
        scaled = gradients * (self._factor.scale * (self.gain > 0))
        return blas.dtrsm(1.0, self._factor.upper, scaled.T, trans_a=1, overwrite_b=True).T

    def change(self, v: Floats) -> Floats:
        """Return the change of coefficients that v stands for."""
        if self._factor is None:
            return v * np.sqrt(self.gain)
        return blas.dtrsv(self._factor.upper, v) * self._factor.scale * (self.gain > 0)

    def rows(self) -> Array:
        """Return the rows of A in terms of v."""
        matrix = self._matrix
        if self._factor is None and matrix.is_sparse:
            whole = sparse.hstack([matrix.values, np.ones((matrix.n_rows, 1))], format="csr")
            return whole @ sparse.diags(np.sqrt(self.gain))
        return self.whiten(matrix.to_dense())
