"""The regressor's ``alpha="auto"`` and ``epsilon="auto"``, which follow the units of y."""

import math
from dataclasses import replace

import numpy as np

from .._input.amounts import Amounts
from .._input.targets import Targets
from .._input.validation import LARGEST
from .._rows.base import stored
from .._types import Floats, Strength
from .advice.outliers import unswollen
from .spreads import Spread
from .training import Objective, Training

#: Huber's threshold, in standard deviations. It keeps 95% efficiency under normal noise.
_THRESHOLD = 1.35
#: The half-width of the epsilon-insensitive loss's tube, in standard deviations of y.
_TUBE = 0.1
#: The search for Huber's threshold ends when that moves by less than this share.
_SETTLED = 1e-3
#: It makes at most so many fits.
_MOST_FITS = 30
#: The tolerance of those fits.
_TOL = 1e-8
#: Where most rows are fitted exactly, the threshold stops at this share of the first one.
_LEAST_SHARE = 1e-6


def _spread_of_y(training: Training, targets: Targets, number: int, is_centred: bool) -> Spread:
    """Return the spread of one target, less any offset column."""
    (problem,) = training.problems(Objective(targets, 0.0), [number])
    return Spread(
        training.design, stored(training.design.rows, problem.origin_residuals), is_centred
    )


def first_epsilons(training: Training, targets: Targets) -> Floats:
    """Return the threshold that suits the best constant. Only Huber's moves on from there."""
    numbers = range(len(targets.offsets))
    spreads = np.array(
        [_spread_of_y(training, targets, k, True).robust_deviation() for k in numbers]
    )
    if targets.name == "huber":
        return np.where(spreads > 0, _THRESHOLD * spreads, 1.0)
    return _TUBE * spreads


def alphas_of_amounts(amounts: Amounts) -> Floats:
    """Return half the curvature of a row that has the mean of y, and is predicted so.

    Under a log link the coefficients have no unit of y, so this serves an L1 penalty too.
    """
    return np.array([0.5 / loss.smoothing for loss in amounts.losses])


def alphas(training: Training, targets: Targets) -> Floats:
    """Return half of each loss's mean curvature at the best constant.

    An L1 penalty is linear in the coefficients, so it needs one more factor of y's spread.
    """
    found = np.empty(len(targets.offsets))
    for number in range(len(found)):
        of_y = _spread_of_y(training, targets, number, training.design.fit_intercept)
        loss = targets.loss(number)
        spread = of_y.standard_deviation() if loss.constant_curvature else of_y.mean_deviation()
        spread = max(spread or abs(targets.offsets[number]) or 1.0, 1 / LARGEST)
        is_robust = loss.is_piecewise and not loss.constant_curvature
        ridge = _half_curvature(targets, number, spread) if is_robust else 0.5 / loss.smoothing
        found[number] = ridge * spread**training.columns.l1_ratio
    return found


def _half_curvature(targets: Targets, number: int, mean_deviation: float) -> float:
    """A robust loss curves only over a narrow range, which too few rows may lie in to count them.

    So y is taken to follow the logistic distribution of the same mean deviation.
    """
    scale = mean_deviation / (2 * math.log(2))
    if targets.name == "huber":  # the share of the rows within the threshold
        return math.tanh(targets.epsilon[number] / (2 * scale))
    level = targets.quantile[number]
    density = level * (1 - level) / scale
    jump_of_slope = 1 if targets.name == "quantile" else 2
    return jump_of_slope * density / 2


def settled_thresholds(training: Training, targets: Targets, penalty: Strength) -> Floats:
    """Return for each target the Huber threshold that matches the residuals of its own fit.

    Every step scales with y, so the result does too.
    """
    coef = np.zeros((len(targets.offsets), training.design.n_features + 1))
    coef[:, -1], unsettled = targets.offsets, list(range(len(coef)))
    epsilon, least = targets.epsilon.copy(), _LEAST_SHARE * targets.epsilon
    for _ in range(_MOST_FITS):
        targets = replace(targets, epsilon=epsilon.copy())
        objective = Objective(targets, penalty)
        starts = coef if coef[:, :-1].any() else None
        fits, unsettled = training.solve(objective, unsettled, starts, _TOL), []
        for number, fit in unswollen(training, targets, penalty, fits, _TOL).items():
            before, coef[number] = epsilon[number], fit.coef
            residuals = training.residuals(targets, number, fit.coef)
            epsilon[number] = max(_THRESHOLD * residuals.robust_deviation(), least[number])
            if abs(epsilon[number] - before) > _SETTLED * before:
                unsettled.append(number)
        if not unsettled:
            break
    return epsilon
