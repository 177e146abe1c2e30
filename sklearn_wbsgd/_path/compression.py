"""A square table with the moments of a tall one, and so with its squared error.

The table is the Cholesky root of the centred moments. docs/method.md derives the bound on what
rounding errors in them can add to a gap.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from .._estimator.base import WeightedBatchModel
from .._estimator.progress import Tally
from .._estimator.training import Objective
from .._input.targets import Targets
from .._linalg.cholesky import Factor, factorise
from .._proof.margins import FACTOR_MARGIN, NOISE_MARGIN, SUMMING_ERROR
from .._rows.design import prepare
from .._solver.report import Round, Status
from .._types import EPS, Floats, Strength
from .course import Course
from .moments import Moments

#: A fit to moments gets this share of ``tol``. The rest is for their rounding errors.
_TOL_SHARE = 0.5


class Compressed:
    """Solves problems on the table, and says which results hold for the rows."""

    def __init__(self, model: WeightedBatchModel, moments: Moments, tally: Tally) -> None:
        self.moments, self._tol, width = moments, float(model.tol), len(moments.kept)
        self._mass, sums = moments.matrix[width, width], np.delete(moments.matrix[width], width)
        matrix = np.delete(np.delete(moments.matrix, width, 0), width, 1)
        self._squares = matrix.diagonal().copy()
        self._means = sums / self._mass * bool(model.fit_intercept)
        matrix -= np.outer(self._means, sums)

        live = self._squares > 0
        leaning = float((self._means * sums)[live] @ (1 / self._squares[live]))
        #: The most by which the table's moments are wrong, once every column has unit norm.
        self._error = FACTOR_MARGIN * EPS * len(matrix) ** 0.5 * (1 + leaning)
        # A column that is constant in these rows is left as pure rounding error. It gets no
        # coefficient, which could not be fitted and yet would count on other rows.
        norms = np.sqrt(np.where(live, self._squares, np.inf))
        leftovers = np.linalg.norm(matrix[:width] / norms, axis=1) / norms[:width]
        most = self._error * (NOISE_MARGIN + SUMMING_ERROR * moments.n_rows)
        constant = np.flatnonzero(live[:width] & (leftovers <= most))
        self._error += 2 * float(np.linalg.norm(leftovers[constant]))
        matrix[constant], matrix[:, constant], live[constant] = 0.0, 0.0, False
        # Collinear columns have no root without so much on the diagonal.
        matrix.flat[:: len(matrix) + 1] += np.where(live, self._error * self._squares, 1.0)
        self._error *= 2
        factor = factorise(matrix)
        self.is_sound = factor.error < np.inf and live[:width].any()
        root = np.ascontiguousarray(np.triu(factor.upper) / factor.scale * live)

        # The factor of X alone, for columns of unit norm before they were centred.
        units = np.where(live, factor.scale * np.sqrt(self._squares), 1.0)[:width]
        own = Factor(np.asfortranarray(factor.upper[:width, :width] / units), units, EPS)
        self._least_curvature = (
            0.0 if len(constant) else max(1 / own.inverse_norm - self._error, 0.0)
        )

        design = prepare(root[:, :width], np.ones(len(root)), root[:, width:], False)
        gram = np.pad(matrix[:width, :width] * live[:width], (0, 1))
        gram[-1] = gram[:, -1] = design.sums
        training = model._training(replace(design, gram=gram), kept=moments.kept)
        settings = replace(training.settings, tol=_TOL_SHARE * self._tol)
        self._course = Course(replace(training, settings=settings), tally)

    def solve(self, penalty: Strength) -> list[Round]:
        """Return the last round of each target, with its gap on the rows."""
        encoding = cast("Targets", self.moments.encoding)
        objective = Objective(replace(encoding, offsets=0 * encoding.offsets), penalty)
        rounds = self._course.solve(objective, list(range(len(encoding.offsets))))
        return [self._for_rows(objective, k, each) for k, each in enumerate(rounds)]

    def _for_rows(self, objective: Objective, number: int, fit: Round) -> Round:
        moments, own = self.moments, fit.coef[:-1]
        centre, mean = moments.shift + self._means[: len(own)], self._means[len(own) + number]
        coef = np.zeros(moments.n_features + 1)
        offset = moments.encoding.offsets[number]
        coef[moments.kept], coef[-1] = own, mean - own @ centre + offset
        writing = NOISE_MARGIN * EPS * (np.abs(own) @ np.abs(centre) + abs(offset))
        gap = self._gap(objective, fit, self._squares[len(own) + number]) + self._mass * writing**2
        gap = float(gap / max(fit.objective - 2 * gap, 0.0)) if gap else 0.0
        status = fit.status if gap <= self._tol else Status.PRECISION
        return fit._replace(
            coef=coef, gap=gap, estimate=gap, status=status, batch_size=moments.n_rows
        )

    def _gap(self, objective: Objective, fit: Round, target_square: float) -> Floats:
        """Bound the absolute gap on the rows, by the curvature or by the size of an optimum."""
        penalty, squares = self._course.training.penalty(objective), self._squares
        own, largest = fit.coef[:-1], squares[: len(fit.coef) - 1].max()
        size = own**2 @ squares[: len(own)]
        known = fit.gap * fit.objective + self._error * (2 * target_square + size)
        ridge = penalty.l2.min(where=~penalty.is_held, initial=penalty.l2.max())
        curvature = self._least_curvature + ridge / 2 / largest
        by_curvature = (known + 2 * self._error * size) / max(1 - 2 * self._error / curvature, 0.0)
        radius = penalty.radius(np.array([fit.objective + known]))[0]
        return np.fmin(by_curvature, known + self._error * largest * radius**2)
