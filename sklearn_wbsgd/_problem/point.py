"""A model with its dual values, and the tasks that work them out for a block of rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._losses.base import Loss
from .._losses.piecewise import PiecewiseQuadratic
from .._rows.blocks import PerChunk, blockwise, rowwise
from .._rows.chunk import Chunk
from .._runtime.namespace import namespace
from .._types import Array, Codes, Floats


class Point(NamedTuple):
    """Coefficients w and dual values a, with all that one evaluation tells about them."""

    coef: Floats
    #: These three have a number for each row and class. Unless a method has stored them, they are
    #: worked out again for each pass.
    y: PerChunk
    scores: PerChunk
    duals: PerChunk
    #: The dual residual Aᵀ S a - ∇penalty(w), for row weights S. It is zero at the optimum,
    #: and where the dual values are the slopes it is minus the gradient.
    dual_residual: Floats
    objective: Floats
    #: The Fenchel-Young gap, which is zero where the dual values are the slopes.
    fenchel_gap: Floats
    #: How many rows are on a curved part of the loss, so that their dual values can move.
    n_curved: float
    #: The width by which the loss was smoothed to give the dual values, if they are its slopes.
    width: float = 0.0

    @property
    def values(self) -> tuple[PerChunk, PerChunk, PerChunk]:
        return self.y, self.scores, self.duals


@rowwise
def targets_of(chunk: Chunk, *, given: Callable[[Codes], Array], centres: Floats) -> Array:
    return given(chunk.codes) - centres[:, None]


def scores_of(chunk: Chunk, *, coef: Floats) -> Array:
    return chunk.matrix.times(coef)


@rowwise
def slopes_of(_: Chunk, y: Array, score: Array, *, loss: Loss, width: float = 0.0) -> Array:
    return loss.dual_step(y, score, 0.0, width) if width else loss.slope(y, score)


@rowwise
def residuals_of(_: Chunk, y: Array, score: Array) -> Array:
    return y - score


@rowwise
def zeros_like(_: Chunk, array: Array) -> Array:
    return namespace(array).zeros_like(array)


@rowwise
def scaled(_: Chunk, array: Array, *, factors: Floats) -> Array:
    return factors * array


@rowwise
def total_loss(chunk: Chunk, y: Array, score: Array, *, loss: Loss) -> Array:
    return loss.value(y, score) @ chunk.weight


@rowwise
def total_gap(chunk: Chunk, y: Array, score: Array, dual: Array, *, loss: Loss) -> Array:
    return loss.gap(y, score, dual) @ chunk.weight


@blockwise
def evaluated(
    chunk: Chunk, y: Array, score: Array, dual: Array, *, loss: Loss, are_slopes: bool
) -> tuple[Any, ...]:
    """Total the loss, the Fenchel-Young gap, the curved rows, and the image Aᵀ S a."""
    value, is_curved = total_loss(chunk, y, score, loss=loss), chunk.weight > 0
    gap = 0.0 * value if are_slopes else total_gap(chunk, y, score, dual, loss=loss)
    if isinstance(loss, PiecewiseQuadratic) and not loss.constant_curvature:
        is_curved = is_curved & (loss.room(y, dual) > 0)
    n_curved = namespace(score).count_nonzero(is_curved)
    return value, gap, n_curved, chunk.matrix.transposed_times(dual * chunk.weight)


@blockwise
def scored_and_evaluated(
    chunk: Chunk, y: Array, score: Array, dual: Array, **options: Any
) -> tuple[Array, tuple[Any, ...]]:
    return score, evaluated(chunk, y, score, dual, **options)


@rowwise
def sizes_of_targets(chunk: Chunk, y: Array, *, loss: Loss) -> tuple[Array, ...]:
    """Total y, its magnitudes and their squares, and the loss at a score of zero."""
    size, weight = loss.magnitude(y), chunk.weight
    at_zero = total_loss(chunk, y, zeros_like(chunk, y), loss=loss)
    return y @ weight, size @ weight, (size * size) @ weight, at_zero
