"""Using the gradient that the check of a smooth loss yields."""

import numpy as np

from .problem import Point, Problem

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
    diagonal = curvature.diagonal()
    if not (np.isfinite(curvature).all() and (diagonal > 0).all()):
        return base
    scale = np.sqrt(diagonal)
    scaled = (curvature + curvature.T) / (2 * scale * scale[:, None])
    shares = np.linalg.lstsq(scaled, moves @ gradient / scale, rcond=1e-8)[0] / scale
    if np.abs(shares).max() > _LONGEST:
        return base

    coef, residual, pull = base.coef + shares @ moves, base.residual.copy(), base.pull.copy()
    for share, other in zip(shares, others, strict=True):
        residual += share * (other.residual - base.residual)
        pull += share * (other.pull - base.pull)
    dual = residual / problem.loss.smoothing
    objective = 0.5 * float(
        (problem.loss.weight * dual) @ residual + problem.penalty * coef[:-1] @ coef[:-1]
    )
    return Point(coef, dual, residual, pull, objective, 0.0)
