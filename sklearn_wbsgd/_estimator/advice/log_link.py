"""What can go wrong with a log link: an offset that is no logarithm, and no finite optimum."""

from dataclasses import replace

import numpy as np

from ..._input.amounts import Amounts
from ..._losses.deviance import CEILING
from ..._penalties.columns import ColumnRules
from ..._solver.report import Round
from ..._types import Strength
from ..training import Objective, Training
from .separation import keeps_growing

#: The objective of the first model must stay this many times below that of one row at the ceiling.
_HEADROOM = 1e10
#: An offset is suspect if its standard deviation is above this, as a logarithm's seldom is.
_WIDE_OFFSET = 4
#: It must also leave this many times the deviance of a constant.
_HARMFUL = 2


def check_origin(training: Training, amounts: Amounts) -> None:
    """Refuse an offset or bounds that put the first model near the deviance's `CEILING`.

    No better model can then reach it, so it changes no objective that a fit returns.
    """
    if not training.columns.excludes_zero.any():
        return

    def at_origin() -> float:
        problems = training.problems(Objective(amounts, 0.0), range(len(amounts.offsets)))
        return float(np.max(np.concatenate([each.origin_objective for each in problems])))

    design = training.design  # its memo serves every strength along a path
    if not design.memo.get("origin", at_origin) < CEILING * design.least_weight / _HEADROOM:
        raise ValueError(
            "offset_column or bounds force some means beyond the range of float64. The model "
            "is for the logarithm of the mean, so an offset is the logarithm of an exposure."
        )


def harmful_offset(training: Training, amounts: Amounts, rounds: list[Round]) -> list[str]:
    """Return a warning if a wide offset makes the model far worse than a constant without it."""
    design, columns = training.design, training.columns
    norms = design.norms[:-1][(columns.lower == 1) & (columns.upper == 1)]
    if not (norms > _WIDE_OFFSET * design.mass**0.5).any():
        return []
    plain = replace(training, columns=ColumnRules.plain(design.n_columns))
    for number, fit in enumerate(rounds):
        (problem,) = plain.problems(Objective(amounts, 0.0), [number])
        if fit.objective > _HARMFUL * problem.origin_objective[0] > 0:
            return [
                "With this offset_column, the model is far worse than one constant for all rows. "
                "An offset is added to the logarithm of the mean, so give the logarithm of an "
                "exposure, and let no scaler change it."
            ]
    return []


def unbounded(training: Training, objective: Objective, rounds: list[Round]) -> list[str]:
    """Return a warning if free coefficients can take the means of some zeros ever nearer to 0."""
    loss_of = objective.encoding.loss
    numbers = [number for number in range(len(rounds)) if loss_of(number).separating_loss]
    if not any(keeps_growing(training, objective, [number], rounds) for number in numbers):
        return []
    return [f"The objective is within tol of its limit, but {at_infinity(objective.penalty)}"]


def at_infinity(penalty: Strength) -> str:
    remedy = "a penalty_factor above 0, or bounds" if np.any(penalty) else "an alpha above 0"
    return (
        "the optimum is at infinity. Some coefficients have no finite optimum, as when a category "
        "has only zeros in y. The means of such rows are near 0, but the size of those "
        f"coefficients is arbitrary. Give them {remedy}."
    )
