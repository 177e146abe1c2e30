"""Problems on one design that differ only in their penalty, solved in turn."""

import numpy as np

from .._estimator.progress import Tally
from .._estimator.training import Objective, Training
from .._solver.driver import FITS_AT_ONCE
from .._solver.loop import Fit
from .._solver.report import Round
from .._types import Floats


class Course:
    """Each fit starts where the last one ended."""

    def __init__(self, training: Training, tally: Tally) -> None:
        self.training, self._tally = training, tally
        self._starts: Floats | None = None
        self._ended: list[Fit] = []

    def solve(self, objective: Objective, numbers: list[int]) -> list[Round]:
        """Return the last round of every class or target."""
        ended, afresh = list[Fit](), list[bool]()

        def on_end(fit: Fit) -> None:
            afresh.append(_starts_afresh(fit))
            if len(numbers) <= FITS_AT_ONCE:  # each holds numbers for every row
                ended.append(fit)

        fits = self.training.start(objective, numbers, self._starts, on_end, self._ended)
        while fits.unfinished:
            self._tally.heed()
            fits.advance()
        rounds = self.training.completed(objective, fits.rounds)
        self._starts, self._ended = np.array([each.coef for each in rounds]), ended
        if any(afresh):
            self._starts, self._ended = None, []
        return rounds


def _starts_afresh(fit: Fit) -> bool:
    """The paper's method starts from zero, and an exact step on a quadratic needs no start."""
    if fit.settings.solver == "sgd":
        return True
    if not fit.problem.loss.constant_curvature or fit.problem.penalty.has_kinks:
        return False
    return fit.passes == 1 or fit.preconditioner in fit.workspace.exact
