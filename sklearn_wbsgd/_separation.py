"""Unpenalised log losses whose infimum is above zero, and yet is never reached."""

import numpy as np

from ._rows.base import Chunk
from ._solver.report import Round, Status
from ._targets import Labels
from ._training import Objective, Training
from ._tuning import TUNING
from ._types import Floats


def keeps_growing(
    training: Training, labels: Labels, numbers: list[int], rounds: list[Round]
) -> bool:
    """Whether a closer fit would still move some score far, which it does near no optimum."""
    if rounds[0].status is not Status.CONVERGED:
        return False
    design, starts = training.design, np.array([each.coef for each in rounds])
    # A fit that has gone on to every digit is first taken back a little.
    tol = TUNING.growth_tol * min(training.settings.tol, TUNING.advice_tol)
    closer = training.solve(Objective(labels, 0.0), numbers, starts, tol)
    change = np.array([fit.coef - starts[number] for number, fit in closer.items()])
    return max(design.rows.total(_largest, change=design.from_user(change))) > TUNING.growing_score


def _largest(chunk: Chunk, *, change: Floats) -> list[float]:
    return [float(np.abs(chunk.table.times(change)[:, chunk.index]).max())]
