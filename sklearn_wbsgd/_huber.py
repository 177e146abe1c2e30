"""``epsilon="auto"``: a threshold for Huber's loss that follows the residuals."""

from dataclasses import replace

import numpy as np

from ._targets import Targets
from ._training import Objective, Training
from ._types import Floats

#: Huber's threshold, in standard deviations. It keeps 95% efficiency under normal noise.
_THRESHOLD = 1.35
#: The standard deviation of normal noise over its median absolute deviation.
_PER_MEDIAN_DEVIATION = 1.4826
#: The search ends when the threshold moves by less than this share, or after so many fits.
_SETTLED, _MOST_FITS = 1e-3, 30
#: The tolerance of those fits.
_TOL = 1e-8
#: Where most rows are fitted exactly, the threshold stops at this share of the first one.
_LEAST = 1e-6


def _median(values: Floats, weight: Floats) -> float:
    """Return the median, for which a weight of 2 equals a repeated value."""
    order = np.argsort(values)
    below = np.cumsum(weight[order])
    middle = np.searchsorted(below, below[-1] * (0.5 + np.array([-1e-12, 1e-12])))
    return float(values[order[middle]].mean())


def _threshold(residual: Floats, weight: Floats) -> float:
    deviation = np.abs(residual - _median(residual, weight))
    typical = _median(deviation, weight) or float(np.average(deviation, weights=weight))
    return _THRESHOLD * _PER_MEDIAN_DEVIATION * typical


def find_thresholds(training: Training, targets: Targets, penalty: float) -> Floats:
    """Return for each target the threshold that matches the residuals of its own fit.

    Every step scales with y, so the result does too.
    """

    def threshold_at(number: int, coef: Floats) -> float:
        return _threshold(*training.data.residuals(targets, number, coef, training.workers))

    zero, count = np.zeros(training.data.design.n_features + 1), len(targets.offsets)
    epsilon = np.array([threshold_at(number, zero) or 1.0 for number in range(count)])
    least = _LEAST * epsilon
    unsettled: dict[int, Floats | None] = dict.fromkeys(range(count))
    for _ in range(_MOST_FITS):
        objective = Objective(replace(targets, epsilon=epsilon.copy()), penalty)
        fits, unsettled = training.solve(objective, unsettled, _TOL), {}
        for number, fit in fits.items():
            before = epsilon[number]
            epsilon[number] = max(threshold_at(number, fit.coef), least[number])
            if abs(epsilon[number] - before) > _SETTLED * before:
                unsettled[number] = fit.coef
        if not unsettled:
            break
    return epsilon
