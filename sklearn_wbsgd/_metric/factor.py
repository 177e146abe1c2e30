"""Dense linear algebra on matrices with one row or column for each heavy coordinate."""

from typing import NamedTuple, cast

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._threads import Workers, split
from .._types import EPS, Floats, Matrix

_PARALLEL_FLOPS = 1e8


class Whitening(NamedTuple):
    """Directions T with T M Tᵀ = I, one for each direction that float64 resolves."""

    directions: Floats
    #: False if rounding hides where the determined directions end.
    resolved: bool


def gram(block: Floats, workers: Workers) -> Floats:
    """Return ``block.T @ block``."""
    halves = split(len(block), 2 if block.size * block.shape[1] > _PARALLEL_FLOPS else 1)
    total, *rest = workers.map(lambda part: block[part].T @ block[part], halves)
    for other in rest:
        total += other
    return total


def single_gram(block: Floats, workers: Workers) -> Floats:
    """Return `gram` to single precision, in half the time."""
    scale = np.sqrt(np.einsum("ij,ij->j", block, block))
    scale[scale == 0] = 1.0

    def product(part: slice) -> Matrix:
        single = np.empty(block[part].shape, np.float32)
        np.multiply(block[part], 1 / scale, out=single, casting="same_kind")
        return single.T @ single

    halves = workers.map(product, split(len(block), 2))
    total = sum(halves[1:], halves[0]) * scale
    total *= scale[:, None]
    return total


def inverse_root(matrix: Floats) -> Floats | None:
    """Return the inverse of the lower Cholesky factor, or None if there is none."""
    if matrix.size == 0:
        return matrix
    factorise, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (matrix,))
    upper, failed = factorise(matrix.T, lower=False, clean=True)
    if failed:
        return None
    inverse, _ = invert(upper, lower=False, overwrite_c=True)
    return np.ascontiguousarray(inverse.T)


def triangle(block: Floats) -> Floats:
    """Return the R of a QR factorisation."""
    return np.asarray(np.linalg.qr(block, mode="r"))


def inverse_root_of_rows(block: Floats) -> Floats:
    """Return `inverse_root` of ``block.T @ block`` by QR, which loses half as many digits."""
    upper = triangle(block)
    diagonal = np.abs(upper.diagonal())
    np.fill_diagonal(upper, np.where(diagonal > 0, upper.diagonal(), EPS * diagonal.max() or 1.0))
    inverse, _ = lapack.dtrtri(upper, lower=False)
    return np.ascontiguousarray(inverse.T)


def square_root(matrix: Floats) -> Floats:
    """Return rows whose Gram matrix is ``matrix``, which may be singular."""
    if matrix.size == 0:
        return matrix
    scale = np.sqrt(matrix.diagonal())
    scale[scale == 0] = 1.0
    upper, pivots, rank, _ = lapack.dpstrf(matrix / scale / scale[:, None])
    return np.asarray(np.triu(upper[:rank])[:, np.argsort(pivots)] * scale)


def whiten_gram(matrix: Floats, limit: float) -> Floats | None:
    """Return `inverse_root` of a Gram matrix, or None if it is too near singular.

    That is, if its inverse eigenvalues sum to ``limit`` once its diagonal is scaled to 1.
    """
    root = inverse_root(matrix)
    if root is None:
        return None
    condition = np.einsum("ij,ij->j", root, root) @ matrix.diagonal()
    return root if condition < limit else None


def whiten_single(matrix: Floats) -> Floats | None:
    """Return `inverse_root` from single precision, or None if that could be 10% out."""
    if not matrix.diagonal().min() > 0:
        return None
    scale = matrix.diagonal() ** -0.5
    single = np.empty(matrix.shape, np.float32)
    np.multiply(matrix * scale, scale[:, None], out=single, casting="same_kind")
    root = inverse_root(cast("Floats", single))
    if root is None:
        return None
    vector = np.sign(root[-1]) + root[np.argmax(root.diagonal())]
    for _ in range(6):  # the power method, for the norm of the inverse
        vector = root @ (vector / np.linalg.norm(vector)) @ root
    rounding = 2 * np.finfo(np.float32).eps * np.sqrt(len(matrix))
    return root * scale if rounding * np.linalg.norm(vector) < 0.1 else None


def whiten_rows(block: Floats, magnitude: Floats) -> Whitening:
    """Whiten ``block.T @ block`` without forming it, for ill-conditioned columns.

    ``magnitude`` is each column's norm before centring, which sets its rounding error.
    The last column is the intercept's.
    """
    scale = np.linalg.norm(block, axis=0)
    live = np.flatnonzero(scale)
    if len(live) == 0:
        return Whitening(np.zeros((0, len(scale))), True)
    upper = triangle(block[:, live] / scale[live])
    _, values, vectors = linalg.svd(upper, check_finite=False)
    values = np.pad(values, (0, len(live) - len(values)))
    inherited = np.linalg.norm(vectors * (magnitude[live] / scale[live]), axis=1)
    noise = 4 * EPS * (values[0] * np.sqrt(len(live)) + inherited)
    keep = values > np.minimum(noise, 1e-5)
    resolved = bool(keep.all() or (values[keep] > 100 * noise[keep]).all())

    unscaled = vectors / scale[live]
    found = unscaled[keep] / values[keep, None]
    if not keep.all():
        # Of the equally good solutions, prefer the shortest, as LinearRegression does.
        # Very unequal column scales can spoil this projection, so it is checked.
        null, counted = unscaled[~keep], live < len(scale) - 1
        overlap = np.linalg.lstsq(null[:, counted].T, found[:, counted].T, rcond=None)[0]
        change = overlap.T @ null
        if np.abs((change * scale[live]) @ upper.T).max() < 1e-9:
            found -= change
    directions = np.zeros((len(found), len(scale)))
    directions[:, live] = found
    return Whitening(directions, resolved)
