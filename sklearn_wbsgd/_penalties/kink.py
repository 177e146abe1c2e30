"""What follows from the kink of a penalty at zero.

Its slope there, the *multiplier*, may be anything within the penalty's bounds. At an optimum, the
dual residual of each coefficient is its multiplier. An *image* is Aᵀ S a without the intercept.
"""

import numpy as np

from .._runtime.compile import device
from .._types import Floats
from .base import Penalty


@device
def shrunk(value: float, lower: float, upper: float) -> float:
    """Return the proximal step, for bounds that have been multiplied by the step's length."""
    return value - min(max(value, lower), upper)


def violations(bounds: tuple[float, float], coef: Floats, residual: Floats) -> Floats:
    """Return each dual residual less the nearest multiplier that its coefficient allows."""
    lower, upper = bounds
    return residual - np.clip(
        residual, np.where(coef > 0, upper, lower), np.where(coef < 0, lower, upper)
    )


def rise(bounds: tuple[float, float], before: Floats, after: Floats) -> Floats:
    """Return what a move adds to the kink's term of each coefficient, without cancellation."""
    old, new = (np.where(coef < 0, *bounds) for coef in (before, after))
    return new * (after - before) + (new - old) * before


def best_length(
    bounds: tuple[float, float], coef: Floats, step: Floats, descent: float, bend: float
) -> float:
    """Minimise bend t²/2 - descent t plus the kink's term at coef + t step, over t ≥ 0."""
    coef, step = coef[step != 0], step[step != 0]
    descent -= np.where(np.where(coef == 0, step, coef) < 0, *bounds) @ step
    if not descent > 0:
        return 0.0
    crossings = -coef / step
    order = np.flatnonzero((crossings > 0) & (bend * crossings < descent))
    order = order[np.argsort(crossings[order])]
    jumps = (bounds[1] - bounds[0]) * np.abs(step[order])
    # Each stretch between two crossings has its own minimum, if it went on for ever.
    minima = (descent - np.append(0.0, np.cumsum(jumps))) / max(bend, 1e-300)
    return float(np.minimum(minima, np.append(crossings[order], np.inf)).max())


def excess(penalty: Penalty, image: Floats, noise: Floats | float) -> Floats:
    """Return how far an image is outside the bounds, beyond its noise."""
    lower, upper = penalty.bounds
    return image - np.clip(image, lower - noise, upper + noise)


def fenchel_gap(penalty: Penalty, coef: Floats, image: Floats, noise: Floats | float) -> Floats:
    """Return penalty(w) + penalty*(z) - z·w, for some z within the noise of the image."""
    (lower, upper), outside = penalty.bounds, excess(penalty, image, noise)
    multiplier = np.clip(image, lower, upper)
    gaps = (np.where(coef < 0, lower, upper) - multiplier) * coef
    rest = (outside - penalty.curvature * coef) ** 2
    gaps += np.abs((image - multiplier - outside) * coef)
    return (gaps + np.where(rest > 0, rest / (2 * penalty.curvature), 0.0)).sum(axis=1)


def shrinkage(penalty: Penalty, image: Floats, noise: Floats | float, is_joint: bool) -> Floats:
    """Return a column of factors that bring the image within the bounds, but for its noise."""
    lower, upper = penalty.bounds
    reach = (np.abs(image) if lower > -np.inf else image) - noise
    return upper / reach.max(axis=None if is_joint else 1, keepdims=True, initial=upper)
