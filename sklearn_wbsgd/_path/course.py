"""Problems on one design that differ only in their penalty, solved in turn."""

import numpy as np

from .._outcome import completed
from .._progress import Tally
from .._solver.loop import Fit
from .._solver.report import Round
from .._training import Objective, Training
from .._types import Floats


class Course:
    """Each fit starts where the last one ended."""

    def __init__(self, training: Training, tally: Tally) -> None:
        self.training, self._tally = training, tally
        self.starts: Floats | None = None

    def solve(self, objective: Objective, numbers: list[int]) -> list[Round]:
        """Return the last round of every class or target."""
        is_direct = [self.training.settings.solver == "sgd"]

        def on_end(fit: Fit) -> None:
            problem = fit.problem
            is_linear = problem.loss.constant_curvature and not problem.is_selective
            is_direct.append(bool(is_linear) and fit.tool in fit.workspace.exact)

        fits = self.training.start(objective, numbers, self.starts, on_end)
        while fits.unfinished:
            self._tally.heed()
            fits.advance()
        rounds = completed(fits.rounds, len(objective.encoding.offsets))
        # The paper's method starts from zero, and so does best one exact step on a quadratic.
        self.starts = None if any(is_direct) else np.array([each.coef for each in rounds])
        return rounds
