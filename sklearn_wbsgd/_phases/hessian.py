"""The Hessian of a problem's smooth part at a point: its rows' curvature, products and inverse."""

import numpy as np

from .._losses import softmax
from .._preconditioners.base import Curvature, Inverse, Preconditioner, normal_product
from .._preconditioners.joint import JointInverse
from .._problem import Point, Problem, RowValues
from .._rows.base import Chunk
from .._tuning import TUNING
from .._types import Floats


def curvature_at(problem: Problem, point: Point, damping: Floats) -> Curvature:
    """``damping`` is the share of the Hessian of all rows that is added to that of the curved."""
    design, loss, counts = problem.design, problem.loss, point.n_curved
    everywhere = np.array([float(design.n_rows)])
    if loss.constant_curvature:
        return Curvature(None, everywhere, np.array([loss.constant_curvature]))
    most = 1 / (loss.smoothing + point.width)
    is_even = loss.is_piecewise or not (
        loss.is_joint or point.coef.any() or point.fenchel_gap.any()
    )
    if is_even and counts.min() == design.n_rows and most.min() == most.max():
        return Curvature(None, everywhere, most[:1])
    rows = problem.mobilities(point, most, np.zeros(problem.count))
    share = np.maximum(counts, min(design.n_columns, design.n_rows)) / design.n_rows
    chances = design.rows.defer(_chances, problem.targets, point.values) if loss.is_joint else None
    return Curvature(rows, counts, most * share * np.where(counts > 0, damping, 1.0), chances)


def next_damping(problem: Problem, damping: Floats, length: Floats) -> Floats:
    """Return more damping after a short step, and less after a long one.

    A smooth loss can have far less curvature than its greatest in every row, and no floor may
    hide that.
    """
    factor, first, least = TUNING.smooth_damping_step, 0.0, TUNING.least_smooth_damping
    if problem.loss.is_piecewise:
        factor, first = TUNING.damping_step, TUNING.first_damping
        least = TUNING.exact_damping if problem.is_selective else TUNING.least_damping
    raised, lowered = np.clip(factor * damping, first, 1.0), np.maximum(damping / factor, least)
    if problem.penalty.curvature and not problem.loss.is_piecewise:
        raised = np.maximum(raised, least)
        lowered *= lowered > least
    kept = np.where(length > TUNING.long_step, lowered, damping)
    return np.where(length < TUNING.short_step, raised, kept)


def _chances(_: Chunk, target: Floats, values: RowValues) -> Floats:
    return softmax.probabilities(target, values.dual)


def inverse_of(problem: Problem, tool: Preconditioner, curvature: Curvature) -> Inverse:
    """Return a preconditioner's inverse. For a joint loss, most invert each class by itself."""
    inverse = tool.build(curvature)
    if not problem.loss.is_joint or isinstance(inverse, JointInverse):
        return inverse
    return JointInverse(inverse.solve, problem.penalty.curvature)


def hessian_times(problem: Problem, curvature: Curvature, vectors: Floats) -> Floats:
    """Return H times each vector. The damping is added on the diagonal, which reads no rows."""
    design, (rows, _, floor, chances) = problem.design, curvature
    if chances is None:
        out = design.rows.total(normal_product, rows, vectors=vectors, floor=floor * (rows is None))
    else:
        out = design.rows.total(joint_product, chances, vectors=vectors)
    out += problem.penalty.gradient(vectors)
    if rows is not None and not problem.penalty.curvature:
        out += floor[:, None] * design.squares * vectors
    if not design.fit_intercept:
        out[:, -1] = 0.0
    return out


def joint_product(chunk: Chunk, chances: Floats, *, vectors: Floats) -> Floats:
    """Return the chunk's part of a joint loss's Hessian times some coefficients."""
    change = np.empty(chances.shape)

    def between(part: slice) -> Floats:
        change[:, part] = softmax.curved(chances[:, part], change[:, part]) * chunk.weight[part]
        return np.zeros(0)

    return chunk.table.there_and_back(vectors, change, between, change)[1]
