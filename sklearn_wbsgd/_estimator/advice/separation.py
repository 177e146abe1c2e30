"""Unpenalised log losses whose infimum is above zero, and yet is never reached."""

import numpy as np

from ..._input.targets import Labels
from ..._rows.base import Chunk
from ..._solver.report import Round, Status
from ..._tuning import TUNING
from ..._types import Floats
from ..training import Objective, Training


def keeps_growing(
    training: Training, labels: Labels, numbers: list[int], rounds: list[Round]
) -> bool:
    """Whether a closer fit would still move some score far, which it does near no optimum."""
    if rounds[0].status is not Status.CONVERGED:
        return False
    design, starts = training.design, np.array([each.coef for each in rounds])
    # Where rounding has stopped that growth already, nothing brings a larger model back.
    tol = TUNING.growth_tol * min(training.settings.tol, TUNING.advice_tol)
    larger = starts * (1 + 2 * TUNING.growing_share)
    closer = training.solve(Objective(labels, 0.0), numbers, larger, tol)
    before, after = starts[numbers], np.array([fit.coef for fit in closer.values()])
    return (
        design.rows.total(
            _count_moved, coef=design.from_user(before), change=design.from_user(after - before)
        )
        > 0
    )


def _count_moved(chunk: Chunk, *, coef: Floats, change: Floats) -> int:
    scores, moves = (chunk.table.times(each)[:, chunk.index] for each in (coef, change))
    scores, moves = (
        np.ptp(each, axis=0) if len(each) > 1 else np.abs(each) for each in (scores, moves)
    )
    return int(np.count_nonzero(moves > TUNING.growing_score + TUNING.growing_share * scores))
