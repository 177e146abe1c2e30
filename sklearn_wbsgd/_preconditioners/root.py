"""The Hessian's triangular root, from a QR factorisation of the weighted rows.

That costs several times what a Gram matrix does, but does not square the condition number.
"""

import numpy as np
from scipy import linalg

from .._costs import CACHED_BLOCK, ROUND_COST
from .._linalg.cholesky import Factor
from .._penalties.penalty import Penalty
from .._rows.base import Chunk
from .._rows.bulk import SWAMPED
from .._rows.design import Design
from .._runtime.threads import split
from .._types import EPS, Flags, Floats, Indices
from .base import Curvature

#: The operations that a QR factorisation does in one unit of cost.
_QR_FLOPS = 6
#: This share of the Hessian's diagonal is added to it, which is near the precision of a root.
_ROOT_DAMPING = 1e-26


def triangle(*blocks: Floats) -> Floats:
    """Return the square R with RᵀR = Σ BᵀB."""
    stacked = np.vstack(blocks)
    upper = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
    return np.pad(upper, [(0, upper.shape[1] - len(upper)), (0, 0)])


def as_factor(upper: Floats) -> Factor:
    """Return a triangular root as a factor. Its error is not known."""
    scale = 1 / np.maximum(np.linalg.norm(upper, axis=0), 1e-150)
    upper = upper * scale
    np.fill_diagonal(upper, np.where(np.abs(upper.diagonal()) > EPS, upper.diagonal(), 1.0))
    return Factor(np.asfortranarray(upper), scale, np.inf)


def needs_root(design: Design, chosen: Flags) -> bool:
    """Whether outliers may make two chosen columns agree in all digits that their products keep."""
    return bool(np.count_nonzero(chosen[:, :-1].any(axis=0) & (design.swamping > SWAMPED)) > 1)


def root_cost(design: Design, size: float, count: int) -> float:
    """Return the cost of `root` for so many coefficients, of so many joint classes."""
    flops = 2 * (count * design.n_rows + size) * size**2
    return flops / _QR_FLOPS + design.pass_cost(count) + ROUND_COST


def root(
    design: Design, curvature: Curvature, chosen: Flags, penalty: Penalty, damping: float = 0.0
) -> Floats:
    """Return R for the chosen coefficients of one class, or of all under a joint loss.

    ``damping`` is the share of its bulk that is added to each column's curvature.
    """
    rows, _, floor, chances = curvature
    parts = design.rows.total(_root, rows, chances, chosen=chosen, uniform=float(floor[0]))
    squares = np.sum([(part**2).sum(axis=0) for part in parts], axis=0)
    columns = np.nonzero(chosen)[1]
    is_intercept = columns == design.n_columns
    bulk = design.bulk_squares[columns] / (design.squares[columns] + 1e-300)
    added = (_ROOT_DAMPING + damping * bulk) * squares + penalty.l2[columns]
    if chances is not None and chosen[:, -1].all():  # only the differences of intercepts count
        parts.append(np.sqrt(squares[is_intercept].mean()) * is_intercept[None])
    return triangle(*parts, np.diag(np.sqrt(added)))


def _root(
    chunk: Chunk, weights: Floats | None, chances: Floats | None, *, chosen: Flags, uniform: float
) -> list[Floats]:
    """A row's joint Hessian is the sum over classes k of p[k] (e[k] - p)(e[k] - p)ᵀ."""
    weights = uniform * chunk.weight[None] if weights is None else weights
    (classes, columns), used = np.nonzero(chosen), np.flatnonzero(chosen[:, :-1].any(axis=0))
    index, places = np.flatnonzero(weights.any(axis=0)), np.searchsorted(used, columns)

    def weighted(own: Indices) -> list[Floats]:
        factor = np.sqrt(weights[0, own] if chances is None else chunk.weight[own])
        factor = factor if chances is None else factor / chances[:, own].sum(axis=0)
        block = chunk.table.block(own, factor, None, used)[:, places]
        if chances is None:
            return [block]
        mixed = chances[:, own]
        rests = (np.delete(mixed, k, axis=0).sum(axis=0)[:, None] for k in range(len(mixed)))
        aparts = (np.where(classes == k, rest, -mixed[classes].T) for k, rest in enumerate(rests))
        return [block * apart * np.sqrt(p)[:, None] for apart, p in zip(aparts, mixed, strict=True)]

    blocks: list[Floats] = []
    height = max(4 * len(places), CACHED_BLOCK // len(places)) // len(chosen) + 1
    for part in split(len(index), len(index) // height):
        blocks = ([triangle(*blocks)] if blocks else []) + weighted(index[part])
    return blocks
