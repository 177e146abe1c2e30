"""``epsilon="auto"``: a threshold for Huber's loss that follows the residuals."""

from dataclasses import replace

import numpy as np

from .._input.targets import Targets
from .._types import Floats
from .advice.outliers import unswollen
from .training import Objective, Training

#: Huber's threshold, in standard deviations. It keeps 95% efficiency under normal noise.
_THRESHOLD = 1.35
#: The standard deviation of normal noise over its median absolute deviation.
_PER_MEDIAN_DEVIATION = 1.4826
#: The search ends when the threshold moves by less than this share.
_SETTLED = 1e-3
#: It makes at most so many fits.
_MOST_FITS = 30
#: The tolerance of those fits.
_TOL = 1e-8
#: Where most rows are fitted exactly, the threshold stops at this share of the first one.
_LEAST_SHARE = 1e-6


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

    def threshold_at(number: int) -> float:
        return _threshold(*training.residuals(targets, number, coef[number]))

    coef = np.zeros((len(targets.offsets), training.design.n_features + 1))
    coef[:, -1], unsettled = targets.offsets, list(range(len(coef)))
    epsilon = np.array([threshold_at(number) or 1.0 for number in unsettled])
    if penalty == np.inf:  # the model is a constant, which moves every residual alike
        return epsilon
    least = _LEAST_SHARE * epsilon
    for _ in range(_MOST_FITS):
        targets = replace(targets, epsilon=epsilon.copy())
        objective = Objective(targets, penalty)
        starts = coef if coef[:, :-1].any() else None
        fits, unsettled = training.solve(objective, unsettled, starts, _TOL), []
        fits = unswollen(training, targets, penalty, fits, _TOL)
        for number, fit in fits.items():
            before, coef[number] = epsilon[number], fit.coef
            epsilon[number] = max(threshold_at(number), least[number])
            if abs(epsilon[number] - before) > _SETTLED * before:
                unsettled.append(number)
        if not unsettled:
            break
    return epsilon
