"""A fitted model as equations on some rows, and whether it was fitted to those rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._estimator.training import Training
from .._input.targets import Targets
from .._input.validation import LARGEST
from .._losses.deviance import Deviance
from .._penalties.penalty import Penalty
from .._rows.design import Design
from .._types import EPS, Floats
from .kernel import adapted_kernel, textbook_kernel, window_about
from .likelihoods import Likelihood, Logit, Quantile, Smooth
from .stretches import Equation
from .sums import Sums

#: On the model's own data, the objective is within this share of ``objective_``, rounding aside.
_SAME_OBJECTIVE = 1e-6
#: A score is taken to be wrong by this share of the size of its terms.
_SCORE_ROUNDING = 64 * EPS
#: A fit is exact if its loss is below this many times what rounding may add.
_EXACT = 100


class Described(NamedTuple):
    equation: Equation
    #: The user's coefficients, with one line for each score. A softmax has them less its first.
    coef: Floats
    #: How far rounding may move a score.
    rounding: float

    def rounding_of_loss(self, sums: Sums) -> float:
        return self.rounding * (sums.slope + self.rounding * sums.curvature)

    def is_exact(self, sums: Sums) -> bool:
        return sums.loss <= _EXACT * self.rounding_of_loss(sums)


def equations(
    model: Any, training: Training, encoding: Any, *, weighting: str, covariance: str
) -> list[Described]:
    """Return one equation for each target or quantile, or one for all classes."""
    design, coef = training.design, model._current_coef()
    sizes = np.abs(coef[:, np.append(design.kept, -1)]) @ design.magnitudes
    roundings = _SCORE_ROUNDING * sizes / design.mass**0.5
    if hasattr(model, "classes_"):
        if not np.array_equal(model.classes_, encoding.classes):
            raise ValueError(
                f"y has the classes {encoding.classes}, but the model has {model.classes_}."
            )
        coef = coef[1:] - coef[0] if len(coef) > 1 else coef
        equation = Equation(Logit(), design.from_user(coef), weighting, encoding.factors)
        return [Described(equation, coef, roundings.max())]
    if len(encoding.offsets) != len(coef):
        raise ValueError(f"y has {len(encoding.offsets)} target(s), but the model has {len(coef)}.")

    if isinstance(encoding, Targets):
        encoding = replace(encoding, epsilon=np.atleast_1d(model.epsilon_))
    found = []
    for number, own in enumerate(coef[:, None]):
        likelihood: Likelihood
        if (loss := encoding.loss(number)).smoothing:
            if isinstance(loss, Deviance):  # these scores are the user's
                loss = loss._replace(offset=0.0)
            likelihood = Smooth(loss, number, dispersion=2.0 if model.loss == "poisson" else None)
        else:
            residual, weight = training.residuals(encoding, number, own[0]).gathered()
            level = encoding.quantile[number]
            window = window_about(level, design.mass if weighting == "counts" else design.n_rows)
            kernel = textbook_kernel(residual, weight, window, max(roundings[number], 1 / LARGEST))
            if covariance == "robust":
                kernel = adapted_kernel(residual, weight, window, kernel)
            likelihood = Quantile(
                column=0 if model._has_quantiles else number,
                quantile=level,
                kernel=kernel,
                factor=2.0 if model.loss == "absolute_error" else 1.0,
            )
        meaning = _meaning_of_weights(likelihood, weighting, covariance)
        equation = Equation(likelihood, design.from_user(own), meaning, class_factors=None)
        found.append(Described(equation, own, roundings[number]))
    return found


def _meaning_of_weights(likelihood: Likelihood, weighting: str, covariance: str) -> str:
    """Less noise does not shrink a bounded slope in step, so its model has no use for precision."""
    if weighting != "precision" or not likelihood.counts_rows:
        return weighting
    if covariance == "classical":
        raise ValueError(
            "Classical errors of Huber's loss and of quantiles need the same noise in every row, "
            "which weighting='precision' denies. Use covariance='robust'."
        )
    return "sampling"


def check_same_data(
    model: Any,
    design: Design,
    penalties: list[Penalty],
    described: list[Described],
    sums: list[Sums],
) -> None:
    """Refuse rows on which the model's objective is not the one that its fit reported."""
    if model._is_streamed:  # its objective is only a running value
        return
    coef, factor = design.from_user(model._current_coef()), model._penalty()[1]
    pairs = zip(penalties, np.split(coef, len(penalties)), strict=True)
    paid = sum(penalty.value(own).sum() for penalty, own in pairs)
    objective = factor * (sum(each.loss for each in sums) + paid)
    rounding = factor * sum(map(Described.rounding_of_loss, described, sums))
    allowed = _SAME_OBJECTIVE * model.objective_ + rounding
    if not abs(objective - model.objective_) <= allowed < np.inf:
        raise ValueError(
            f"The model was not fitted to this data: its objective here is {objective:.8g}, but "
            f"its fit reached {model.objective_:.8g}. Give the same X, y and sample_weight as to "
            "fit, and refit after changing a parameter. A step of a pipeline must transform X as "
            "it did in fit, which TargetEncoder and samplers do not."
        )
