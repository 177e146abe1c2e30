"""The second pass, if each observation is independent of the others."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._rows.base import Rows
from .._rows.chunk import Chunk
from .._runtime.threads import added
from .._types import Floats
from .influence import ARRAYS_HELD, Block, Influence, RowSums, UnitSums, by_score, unit_sums
from .inverse import Coordinates, Inverse
from .leave_out import solve_without
from .stretches import Equation, Stretch, cut, over_stretches, stretch_length
from .sums import products


class _Request(NamedTuple):
    equation: Equation
    #: The inverse of the Hessian, arranged `by_score`.
    inverse: Floats
    coordinates: Coordinates
    scale: Floats
    step: Floats
    is_jackknife: bool


def influence_of_observations(
    rows: Rows, equation: Equation, inverse: Inverse, is_jackknife: bool
) -> Influence:
    """Without ``is_jackknife``, the moves do not allow for leverage."""
    request = _Request(
        equation=equation,
        inverse=by_score(inverse.root @ inverse.root.T, len(equation.coef)),
        coordinates=inverse.coordinates,
        scale=inverse.scale,
        step=inverse.step,
        is_jackknife=is_jackknife,
    )
    meat, (row_sums, units) = rows.total(_of_chunk, request=request)
    del request  # to save memory
    covariance = inverse.response.T @ meat @ inverse.response
    return Influence(covariance, RowSums(*row_sums), UnitSums(*units))


def _of_chunk(chunk: Chunk, *, request: _Request) -> Any:
    return over_stretches(partial(_of_stretch, request=request), chunk, request.equation)


def _of_stretch(rows: Stretch, *, request: _Request) -> tuple[Any, ...]:
    """Return the meat, which costs little for sparse rows, and the sums for each coefficient."""
    coef, slopes, sums = request.equation.coef, [], None
    length = stretch_length(request.equation, ARRAYS_HELD * len(coef) * coef.size)
    for part in cut(len(rows.weight), length):
        slope, own = _of_block(Block.of(rows.part(part), request.step), request)
        slopes.append(slope)
        sums = own if sums is None else added(sums, own)
    slope = np.concatenate(slopes).T
    squares = slope**2 if request.is_jackknife else rows.terms.squared_slope
    return products(rows.matrix, rows.weight * rows.emphasis, squares, slope, sign=1.0), sums


def _of_block(block: Block, request: _Request) -> tuple[Floats, tuple[RowSums, UnitSums]]:
    rows, responses = block.rows, block.times(request.inverse)
    if request.is_jackknife:
        slope, blind, owners = _slopes_if_left_out(block, responses)
    else:
        slope, blind, owners = rows.terms.slope.T, responses[:0, :, 0], []
    responses = request.coordinates.to_user(responses)
    responses *= 1 / request.scale
    stakes, row_sums = block.stakes(responses, request.equation.likelihood.counts_rows)
    moves = np.einsum("ik,ikj->ij", slope * rows.emphasis[:, None], responses)
    blind = np.einsum("ik,ikj->ij", blind, responses[owners])
    return slope, (row_sums, unit_sums(rows.counts, stakes, moves, blind))


def _slopes_if_left_out(block: Block, responses: Floats) -> tuple[Floats, Floats, Any]:
    """Return the slopes that each observation would have under the fit to all others.

    With one score that is the slope over one less the leverage. Next come the slopes that move
    the coefficients along any directions of leverage 1, and their rows.
    """
    rows, contrasts, (n_rows, count) = block.rows, block.contrasts, block.steps.shape
    # How much each score of a row follows each of its own slopes.
    own = np.einsum("ikj,ij->ik", responses.reshape(n_rows, count**2, -1), block.values)
    own = contrasts.from_scores(own.reshape(n_rows, count, count))
    # A row whose count is below 1 has no more than its own weight to take away.
    root = np.sqrt(contrasts.curvature * np.minimum(rows.emphasis, rows.weight)[:, None])
    shares = root[:, :, None] * contrasts.from_scores(own.swapaxes(1, 2)) * root[:, None, :]
    slope = block.settled_slopes()
    found = solve_without(shares, root * np.einsum("ick,ik->ic", own, slope))
    blind = contrasts.take(found.owners).slopes_of_scores(root[found.owners] * found.blind)
    return slope + contrasts.slopes_of_scores(root * found.solution), blind, found.owners
