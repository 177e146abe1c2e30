"""Using the gradient that the check of a smooth loss yields."""

from collections.abc import Iterator

import numpy as np

from .._losses import LOWER, UPPER
from .._metric.geometry import Geometry
from .._metric.inverse import descent, dual_norm
from .._threads import Workers
from .._types import Floats
from .problem import Point, Problem

_FLOOR = 1e-10  # the share of all rows in a Newton metric, which keeps it invertible
_LONGEST = 100.0  # a longer combination would magnify the rounding errors of its parts


def best_combination(problem: Problem, points: list[Point]) -> Point:
    """Return the minimiser of a quadratic objective over the plane through ``points``.

    Each point's dual values are the slopes of its residuals. All of that is linear in
    the coefficients, so no pass over X is needed. The best point comes first.
    """
    base, *others = points
    gradient = problem.imbalance(base)
    moves = np.array([other.coef - base.coef for other in others])
    curvature = moves @ np.array([gradient - problem.imbalance(other) for other in others]).T
    useful = np.flatnonzero((curvature.diagonal() > 0) & (curvature.diagonal() < np.inf))
    if len(useful) == 0:
        return base
    others, moves, curvature = (
        [others[k] for k in useful],
        moves[useful],
        curvature[np.ix_(useful, useful)],
    )
    scale = np.sqrt(curvature.diagonal())
    scaled = (curvature + curvature.T) / (2 * scale * scale[:, None])
    shares = np.linalg.lstsq(scaled, moves @ gradient / scale, rcond=1e-8)[0] / scale
    return combine(problem, base, others, shares / max(1.0, np.abs(shares).max() / _LONGEST))


def combine(problem: Problem, base: Point, others: list[Point], shares: Floats) -> Point:
    """Move from ``base`` by some shares of the way to the others, for the squared error."""
    coef, dual, residual, pull = arrays = [array.copy() for array in base[:4]]
    for share, other in zip(shares, others, strict=True):
        for array, start, end in zip(arrays, base[:4], other[:4], strict=True):
            array += share * (end - start)
    objective = problem.loss.mismatch(residual, np.zeros(len(dual)))
    objective += 0.5 * problem.penalty * float(coef[:-1] @ coef[:-1])
    blur = abs(1 - shares.sum()) * base.blur + np.abs(shares) @ [each.blur for each in others]
    return Point(coef, dual, residual, pull, objective, problem.loss.mismatch(residual, dual), blur)


def newton_points(
    problem: Problem, geometry: Geometry, coef: Floats, rng: np.random.Generator, workers: Workers
) -> Iterator[tuple[Point, float]]:
    """Yield ever better points, one a pass, each with an estimate of its absolute gap.

    The steps are Newton's, in the metric of the rows on the curved part of the loss.
    They settle the directions that few such rows see, on which batches are slow.
    """
    loss, table = problem.loss, problem.design.table
    point, root = problem.evaluate(coef, None, workers), None
    while True:
        curved = (loss.table[loss.kind, LOWER] < point.dual) & (
            point.dual < loss.table[loss.kind, UPPER]
        )
        rows = np.flatnonzero(curved & (loss.weight > 0))
        if root is None or geometry.cost(len(rows)) < table.n_rows * table.row_cost:
            block = geometry.sketch(rows, loss.weight[rows] / loss.smoothing, rng, workers)
            root = geometry.curvature_root(block, problem.penalty, _FLOOR, workers, hasty=True)
            if len(block) < len(rows):  # the inverse of a sketch is too large on average
                root *= 1 - geometry.rank / len(block)
        whitened = root @ geometry.to_basis(problem.imbalance(point))
        yield point, 0.5 * float(whitened @ whitened)

        trial = problem.evaluate(point.coef + geometry.from_basis(whitened @ root), None, workers)
        if not trial.objective < point.objective:
            length = _best_length(problem, point, trial)
            trial = problem.evaluate(point.coef + length * (trial.coef - point.coef), None, workers)
            if not trial.objective < point.objective:
                return
        point = trial


def _best_length(problem: Problem, start: Point, end: Point) -> float:
    """Search the way from one point to another, using their residuals in place of X."""
    zeros = np.zeros(len(start.dual))

    def objective(length: float) -> float:
        coef = (start.coef + length * (end.coef - start.coef))[:-1]
        residual = start.residual + length * (end.residual - start.residual)
        return problem.loss.mismatch(residual, zeros) + 0.5 * problem.penalty * float(coef @ coef)

    return min(0.5 / 3.0 ** np.arange(6), key=objective)


def refined(problem: Problem, geometry: Geometry, coef: Floats, workers: Workers) -> Point:
    """Return a quadratic's best point after two steps of iterative refinement.

    So near the optimum, the gradient tells points apart when the objective no longer can.
    """
    points = [problem.evaluate(coef, None, workers)]
    for _ in range(2):
        move = problem.loss.smoothing * descent(geometry.metric, problem.imbalance(points[-1]))
        points.append(problem.evaluate(points[-1].coef + move, None, workers))
    return min(points, key=lambda point: dual_norm(geometry.metric, problem.imbalance(point)))
