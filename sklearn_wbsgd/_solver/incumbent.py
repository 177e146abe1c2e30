"""The best model so far, the best lower bound, and what float64 allows between them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._problem import Point, Problem
from .._tuning import TUNING
from .._types import EPS, Flags, Floats, Indices
from .rounding import cost_of, objective_error, product_error


@dataclass(frozen=True)
class Incumbent:
    """Brackets the optimum of each class or target."""

    problem: Problem
    tol: float
    #: The share of the targets' size below which residuals count as an exact fit, if
    #: rounding level is out of reach.
    resolution: float
    coef: Floats
    objective: Floats
    lower: Floats

    def take(self, problem: Problem, chosen: Indices) -> "Incumbent":
        """Return the incumbent of some classes, whose problem is given."""
        arrays = self.coef[chosen], self.objective[chosen], self.lower[chosen]
        return Incumbent(problem, self.tol, self.resolution, *arrays)

    def offered(self, point: Point, always: bool = False) -> "Incumbent":
        """Take a point wherever it is the best yet. Of near ties, the later is more settled."""
        is_better = point.objective <= self.objective * (1 + TUNING.tie * EPS)
        return self._moved_to(point, always | is_better)

    def bounded(self, point: Point, gap: Floats) -> "Incumbent":
        """Record that a point is within ``gap`` of the optimum.

        If that proves it, and it is worse than the best only by rounding, it becomes the best.
        """
        lower = point.objective - gap
        if point.coef is self.coef:
            return self._with_lower(np.fmax(self.lower, lower))
        is_tie = point.objective <= self.objective + self._objective_error
        new = self._moved_to(point, is_tie & (gap <= self.allowed) & ~self.is_proved)
        lower -= new._drift_from(replace(self, coef=point.coef, objective=point.objective))
        return new._with_lower(np.fmax(new.lower, lower))

    def _moved_to(self, point: Point, chosen: Flags) -> "Incumbent":
        """Take a point for some classes, and carry the lower bound over to it."""
        if not chosen.any():
            return self
        coef = point.coef if chosen.all() else np.where(chosen[:, None], point.coef, self.coef)
        new = replace(self, coef=coef, objective=np.where(chosen, point.objective, self.objective))
        if not self.lower.any():
            return new
        return new._with_lower(np.maximum(self.lower - new._drift_from(self), 0.0))

    def _with_lower(self, lower: Floats) -> "Incumbent":
        """Take a lower bound, unless the best model contradicts it."""
        excess = lower - self.objective
        if (wrong := excess > self.allowed).any():
            lower = np.where(wrong & (excess > self.noise), 0.0, lower)
            if (wrong & (excess > self.blur)).any():
                message = "A lower bound on the optimum proved too high, and was dropped."
                warnings.warn(f"{message} Please report it.", RuntimeWarning, stacklevel=1)
        new = replace(self, lower=lower)
        vars(new).update(rounding=self.rounding, scale=self.scale, allowed=self.allowed)
        return new

    def _drift_from(self, other: "Incumbent") -> Floats:
        """Return what a lower bound that was found at another model loses when used at this one."""
        differs = self.problem.shared((self.coef != other.coef).any(axis=1)) > 0
        return np.where(differs, self._objective_error + other._objective_error, 0.0)

    @cached_property
    def _objective_error(self) -> Floats:
        return objective_error(self.problem, self.objective, self.rounding)

    @cached_property
    def rounding(self) -> Floats:
        """The rounding error of a typical residual."""
        return EPS * self.problem.size + product_error(self.problem, self.coef)

    @cached_property
    def scale(self) -> Floats:
        """What the gap is relative to: the objective, or rounding error if that is more."""
        if self.tol == 0 or self.problem.loss.is_margin:  # a classifier's optimum is above 0
            return self.objective
        size = self.problem.size
        error = np.minimum(TUNING.noise_margin * self.rounding, TUNING.exact_fit * size)
        error = np.maximum(error, self.resolution * size)
        return np.maximum(self.objective, cost_of(self.problem, error) / self.tol)

    @cached_property
    def allowed(self) -> Floats:
        """The absolute gap that is within ``tol`` of the optimum."""
        return self.tol / (1 + self.tol) * self.scale

    @cached_property
    def noise(self) -> Floats:
        """The gap below which no step can be told from rounding."""
        # A margin can keep clear of the rounding errors in the residuals.
        residuals = 0.0 if self.problem.loss.is_margin else cost_of(self.problem, self.rounding)
        return 4 * EPS * self.objective + residuals

    @property
    def blur(self) -> Floats:
        """The most by which rounding may have changed the objective."""
        cost = cost_of(self.problem, TUNING.noise_margin * self.rounding)
        return cost + 2 * np.sqrt(cost * self.objective) * (self.problem.loss.smoothing > 0)

    @cached_property
    def gap(self) -> Floats:
        """The proved absolute gap. A difference says nothing below its own rounding error."""
        return np.maximum(self.objective - self.lower, EPS * self.objective)

    @cached_property
    def is_proved(self) -> Flags:
        return (self.gap <= self.allowed) & ((self.tol > 0) | (self.objective == 0))

    def relative(self, gap: Floats) -> Floats:
        """Return absolute gaps as shares of the least optimum that they allow."""
        scale = np.where(gap <= self.allowed, self.scale, self.objective)
        return np.where(gap > 0, gap / np.maximum(scale - gap, 0.0), 0.0)

    def written(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Return the model for the user's X, and a bound on its relative gap.

        That is infinite where the rounding errors of writing it down could exceed ``tol``.
        """
        design, loss = self.problem.design, self.problem.loss
        uncentring = np.abs(self.coef[:, :-1]) @ np.abs(design.shift) + np.abs(offsets)
        # A smooth loss is flat in the rows of large scores, which have the large rounding errors.
        coef, error = (
            design.to_user(self.coef),
            loss.is_piecewise * self.rounding + EPS * uncentring,
        )
        # The objective is flat to first order at its optimum, but for the rows at a kink.
        share: Floats | float = (
            1.0 if loss.smoothing else min(1.0, (design.n_columns + 1) / design.n_rows)
        )
        if not loss.is_piecewise:  # no row has more curvature than loss
            share = np.minimum(loss.smoothing * self.objective / design.mass, 1.0)
        cost = (self.objective > 0) * share * cost_of(self.problem, error / 2)
        spoiled = self.is_proved & (self.gap + cost > self.allowed)
        if not self.is_proved.all():  # a model may have been kept for its luckily low objective
            cost += np.where(self.is_proved, 0.0, self._objective_error)
        gap = self.relative(self.gap + np.where(spoiled, 0.0, cost))
        if not spoiled.any():
            return coef, gap
        if loss.is_margin:  # a slightly larger model keeps its rows clear of the margin
            growth = 1 + spoiled * TUNING.noise_margin * error
            return coef * growth[:, None], np.where(spoiled, (1 + gap) * growth**2 - 1, gap)
        # An exact fit can only be had to rounding.
        exact = self.objective <= cost_of(self.problem, TUNING.noise_margin * error)
        exact &= error <= TUNING.harmless_rounding * self.problem.size
        return coef, np.where(spoiled & ~exact, np.inf, gap)
