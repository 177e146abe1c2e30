"""The Hessian of a problem's smooth part at a point: its rows' curvature, products and inverse."""

import numpy as np

from .._linalg.inverse import Inverse
from .._losses import softmax
from .._preconditioners.base import Curvature, Preconditioner, normal_product
from .._preconditioners.joint import JointInverse
from .._rows.base import Chunk
from .._rows.primitives import Storage, axpy, dot
from .._rows.table import add_up
from .._runtime.compile import kernel
from .._runtime.threads import parallel_map, pieces
from .._tuning import TUNING
from .._types import Floats, Indices
from .problem import Point, Problem, RowValues


def curvature_at(problem: Problem, point: Point, damping: Floats) -> Curvature:
    """``damping`` is the share of the Hessian of all rows that is added to that of the curved.

    For a penalised log loss, it is the size of a *cushion* instead. A row far out on the loss's
    tail has no curvature, and yet stops a step that brings it back. As under a barrier, it is
    given a curvature that falls only with the square of its margin.
    """
    design, loss, counts = problem.design, problem.loss, point.n_curved
    everywhere = np.array([float(design.n_rows)])
    if loss.constant_curvature:
        return Curvature(None, everywhere, np.array([loss.constant_curvature]))
    most = 1 / (loss.smoothing + point.width)
    is_even = loss.is_piecewise or not (point.coef.any() or point.fenchel_gap.any())
    if is_even and loss.is_joint:  # on steps that add up to zero
        is_even, most = not problem.is_selective, np.full(1, 1 / problem.count)
    if is_even and counts.min() == design.n_rows and most.min() == most.max():
        return Curvature(None, everywhere, most[:1])
    most = 1 / (loss.smoothing + point.width)
    rows = problem.mobilities(point, most, np.zeros(problem.count))
    share = np.maximum(counts, min(design.n_columns, design.n_rows)) / design.n_rows
    chances = design.rows.defer(_chances, problem.targets, point.values) if loss.is_joint else None
    if not _has_cushion(problem):
        return Curvature(rows, counts, most * share * np.where(counts > 0, damping, 1.0), chances)
    if damping[0] >= TUNING.least_cushion:
        level = min(damping[0] * point.objective.sum() / design.mass, 1 / loss.smoothing)
        states = problem.targets, point.values
        if loss.is_joint:
            chances = design.rows.defer(_cushioned_chances, *states, chances, level=level)
            rows = design.rows.defer(variances, chances)
        else:
            rows = design.rows.defer(_cushioned, *states, rows, level=level)
        counts = np.full(problem.count, everywhere)
    return Curvature(rows, counts, most * share * (counts == 0), chances)


def _has_cushion(problem: Problem) -> bool:
    return problem.is_penalised and not problem.loss.is_piecewise


def _cushioned(
    chunk: Chunk, target: Floats, values: RowValues, rows: Floats, *, level: float
) -> Floats:
    return rows + level * chunk.weight / (1 + (target - values.residual) ** 2)


def _cushioned_chances(
    _: Chunk, target: Floats, values: RowValues, chances: Floats, *, level: float
) -> Floats:
    scores = target - values.residual
    margins = scores.max(axis=0) - scores
    chances = chances + level * (margins > 0) / (1 + margins**2)
    return chances / chances.sum(axis=0)


def variances(chunk: Chunk, chances: Floats) -> Floats:
    """Return the diagonals of the rows' Hessians, with all digits of a nearly certain class's."""
    total = chances.sum(axis=0)
    likely = chances > total / 2
    others = np.where(likely, (chances * ~likely).sum(axis=0), total - chances)
    return chunk.weight / total * chances * others


def next_damping(problem: Problem, damping: Floats, length: Floats) -> Floats:
    """Return more damping after a short step, and less after a long one.

    A smooth loss can have far less curvature than its greatest in every row, and no floor may
    hide that.
    """
    factor, first, least, most = TUNING.smooth_damping_step, 0.0, TUNING.least_smooth_damping, 1.0
    if problem.loss.is_piecewise:
        factor, first = TUNING.damping_step, TUNING.first_damping
        least = TUNING.exact_damping if problem.is_selective else TUNING.least_damping
    elif _has_cushion(problem):
        factor, first, most = TUNING.cushion_step, TUNING.first_cushion, TUNING.most_cushion
    raised, lowered = np.clip(factor * damping, first, most), np.maximum(damping / factor, least)
    kept = np.where(length > TUNING.long_step, lowered, damping)
    return np.where(length < TUNING.short_step, raised, kept)


def _chances(_: Chunk, target: Floats, values: RowValues) -> Floats:
    return softmax.probabilities(target, values.dual)


def thinned(problem: Problem, curvature: Curvature) -> tuple[Curvature, float]:
    """Drop the least probabilities of a joint loss. Return also the share of them that is left."""
    design = problem.design
    least = TUNING.thinning * design.rows.total(_mean_doubt, curvature.rows, mass=design.mass)
    chances, kept = design.rows.update(_thinned, curvature.chances, least=least)
    return curvature._replace(chances=chances), kept / design.n_rows / problem.count


def _mean_doubt(_: Chunk, rows: Floats, *, mass: float) -> float:
    return float(rows.sum()) / mass / len(rows)


def _thinned(_: Chunk, chances: Floats, *, least: float) -> tuple[Floats, int]:
    kept = chances > least
    kept &= kept.sum(axis=0) > 1
    return chances * kept, int(np.count_nonzero(kept))


def inverse_of(problem: Problem, preconditioner: Preconditioner, curvature: Curvature) -> Inverse:
    """Return a preconditioner's inverse. For a joint loss, most invert each class by itself."""
    inverse = preconditioner.build(curvature)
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
        out += floor[:, None] * design.bulk_squares * vectors
    if not design.fit_intercept:
        out[:, -1] = 0.0
    return out


def joint_product(chunk: Chunk, chances: Floats, *, vectors: Floats) -> Floats:
    """Return the chunk's part of a joint loss's Hessian times some coefficients."""
    table, vectors = chunk.table, np.ascontiguousarray(vectors)
    busy = np.count_nonzero(chances) / table.n_rows
    if busy < TUNING.fewest_for_matrix_product or table.is_sparse:

        def run(part: slice) -> Floats:
            out, work = (
                np.zeros(vectors.shape),
                (np.empty(len(vectors), np.int64), np.empty(len(vectors))),
            )
            _joint_product(
                table.rows, part.start, part.stop, chunk.weight, chances, vectors, out, *work
            )
            return out

        parts = pieces(table.n_rows, busy * table.n_rows * table.row_cost, vectors.size)
        return add_up(parallel_map(run, parts))
    change = np.empty(chances.shape)

    def between(part: slice) -> Floats:
        change[:, part] = softmax.curved(chances[:, part], change[:, part]) * chunk.weight[part]
        return np.zeros(0)

    return table.there_and_back(vectors, change, between, change)[1]


@kernel
def _joint_product(
    rows: Storage,
    start: int,
    stop: int,
    weight: Floats,
    chances: Floats,
    vectors: Floats,
    out: Floats,
    classes: Indices,
    change: Floats,
) -> None:
    """Do what `softmax.curved` does between two passes, but skip probabilities of zero."""
    for i in range(start, stop):
        count = top = 0
        for k in range(len(vectors)):
            if chances[k, i] > 0.0:
                classes[count], change[count] = k, dot(rows, i, vectors[k]) + vectors[k, -1]
                top = count if chances[k, i] > chances[classes[top], i] else top
                count += 1
        total = mean = 0.0
        for m in range(count):
            total += chances[classes[m], i]
            mean += chances[classes[m], i] * (change[m] - change[top])
        for m in range(count):
            value = weight[i] * chances[classes[m], i] * (change[m] - change[top] - mean / total)
            axpy(rows, i, value, out[classes[m]])
            out[classes[m], -1] += value
