"""Hinge models that are optimal and yet hardly differ from a constant."""

from dataclasses import replace

import numpy as np

from ..._input.targets import Labels
from ..._solver.report import Round, Status
from ..training import ADVICE_TOL, Objective, Training

#: A model is flat if it gains less than this share on the best constant's objective.
_FLAT_GAIN = 0.01
#: A flat hinge is solved again to this share of ``tol``.
_FLAT_TOL = 0.01
#: Ranking the rows may use up this share of ``tol``.
_RANKING_TOL = 0.8


def rank_flat_hinges(
    training: Training, labels: Labels, penalty: float, rounds: list[Round]
) -> tuple[list[Round], list[int]]:
    """Give a useful order to the scores of hinge fits whose optimum is about w = 0.

    There, the order of the scores is only what the solver's last steps left. So the model is
    moved towards that of the squared hinge, as far as ``tol`` allows. Returns the new
    rounds, and the classes whose fit is flat.
    """
    if training.columns.excludes_zero.any():  # no model is a constant
        return rounds, []
    hinge, tol = Objective(labels, penalty), training.settings.tol
    constants = {}
    for number, fit in enumerate(rounds):
        intercept, value = labels.best_constant(number, training.design.fit_intercept)
        if value and fit.status is Status.CONVERGED and fit.objective > (1 - _FLAT_GAIN) * value:
            constants[number] = np.append(0 * fit.coef[:-1], intercept), value
    # The paper's method is returned as it is, and so are the zeros of an L1 penalty.
    if not constants or training.settings.solver == "sgd" or training.columns.l1_ratio:
        return rounds, list(constants)

    squared = Objective(replace(labels, name="squared_hinge"), penalty)
    smooth = training.solve(squared, constants, None, ADVICE_TOL)
    rounds, starts = list(rounds), np.array([each.coef for each in rounds])
    for number, close in training.solve(hinge, constants, starts, _FLAT_TOL * tol).items():
        fit, (coef, value) = rounds[number], constants[number]
        if close.status is Status.CONVERGED and close.gap < fit.gap:  # it has the better bound
            fit = fit._replace(objective=close.objective, gap=close.gap)
        if value > (1 + 2 * _FLAT_TOL * tol) * close.objective:
            coef, value = close.coef, close.objective
        # The objective is convex, so it rises by no more than its share of the way.
        rise = training.value(hinge, number, smooth[number].coef) - value
        share = min(1.0, _RANKING_TOL * tol * value / rise) if rise > 0 else 1.0
        coef = coef + share * (smooth[number].coef - coef)
        rounds[number] = training.adopted(hinge, number, coef, fit) or rounds[number]
    return rounds, list(constants)
