"""The second pass, if only the clusters are independent of each other.

It works in coordinates where the Hessian is the identity. Clusters of equal size go through each
step together, and a cluster of any size takes no more room than a matrix of the coefficients.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._rows.base import Rows
from .._rows.chunk import Chunk
from .._runtime.threads import added, heed
from .._types import Floats, Indices
from .influence import ARRAYS_HELD, Block, Influence, RowSums, UnitSums, by_score, unit_sums
from .inverse import Inverse
from .leave_out import solve_without
from .membership import Clusters, Members
from .stretches import Equation, Stretch, cut, stretch_length, total_of

#: This is added to all leverages of a large cluster, so that they have a Cholesky factor.
_LEAST_LEVERAGE = 1e-12


class _Request(NamedTuple):
    equation: Equation
    #: The `Inverse`'s root and its response over its scale, both arranged `by_score`.
    root: Floats
    response: Floats
    #: The user's coefficients over their scale, for a unit step in each coordinate.
    to_user: Floats
    step: Floats
    is_jackknife: bool

    @property
    def length(self) -> int:
        """How many rows are read together."""
        coef = self.equation.coef
        return stretch_length(self.equation, ARRAYS_HELD * len(coef) * coef.size)


class _Batch(NamedTuple):
    """Clusters, or parts of them. The first axis of each array runs over those."""

    gradients: Floats
    stakes: Floats
    #: Matrices Z of equal height, whose ZᵀZ is the cluster's share of the Hessian. Where the
    #: moves do not allow for leverage, no share is taken out, and they have no lines.
    roots: Floats

    def shortened(self) -> "_Batch":
        """Return the same clusters, with roots that are no taller than they are wide."""
        height, width = self.roots.shape[1:]
        if height <= width:
            return self
        shares = self.roots.swapaxes(1, 2) @ self.roots + _LEAST_LEVERAGE * np.eye(width)
        return self._replace(roots=np.asarray(np.linalg.cholesky(shares), float).swapaxes(1, 2))

    def joined(self, other: "_Batch") -> "_Batch":
        """Add more rows of the same clusters."""
        roots = np.concatenate([self.roots, other.roots], axis=1)
        return _Batch(self.gradients + other.gradients, self.stakes + other.stakes, roots)


#: The sums over no rows and over no clusters.
_NO_ROWS = (0.0,) * len(RowSums._fields)
_NO_UNITS = 0.0, (0.0,) * len(UnitSums._fields)


def influence_of_clusters(
    rows: Rows, equation: Equation, inverse: Inverse, is_jackknife: bool, clusters: Clusters
) -> Influence:
    """Without ``is_jackknife``, the moves do not allow for leverage."""
    count, scale = len(equation.coef), inverse.scale
    request = _Request(
        equation=equation,
        root=by_score(inverse.root, count),
        response=by_score(inverse.response / scale, count),
        to_user=inverse.coordinates.to_user(inverse.root.T.copy()) / scale,
        step=inverse.step,
        is_jackknife=is_jackknife,
    )
    row_sums, unit_totals = rows.total(
        _of_whole_clusters, clusters.members, request=request, scattered=clusters.scattered
    )
    for portion in clusters.portions:
        more, parts = rows.total(_parts, clusters.members, request=request, portion=portion)
        row_sums = added(row_sums, more)
        unit_totals = added(unit_totals, _of_parts(parts, request))
    covariance, units = unit_totals
    return Influence(covariance * np.outer(scale, scale), RowSums(*row_sums), UnitSums(*units))


def _of_whole_clusters(
    chunk: Chunk, members: Members, *, request: _Request, scattered: NDArray[Any]
) -> Any:
    def run(batch: Indices) -> tuple[Any, ...]:
        row_sums, found = _read(chunk, members.rows_of(batch), request)
        return row_sums, _totals(found, request)

    batches = members.batches(np.flatnonzero(~np.isin(members.labels, scattered)), request.length)
    return total_of(run, batches, request.equation) if batches else (_NO_ROWS, _NO_UNITS)


def _parts(chunk: Chunk, members: Members, *, request: _Request, portion: NDArray[Any]) -> Any:
    """Return the chunk's parts of some scattered clusters, in batches with their labels."""

    def run(batch: Indices) -> tuple[Any, ...]:
        row_sums, found = _read(chunk, members.rows_of(batch), request)
        return row_sums, [(members.labels[batch], found.shortened())]

    batches = members.batches(np.flatnonzero(np.isin(members.labels, portion)), request.length)
    return total_of(run, batches, request.equation) if batches else (_NO_ROWS, [])


def _of_parts(parts: list[tuple[NDArray[Any], _Batch]], request: _Request) -> Any:
    """Put the parts of each cluster together, and return the `_totals` of all."""
    labels = np.concatenate([own for own, _ in parts])
    of_parts = Members.of(labels, np.arange(len(labels)))
    gradients, stakes = (
        np.add.reduceat(np.concatenate(values)[of_parts.order], of_parts.starts)
        for values in zip(*((part.gradients, part.stakes) for _, part in parts), strict=True)
    )
    if not any(part.roots.size for _, part in parts):
        return _totals(_Batch(gradients, stakes, np.empty((len(stakes), 0, 0))), request)
    lines = np.concatenate([part.roots.reshape(-1, gradients.shape[1]) for _, part in parts])
    labels = np.concatenate([np.repeat(own, part.roots.shape[1]) for own, part in parts])
    of_lines = Members.of(labels, np.arange(len(labels)))

    def run(batch: Indices) -> tuple[Any, ...]:
        roots = lines[of_lines.rows_of(batch)]
        return _totals(_Batch(gradients[batch], stakes[batch], roots), request)

    return total_of(run, of_lines.batches(np.arange(len(stakes)), request.length), request.equation)


def _read(chunk: Chunk, index: Indices, request: _Request) -> tuple[Any, _Batch]:
    """Read the clusters whose rows are the lines of ``index``. A large one takes several steps."""
    first, *others = cut(index.shape[1], request.length)
    row_sums, found = _read_at_once(chunk, index[:, first], request)
    for part in others:
        heed()
        more, own = _read_at_once(chunk, index[:, part], request)
        row_sums, found = added(row_sums, more), found.joined(own)
        if found.roots.shape[1] > 2 * found.roots.shape[2]:  # sooner would gain too little
            found = found.shortened()
    return row_sums, found


def _read_at_once(chunk: Chunk, index: Indices, request: _Request) -> tuple[Any, _Batch]:
    rows = Stretch.of(chunk, index.ravel(), request.equation)
    block, count = Block.of(rows, request.step), len(index)
    counts_rows = request.equation.likelihood.counts_rows
    stakes, row_sums = block.stakes(block.times(request.response), counts_rows)
    stakes = _sums_by_cluster(rows.counts, stakes, count)

    whitened = block.times(request.root)
    slope = block.settled_slopes() if request.is_jackknife else rows.terms.slope.T
    gradients = _sums_by_cluster(rows.weight[:, None] * slope, whitened, count)
    if not request.is_jackknife:
        return row_sums, _Batch(gradients, stakes, roots=np.empty((count, 0, 0)))
    roots = block.contrasts.from_scores(whitened)
    roots *= np.sqrt(rows.weight[:, None] * block.contrasts.curvature)[:, :, None]
    return row_sums, _Batch(gradients, stakes, roots.reshape(count, slope.size // count, -1))


def _sums_by_cluster(factors: Floats, values: Floats, count: int) -> Floats:
    """Add up lines of ``values``, each times its factor, in ``count`` runs of equal length."""
    factors = factors.reshape(count, -1)
    return np.einsum("gi,gij->gj", factors, values.reshape(*factors.shape, values.shape[-1]))


def _totals(batch: _Batch, request: _Request) -> tuple[Floats, UnitSums]:
    """Return the sum of the outer products of some whole clusters' moves, and their other sums."""
    steps, blind = batch.gradients, batch.gradients[:0]
    if request.is_jackknife:
        steps, blind = _steps_if_left_out(batch.roots, batch.gradients)
    moves = steps @ request.to_user
    covariance = moves.T @ moves
    return covariance, unit_sums(np.ones(len(moves)), batch.stakes, moves, blind @ request.to_user)


def _steps_if_left_out(roots: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Return (I - ZᵀZ)⁻¹ g for each cluster, and any directions of leverage 1.

    For a root Z of few lines, Woodbury's identity has the smaller matrix ZZᵀ in the place of ZᵀZ.
    """
    if roots.shape[1] >= roots.shape[2]:
        found = solve_without(roots.swapaxes(1, 2) @ roots, gradients)
        return found.solution, found.blind
    found = solve_without(roots @ roots.swapaxes(1, 2), np.einsum("gij,gj->gi", roots, gradients))
    steps = gradients + np.einsum("gi,gij->gj", found.solution, roots)
    return steps, np.einsum("gi,gij->gj", found.blind, roots[found.owners])
