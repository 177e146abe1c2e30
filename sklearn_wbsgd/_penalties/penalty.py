"""The penalty Σ l1·|w| + l2·w²/2, with each coefficient w between its lower and upper bound.

Its *smooth part* is the sum of the squares. The rest has *kinks*, at which its slope jumps: at zero
for a coefficient with an L1 weight, and at each finite bound. Coefficients come as arrays with one
row for each class or target, and the same penalty applies to every row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.vectors import dots
from .._runtime.compile import device
from .._types import Flags, Floats, Indices


@device
def proximal(value: float, threshold: float, lower: float, upper: float) -> float:
    """Return the proximal step of the kinks. The threshold is ``l1`` times the step's length."""
    return min(max(value - min(max(value, -threshold), threshold), lower), upper)


@dataclass(frozen=True, eq=False)
class Penalty:
    """Each array has an entry for each column, and a last one for the intercept.

    The intercept has no weights. It has no bounds either, or else is held at zero.
    """

    l1: Floats
    l2: Floats
    lower: Floats
    upper: Floats

    def take(self, columns: Indices) -> "Penalty":
        """Return the penalty of some columns."""
        return Penalty(self.l1[columns], self.l2[columns], self.lower[columns], self.upper[columns])

    @cached_property
    def is_held(self) -> Flags:
        """Which coefficients can take only one value."""
        return self.lower == self.upper

    @cached_property
    def is_kinked(self) -> Flags:
        """Which of the others have a kink."""
        return ((self.l1 > 0) | (self.lower > -np.inf) | (self.upper < np.inf)) & ~self.is_held

    @cached_property
    def is_free(self) -> Flags:
        """Which coefficients can grow for ever at no cost, in one direction at least."""
        return (self.l1 + self.l2 == 0) & (self.upper - self.lower == np.inf)

    @cached_property
    def has_kinks(self) -> bool:
        return bool(self.is_kinked.any())

    @cached_property
    def has_l1(self) -> bool:
        return bool(self.l1.any())

    @cached_property
    def has_ridge(self) -> bool:
        return bool(self.compliance.any())

    @property
    def has_weights(self) -> bool:
        """Whether it is more than its bounds."""
        return self.has_l1 or self.has_ridge

    @cached_property
    def is_coercive(self) -> bool:
        """Whether no coefficient is free, apart from the intercept."""
        return not self.is_free[:-1].any()

    @cached_property
    def compliance(self) -> Floats:
        """One over each L2 weight, or zero for a coefficient that has none or is held."""
        return np.divide(~self.is_held, self.l2, out=np.zeros(len(self.l2)), where=self.l2 > 0)

    @cached_property
    def origin(self) -> Floats:
        """The coefficients of the least penalty, which are zero unless the bounds forbid it."""
        return self.clipped(np.zeros(len(self.l2)))

    def clipped(self, coef: Floats) -> Floats:
        """Return the nearest coefficients that are within the bounds."""
        return np.minimum(np.maximum(coef, self.lower), self.upper) if self._has_bounds else coef

    @cached_property
    def _has_bounds(self) -> bool:
        return bool(self.lower.max() > -np.inf or self.upper.min() < np.inf)

    def value(self, coef: Floats) -> Floats:
        """Return the penalty of each row of coefficients, which must be within the bounds."""
        smooth = 0.5 * dots(self.gradient(coef), coef)
        return smooth + np.abs(coef) @ self.l1 if self.has_l1 else smooth

    def gradient(self, coef: Floats) -> Floats:
        """Return the gradient of the smooth part."""
        return self.l2 * coef

    def rise(self, before: Floats, after: Floats) -> Floats:
        """Return what a move adds to the L1 term, without the cancellation of two sums."""
        return (np.abs(after) - np.abs(before)) @ self.l1

    def slopes(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the slopes of the part that is not smooth, just below and above each coefficient.

        They differ only at a kink. At an optimum, the dual residual lies between them.
        """
        below, above = np.where(coef > 0, self.l1, -self.l1), np.where(coef < 0, -self.l1, self.l1)
        np.copyto(below, -np.inf, where=coef <= self.lower)
        np.copyto(above, np.inf, where=coef >= self.upper)
        return below, above

    def violations(self, coef: Floats, dual_residual: Floats) -> Floats:
        """Return how far each dual residual is outside the `slopes`."""
        below, above = self.slopes(coef)
        return dual_residual - np.minimum(np.maximum(dual_residual, below), above)

    def nearest_kinks(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the kinks below and above each coefficient. One at a kink gets it twice."""
        has_zero = self.l1 > 0
        low = np.where(has_zero & (coef >= 0), np.maximum(self.lower, 0.0), self.lower)
        high = np.where(has_zero & (coef <= 0), np.minimum(self.upper, 0.0), self.upper)
        is_between = (low < coef) & (coef < high)
        return np.where(is_between, low, coef), np.where(is_between, high, coef)

    def best_length(self, coef: Floats, step: Floats, descent: float, curvature: float) -> float:
        """Minimise curvature·t²/2 - descent·t plus the kinks' part at coef + t·step, over t ≥ 0."""
        moves = step != 0
        l1 = np.broadcast_to(self.l1, coef.shape)[moves]
        room = (np.where(step > 0, self.upper, self.lower) - coef)[moves]
        coef, step = coef[moves], step[moves]
        descent -= (np.sign(np.where(coef == 0, step, coef)) * l1) @ step
        if not descent > 0:
            return 0.0
        crossings = -coef / step
        order = np.flatnonzero((crossings > 0) & (curvature * crossings < descent))
        order = order[np.argsort(crossings[order])]
        jumps = 2 * l1[order] * np.abs(step[order])
        # Each stretch between two crossings of zero has its own minimum, if it went on for ever.
        minima = (descent - np.append(0.0, np.cumsum(jumps))) / max(curvature, 1e-300)
        best = np.minimum(minima, np.append(crossings[order], np.inf)).max()
        return float((room / step).min(initial=best))

    def radius(self, value: Floats) -> Floats:
        """Bound the norm of coefficients with this penalty, without the intercept, or give inf."""
        has_weight = (self.l1 + self.l2 > 0)[:-1]
        by_bounds = np.linalg.norm(np.maximum(-self.lower, self.upper)[:-1][~has_weight])
        l1, l2 = (each[:-1].min(where=has_weight, initial=np.inf) for each in (self.l1, self.l2))
        return by_bounds + np.fmin(np.sqrt(2 * value / l2), value / l1)

    def free_part(self, coef: Floats) -> Floats:
        """Return the part of some coefficients that could be scaled up for ever at no cost."""
        return coef * (self.is_free & np.isinf(np.where(coef > 0, self.upper, self.lower)))

    def without_common_part(self, coef: Floats) -> Floats:
        """Shift the rows of coefficients alike, towards the origin. That raises no penalty."""
        away = coef - self.origin
        nearest = np.clip(0.0, away.min(axis=0), away.max(axis=0))
        return self.clipped(coef - np.where(self.is_kinked, nearest, away.mean(axis=0)))
