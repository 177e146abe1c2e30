"""Models that are optimal and yet hardly differ from a constant."""

from dataclasses import replace

import numpy as np

from ..._input.targets import Labels, Targets
from ..._solver.report import Round, Status
from ..._tuning import TUNING
from ..._types import Floats
from ..training import Objective, Training


def _penalty_of(training: Training, objective: Objective, coef: Floats) -> float:
    return float(training.penalty(objective).value(training.design.from_user(coef[None]))[0])


def rank_flat_hinges(
    training: Training, labels: Labels, penalty: float, rounds: list[Round]
) -> tuple[list[Round], dict[int, bool]]:
    """Give a useful order to the scores of hinge fits whose optimum is about w = 0.

    There, the order of the scores is only what the solver's last steps left. So the model is
    moved towards that of the squared hinge, as far as ``tol`` allows. Returns the new
    rounds, and for each flat fit whether the penalty, rather than the loss, made it so.
    """
    if training.columns.excludes_zero.any():  # no model is a constant
        return rounds, {}
    hinge, tol = Objective(labels, penalty), training.settings.tol
    constants = {}
    for number, fit in enumerate(rounds):
        intercept, value = labels.best_constant(number, training.design.fit_intercept)
        if (
            value
            and fit.status is Status.CONVERGED
            and fit.objective > (1 - TUNING.flat_gain) * value
        ):
            constants[number] = np.append(0 * fit.coef[:-1], intercept), value
    if not constants:
        return rounds, {}

    squared = Objective(replace(labels, name="squared_hinge"), penalty)
    smooth, penalised = training.solve(squared, constants, None, TUNING.advice_tol), {}
    for number, fit in smooth.items():
        gain = training.value(squared, number, training.flattened(fit.coef)) - fit.objective
        penalised[number] = _penalty_of(training, squared, fit.coef) >= gain / 2 > 0
    # The paper's method is returned as it is, and so are the zeros of an L1 penalty.
    if training.settings.solver == "sgd" or training.columns.l1_ratio:
        return rounds, penalised

    rounds, starts = list(rounds), np.array([each.coef for each in rounds])
    for number, close in training.solve(hinge, constants, starts, TUNING.flat_tol * tol).items():
        fit, (coef, value) = rounds[number], constants[number]
        if close.status is Status.CONVERGED and close.gap < fit.gap:  # it has the better bound
            fit = fit._replace(objective=close.objective, gap=close.gap)
        if value > (1 + 2 * TUNING.flat_tol * tol) * close.objective:
            coef, value = close.coef, close.objective
        # The objective is convex, so it rises by no more than its share of the way.
        rise = training.value(hinge, number, smooth[number].coef) - value
        share = min(1.0, TUNING.ranking_tol * tol * value / rise) if rise > 0 else 1.0
        coef = coef + share * (smooth[number].coef - coef)
        rounds[number] = training.adopted(hinge, number, coef, fit) or rounds[number]
    return rounds, penalised


def weaker_penalty(
    training: Training, targets: Targets, penalty: float, rounds: list[Round]
) -> float | None:
    """Return a penalty to try, if the units of y let this one flatten a robust regression.

    A loss that grows linearly scales with y, and the penalty with its square.
    """
    if training.columns.excludes_zero.any() or not training.columns.is_penalised.any():
        return None
    given, trials = Objective(targets, penalty), {}
    for number, fit in enumerate(rounds):
        flat = training.flattened(fit.coef)
        constant = training.value(given, number, flat)
        gain = constant - fit.objective
        if (
            gain > TUNING.flat_gain * constant
            and _penalty_of(training, given, fit.coef) < TUNING.shaping * gain
        ):
            continue
        residual, weight = training.residuals(targets, number, flat)
        spread = float(np.average(np.abs(residual), weights=weight))
        share = constant / (weight.sum() * spread**2) if spread else 1.0  # of the squared error
        if 0 < share < TUNING.suspect_units:
            trials[number] = penalty * 10 ** np.floor(np.log10(share)), constant

    for number, (weaker, constant) in sorted(trials.items(), key=lambda trial: trial[1]):
        trial = training.solve(Objective(targets, weaker), [number], None, TUNING.advice_tol)[
            number
        ]
        enough = (
            TUNING.times_the_gain * (constant - rounds[number].objective),
            TUNING.worth_advice * constant,
        )
        if constant - trial.objective > max(enough):
            return float(weaker)
    return None
