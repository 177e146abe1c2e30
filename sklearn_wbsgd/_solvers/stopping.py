"""The best model so far, and the decision to stop."""

import numpy as np

from .._metric.geometry import Geometry
from .._threads import Workers
from .._types import EPS
from .certificate import bound_gap
from .problem import Point, Problem, Status

# An exact fit is one whose residuals are rounding errors, and below this share of y.
_EXACT_FIT = 1e-11


class Ledger:
    """Brackets the optimum between the best objective met and the best bound proved."""

    def __init__(self, problem: Problem, geometry: Geometry, tol: float, start: Point) -> None:
        self._problem, self.geometry, self._tol = problem, geometry, tol
        self.coef, self.objective = start.coef, start.objective
        self.impatient = False
        self.lower = 0.0  # no loss is negative
        design, loss = problem.design, problem.loss
        self._total_weight = float(design.sums[-1])
        self._target_size = float(np.sqrt(loss.weight @ loss.target**2 / self._total_weight))
        self._column_size = np.sqrt(design.squares / self._total_weight)
        self._steepest, self._smoothing = loss.steepest, loss.smoothing

    def offer(self, point: Point) -> None:
        """Keep the point if it is the best yet. Of near ties, the later is more settled."""
        if point.objective <= self.objective * (1 + 32 * EPS):
            self.coef, self.objective = point.coef, point.objective
        if self.lower - self.objective > self.allowed:  # an assumption of that proof failed
            self.lower = 0.0

    def certify(self, point: Point, rng: np.random.Generator, workers: Workers) -> None:
        """Raise the lower bound as far as the point's dual values allow."""
        allowed = self.allowed + (point.objective - self.objective)
        gap = bound_gap(self._problem, self.geometry, point, allowed, rng, workers)
        self.prove(point.objective - gap)

    def prove(self, lower: float) -> None:
        """Record that the optimum is at least ``lower``."""
        if lower > self.lower:
            self.lower = lower

    @property
    def scale(self) -> float:
        """What the gap is relative to: the objective, or rounding error if that is more."""
        if self._tol == 0 or self._problem.loss.is_margin:  # a classifier's optimum is above 0
            return self.objective
        error = min(16 * self._rounding(), _EXACT_FIT * self._target_size)
        if self.geometry.has_light and self._problem.penalty == 0:
            # Without the full metric, rounding level is out of reach of an exact fit.
            share, design = min(self._tol, 1e-6), self._problem.design
            if self.impatient and len(design.index) <= design.table.n_columns:
                share = np.sqrt(share / 100)
            error = max(error, share * self._target_size)
        return max(self.objective, self._cost_of(error) / self._tol)

    @property
    def allowed(self) -> float:
        """The absolute gap that is within ``tol`` of the optimum."""
        return self._tol / (1 + self._tol) * self.scale

    @property
    def noise(self) -> float:
        """What rounding errors in the residuals alone would add to an exact fit."""
        return self._cost_of(self._rounding())

    def trusts(self, point: Point) -> bool:
        """Whether the rounding errors of a combined point are far too small to matter."""
        if point.blur < 10:
            return True
        error = point.blur**2 * self.noise
        return bool(
            error + 2 * np.sqrt(error * point.objective)
            < 0.01 * (self.allowed or 1e-9 * point.objective)
        )

    @property
    def is_proved(self) -> bool:
        # A difference of objectives says nothing below their own rounding error.
        gap = max(self.objective - self.lower, EPS * self.objective)
        return self._tol > 0 and gap <= self.allowed

    def gap(self, estimate: float) -> float:
        """Return the relative gap: the proved one, or a smaller absolute ``estimate``.

        An estimate is never reported as within ``tol``; only a proof is.
        """
        gap = max(self.objective - self.lower, EPS * self.objective)
        if not self.is_proved and estimate < gap:
            gap = min(gap, max(estimate, 1.5 * self.allowed))
        return gap / max(self.scale - gap, gap * 1e-3) if gap > 0 else 0.0

    def verdict(self) -> Status:
        """Say whether a proved answer survives being written down in float64."""
        design = self._problem.design
        uncentring = EPS * float(
            np.abs(design.shift) @ np.abs(self.coef[:-1]) + abs(self._problem.offset)
        )
        # The objective is flat to first order at its optimum, unless it has a kink.
        error = self._rounding() + uncentring
        share = 1.0 if self._smoothing else min(1.0, self.geometry.rank / len(design.index))
        spoiled = self.objective > 0 and share * self._cost_of(error / 2) > self.allowed
        # An exact fit can only be had to rounding, and a margin can keep clear of it.
        if self._problem.loss.is_margin or self.objective <= 100 * self._cost_of(error):
            spoiled &= error > 1e-6 * self._target_size
        return Status.PRECISION if spoiled or not self.geometry.resolved else Status.CONVERGED

    def _rounding(self) -> float:
        """Return the rounding error of a typical residual."""
        return EPS * (self._target_size + float(np.linalg.norm(self._column_size * self.coef)))

    def _cost_of(self, error: float) -> float:
        """Return the most that an error in every residual adds to an exact fit."""
        each = error * self._steepest if np.isfinite(self._steepest) else np.inf
        if self._smoothing:
            each = min(each, error**2 / (2 * self._smoothing))
        return self._total_weight * each
