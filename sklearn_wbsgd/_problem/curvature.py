"""The Hessian of a problem's smooth part at a point: its rows' curvature, products and inverse."""

from typing import Any

import numpy as np

from .._linalg.inverse import Inverse
from .._losses.base import Loss
from .._losses.softmax import Softmax
from .._preconditioners.base import Curvature, Preconditioner, normal_product
from .._preconditioners.joint import JointInverse
from .._rows.blocks import blockwise, rowwise
from .._rows.chunk import Chunk
from .._runtime.namespace import namespace
from .._types import Array, Floats
from .point import Point
from .problem import Problem

#: On a tail, a damping of 1 adds up to this many times a row's mean loss to its curvature.
_TAIL_CURVATURE = 300
#: Below this damping it adds nothing, so that the last steps are Newton's own.
_LEAST_TAIL_DAMPING = 2e-6


def curvature_at(problem: Problem, point: Point, damping: float = 0.0) -> Curvature:
    """Return the curvature of each row, and what some ``damping`` from 0 to 1 adds to it.

    A row without curvature can still stop a step. So damping gives all rows a share of the
    curvature of the curved ones. On a tail of the loss it adds a curvature that falls with the
    square of the row's score instead, as that of a barrier does.
    """
    design, loss, counts = problem.design, problem.loss, np.full(problem.count, point.n_curved)
    if uniform := _uniform_curvature(problem, point):
        return Curvature.uniform(design.n_rows, uniform)
    most = 1 / (loss.smoothing + point.width)
    if loss.is_piecewise:
        share = np.maximum(counts, min(design.n_columns, design.n_rows)) / design.n_rows
        rows = design.rows.keep(_of_pieces, point.y, point.duals, loss=loss, most=most)
        return Curvature(rows, counts, floor=most * share * (damping if point.n_curved else 1.0))
    level = min(_TAIL_CURVATURE * damping * point.objective.sum() / design.mass, most)
    level *= damping >= _LEAST_TAIL_DAMPING
    own = design.stored(design.rows.defer(_of_tails, point.y, point.scores, loss=loss, level=level))
    if loss.is_joint:
        return Curvature(design.rows.defer(_variances, own), counts, 0 * counts, chances=own)
    return Curvature(own, counts, floor=0 * counts)


def _uniform_curvature(problem: Problem, point: Point) -> float:
    """Return the curvature that all rows of all classes have, or zero if they differ.

    At the origin, a smooth loss's typical curvature serves for every row.
    """
    loss = problem.loss
    if loss.is_piecewise:
        is_uniform = loss.constant_curvature or point.n_curved == problem.design.n_rows
        return 1 / (loss.smoothing + point.width) if is_uniform else 0.0
    if point.coef.any() or point.fenchel_gap.any():
        return 0.0
    if not (loss.is_margin or problem.design.fit_intercept):  # the origin may be far from y
        return 0.0
    if loss.is_joint:  # this holds only for steps that add up to zero over the classes
        return 0.0 if problem.penalty.has_kinks else 1 / problem.count
    return 1 / loss.smoothing


@rowwise
def _of_pieces(chunk: Chunk, y: Array, dual: Array, *, loss: Any, most: float) -> Array:
    return namespace(dual).astype(loss.room(y, dual) > 0, dual.dtype) * (most * chunk.weight)


@rowwise
def _of_tails(chunk: Chunk, y: Array, score: Array, *, loss: Loss, level: float) -> Array:
    """Return the weighted curvatures, or for a joint loss the probabilities."""
    xp, own = namespace(score), loss.curvature(y, score)
    if not loss.is_joint:
        return chunk.weight * (own + level / (1 + score * score) if level else own)
    if not level:
        return own
    margins = xp.max(score, axis=0) - score
    own = own + level * xp.sign(margins) / (1 + margins * margins)
    return own / xp.sum(own, axis=0)


def _variances(chunk: Chunk, chances: Array) -> Array:
    return chunk.weight * Softmax.variances(chances)


def at_least(problem: Problem, curvature: Curvature, least: Floats) -> Curvature:
    """Raise the curvature of each row, or each of its probabilities under a joint loss."""
    rows = problem.design.rows
    if curvature.chances is not None:
        chances = rows.defer(_raised, curvature.chances, least=least, is_weighted=False)
        return curvature._replace(rows=rows.defer(_variances, chances), chances=chances)
    if curvature.rows is None:
        return curvature
    return curvature._replace(
        rows=rows.keep(_raised, curvature.rows, least=least, is_weighted=True)
    )


@rowwise
def _raised(chunk: Chunk, array: Array, *, least: Floats, is_weighted: bool) -> Array:
    return namespace(array).maximum(array, least * chunk.weight if is_weighted else least)


def inverse_of(problem: Problem, preconditioner: Preconditioner, curvature: Curvature) -> Inverse:
    """Return a preconditioner's inverse. For a joint loss, most invert each class by itself."""
    inverse = preconditioner.build(curvature)
    if not problem.loss.is_joint or isinstance(inverse, JointInverse):
        return inverse
    return JointInverse(inverse.solve, problem.penalty)


def hessian_times(problem: Problem, curvature: Curvature, vectors: Floats) -> Floats:
    """Return H times each vector. The damping is added on the diagonal, which reads no rows."""
    design, (rows, _, floor, chances) = problem.design, curvature
    if chances is None:
        out = design.rows.total(normal_product, rows, vectors=vectors, floor=floor * (rows is None))
    else:
        out = design.rows.total(joint_product, chances, loss=problem.loss, vectors=vectors)
    if rows is not None and not problem.penalty.has_ridge:
        out += floor[:, None] * design.bulk_squares * vectors
    out += problem.penalty.gradient(vectors)
    np.copyto(out, 0.0, where=problem.penalty.is_held)
    return out


@blockwise
def joint_product(chunk: Chunk, chances: Array, *, loss: Loss, vectors: Floats) -> Floats:
    """Return the rows' part of a joint loss's Hessian times some coefficients."""
    change = loss.hessian_times(chances, chunk.matrix.times(vectors))
    return chunk.matrix.transposed_times(change * chunk.weight)
