"""The Hessian of a problem's smooth part at a point: its rows' curvature, products and inverse."""

import numpy as np

from .._linalg.inverse import Inverse
from .._losses import softmax
from .._preconditioners.base import Curvature, Preconditioner, normal_product
from .._preconditioners.joint import JointInverse
from .._rows.base import Chunk
from .._rows.primitives import Storage, axpy, dot
from .._rows.table import MATRIX_CLASSES
from .._runtime.compile import kernel
from .._runtime.threads import summed
from .._types import Floats, Indices
from .problem import Point, Problem, RowValues

#: On a tail, a damping of 1 adds up to this many times a row's mean loss to its curvature.
_TAIL_CURVATURE = 300
#: Below this damping it adds nothing, so that the last steps are Newton's own.
_LEAST_TAIL_DAMPING = 2e-6
#: Products with a joint Hessian leave out probabilities below this share of its mean diagonal.
_THINNING = 0.05


def curvature_at(problem: Problem, point: Point, damping: Floats) -> Curvature:
    """Return the curvature of each row, and what some ``damping`` from 0 to 1 adds to it.

    A row without curvature can still stop a step. So damping gives all rows a share of the
    curvature of the curved ones. On a tail of the loss it adds a curvature that falls with the
    square of the row's score instead, as that of a barrier does.
    """
    design, loss, counts = problem.design, problem.loss, point.n_curved
    if uniform := _uniform_curvature(problem, point):
        return Curvature.uniform(design.n_rows, uniform)
    most = 1 / (loss.smoothing + point.width)
    rows = problem.usable_curvatures(point, most, spare=np.zeros(problem.count))
    chances = design.rows.defer(_chances, problem.targets, point.values) if loss.is_joint else None
    share = np.maximum(counts, min(design.n_columns, design.n_rows)) / design.n_rows
    if not loss.has_tails:
        return Curvature(rows, counts, floor=most * share * np.where(counts > 0, damping, 1.0))
    if damping[0] >= _LEAST_TAIL_DAMPING:
        level = min(_TAIL_CURVATURE * damping[0] * point.objective.sum() / design.mass, most[0])
        if chances is None:
            rows = design.rows.defer(_damped, problem.targets, point.values, rows, level=level)
        else:
            chances = design.rows.defer(
                _damped_chances, problem.targets, point.values, chances, level=level
            )
            rows = design.rows.defer(_variances, chances)
        counts = np.full(problem.count, float(design.n_rows))
    return Curvature(rows, counts, floor=most * share * (counts == 0), chances=chances)


def _uniform_curvature(problem: Problem, point: Point) -> float:
    """Return the curvature that all rows of all classes have, or zero if they differ.

    At the origin, a smooth loss's typical curvature serves for every row.
    """
    loss = problem.loss
    if loss.constant_curvature:
        return loss.constant_curvature
    if point.n_curved.min() < problem.design.n_rows or np.ptp(point.width):
        return 0.0
    if not loss.is_piecewise and (point.coef.any() or point.fenchel_gap.any()):
        return 0.0
    if loss.takes_logs and not problem.design.fit_intercept:  # the origin may be far from y
        return 0.0
    if loss.is_joint:  # this holds only for steps that add up to zero over the classes
        return 0.0 if problem.penalty.has_kinks else 1 / problem.count
    return float(1 / (loss.smoothing + point.width[0]))


def _damped(
    chunk: Chunk, target: Floats, values: RowValues, rows: Floats, *, level: float
) -> Floats:
    return rows + level * chunk.weight / (1 + (target - values.residual) ** 2)


def _damped_chances(
    _: Chunk, target: Floats, values: RowValues, chances: Floats, *, level: float
) -> Floats:
    scores = target - values.residual
    margins = scores.max(axis=0) - scores
    chances = chances + level * (margins > 0) / (1 + margins**2)
    return chances / chances.sum(axis=0)


def _variances(chunk: Chunk, chances: Floats) -> Floats:
    """Return the diagonals of the rows' Hessians, with all digits of a nearly certain class's."""
    total = chances.sum(axis=0)
    likely = chances > total / 2
    others = np.where(likely, (chances * ~likely).sum(axis=0), total - chances)
    return chunk.weight / total * chances * others


def _chances(_: Chunk, target: Floats, values: RowValues) -> Floats:
    return softmax.probabilities(target, values.dual)


def at_least(problem: Problem, curvature: Curvature, least: Floats) -> Curvature:
    """Raise the curvature of each row, or each of its probabilities under a joint loss."""
    defer = problem.design.rows.defer
    if curvature.chances is None:
        return curvature._replace(rows=defer(_raised_rows, curvature.rows, least=least))
    chances = defer(_raised_chances, curvature.chances, least=least)
    return curvature._replace(rows=defer(_variances, chances), chances=chances)


def _raised_rows(chunk: Chunk, rows: Floats | None, *, least: Floats) -> Floats | None:
    return rows if rows is None else np.maximum(rows, least * chunk.weight)


def _raised_chances(_: Chunk, chances: Floats, *, least: Floats) -> Floats:
    return np.maximum(chances, least)


def thinned(problem: Problem, curvature: Curvature) -> tuple[Curvature, float]:
    """Drop the least probabilities of a joint loss. Return also the share of them that is left."""
    design = problem.design
    least = _THINNING * design.rows.total(_mean_doubt, curvature.rows, mass=design.mass)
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
    return JointInverse(inverse.solve, problem.penalty)


def hessian_times(problem: Problem, curvature: Curvature, vectors: Floats) -> Floats:
    """Return H times each vector. The damping is added on the diagonal, which reads no rows."""
    design, (rows, _, floor, chances) = problem.design, curvature
    if chances is None:
        out = design.rows.total(normal_product, rows, vectors=vectors, floor=floor * (rows is None))
    else:
        out = design.rows.total(joint_product, chances, vectors=vectors)
    if rows is not None and not problem.penalty.has_ridge:
        out += floor[:, None] * design.bulk_squares * vectors
    out += problem.penalty.gradient(vectors)
    np.copyto(out, 0.0, where=problem.penalty.is_held)
    return out


def joint_product(chunk: Chunk, chances: Floats, *, vectors: Floats) -> Floats:
    """Return the chunk's part of a joint loss's Hessian times some coefficients."""
    table, vectors = chunk.table, np.ascontiguousarray(vectors)
    busy = np.count_nonzero(chances) / table.n_rows
    if busy < MATRIX_CLASSES or table.is_sparse:

        def add(part: slice, out: Floats) -> None:
            work = np.empty(len(vectors), np.int64), np.empty(len(vectors))
            _joint_product(
                table.rows, part.start, part.stop, chunk.weight, chances, vectors, out, *work
            )

        return summed(add, table.n_rows, busy * table.n_rows * table.row_cost, vectors.shape)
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
