"""The best model so far, the best lower bound, and what float64 allows between them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._losses.base import Loss
from .._problem.point import Point
from .._problem.problem import Problem
from .._rows.bulk import bulk_of
from .._rows.chunk import Chunk
from .._types import EPS, Flags, Floats
from .audit import Audited, audit
from .margins import COARSEST_EXACT_FIT, EXACT_FIT, NOISE_MARGIN, TIE
from .rounding import cost_of, product_error, residual_error, writing_error

#: The fields that have one entry for each class or target.
_ARRAYS = "coef", "model", "objective", "error", "is_exact", "lower"


@dataclass(frozen=True)
class Incumbent:
    """Brackets the optimum of each class or target, on the user's data."""

    problem: Problem
    tol: float
    #: The best point's coefficients and objective, and its `Audited` model and error.
    coef: Floats
    model: Floats
    objective: Floats
    error: Floats
    #: Whether it fits every row to rounding level, at no more penalty than that rounding costs.
    is_exact: Flags
    lower: Floats

    @classmethod
    def at_origin(cls, problem: Problem, tol: float) -> "Incumbent":
        """Start from the model of the least penalty. No loss is negative."""
        coef, zeros = problem.origin_coef, np.zeros(problem.count)
        start = cls(
            problem,
            tol,
            coef=coef,
            model=problem.to_user(coef),
            objective=problem.origin_objective,
            error=zeros,
            is_exact=zeros > 0,
            lower=zeros,
        )
        may_be_exact = cost_of(problem, EXACT_FIT * problem.size) > problem.origin_objective
        if not (coef.any() or may_be_exact.any()):
            return start
        return start.offered(audit(problem, problem.evaluate(coef), tol), always=True)

    def offered(self, audited: Audited, always: bool = False) -> "Incumbent":
        """Take a model wherever it is the best yet. Of near ties, the later is more settled."""
        point, model, error = audited
        slack = np.fmin(error, self.objective + self.error)  # a wild model has a wild error too
        chosen = always | (point.objective <= self.objective * (1 + TIE * EPS) + slack)
        if not chosen.any():
            return self
        new = replace(self, coef=point.coef, model=model, objective=point.objective, error=error)
        new = replace(new, is_exact=new._fits_exactly(point))
        if chosen.all():
            return new
        mixed = {
            name: np.where(chosen, getattr(new, name).T, getattr(self, name).T).T
            for name in _ARRAYS
        }
        return replace(self, **mixed)

    def bounded(self, audited: Audited, gap: Floats) -> "Incumbent":
        """Record that a point is within ``gap`` of the optimum, unless a model refutes it."""
        lower = np.fmax(self.lower, audited.point.objective - gap - audited.error)
        excess = lower - self.objective - self.error
        if (wrong := excess > self.allowed).any():
            lower = np.where(wrong & (excess > self.noise), 0.0, lower)
            if (wrong & (excess > self.blur)).any():
                message = "A lower bound on the optimum proved too high, and was dropped."
                warnings.warn(f"{message} Please report it.", RuntimeWarning, stacklevel=1)
        new = replace(self, lower=lower)
        vars(new).update(scale=self.scale, allowed=self.allowed)
        return new

    @cached_property
    def _exact_residual(self) -> Floats:
        """The size of the residuals that rounding alone leaves of an exact fit."""
        problem = self.problem
        most = EXACT_FIT * (problem.size + np.abs(problem.offsets))
        most = np.minimum(most, COARSEST_EXACT_FIT * problem.size)
        return np.minimum(residual_error(problem, self.coef), most)

    def _fits_exactly(self, point: Point) -> Flags:
        """A few heavy rows or huge targets can set the scale. So each row is judged by its own."""
        problem, design = self.problem, self.problem.design
        if problem.loss.is_margin:  # a classifier's optimum is above 0
            return np.zeros(problem.count, bool)
        floor = cost_of(problem, self._exact_residual)
        # A penalty above that floor keeps the optimum from zero, so the gap stays relative to it.
        matters = (floor > self.tol * self.objective) & (problem.penalty.value(self.coef) <= floor)
        if not (self.tol and matters.any()):
            return np.zeros(problem.count, bool)
        misfit = design.rows.total(
            _misfit,
            problem.targets,
            point.y,
            point.scores,
            loss=problem.loss,
            least=np.minimum(writing_error(problem, self.coef), self._exact_residual),
        )
        return matters & (misfit <= design.n_rows)

    @cached_property
    def scale(self) -> Floats:
        """What the gap is relative to: the objective, or for an exact fit its rounding error."""
        if not self.is_exact.any():
            return self.objective
        floor = cost_of(self.problem, self._exact_residual) / self.tol
        return np.maximum(self.objective, self.is_exact * floor)

    @cached_property
    def allowed(self) -> Floats:
        """The absolute gap that is within ``tol`` of the optimum."""
        return self.tol / (1 + self.tol) * self.scale

    @cached_property
    def _rounding(self) -> Floats:
        """The rounding error of a typical residual, as the solver computes it."""
        return EPS * self.problem.size + product_error(self.problem, self.coef)

    @cached_property
    def noise(self) -> Floats:
        """The gap below which no step can be told from rounding."""
        # A margin can keep clear of the rounding errors in the residuals.
        residuals = 0.0 if self.problem.loss.is_margin else cost_of(self.problem, self._rounding)
        return 4 * EPS * self.objective + residuals

    @property
    def is_out_of_reach(self) -> bool:
        """Whether rounding the targets, which no model can avoid, costs more than is allowed."""
        cost = cost_of(self.problem, EPS * self.problem.size)
        return not self.problem.loss.is_margin and bool((self.allowed < cost).all())

    @property
    def blur(self) -> Floats:
        """The most by which rounding may have changed the objective."""
        cost = cost_of(self.problem, NOISE_MARGIN * self._rounding, self.objective)
        return cost + 2 * np.sqrt(cost * self.objective) * (self.problem.loss.smoothing > 0)

    @cached_property
    def gap(self) -> Floats:
        """The proved absolute gap. A difference says nothing below its own rounding error."""
        return np.maximum(self.objective + self.error - self.lower, EPS * self.objective)

    @cached_property
    def is_proved(self) -> Flags:
        is_within = (self.gap <= self.allowed) & (self.gap < np.inf)
        return is_within & ((self.tol > 0) | (self.objective == 0))

    @property
    def relative_gap(self) -> Floats:
        """The gap as a share of the least optimum that it allows."""
        scale = np.where(self.gap <= self.allowed, self.scale, self.objective)
        return np.where(self.gap > 0, self.gap / np.maximum(scale - self.gap, 0.0), 0.0)


def _misfit(
    chunk: Chunk, targets: Floats, y: Floats, score: Floats, *, loss: Loss, least: Floats
) -> Floats:
    """Total each row's misfit, over the most that counts as zero there."""
    sizes = loss.magnitude(targets[:, chunk.index])
    typical = np.minimum(bulk_of(sizes.T).width, sizes.max(axis=1))
    most = EXACT_FIT * (sizes + typical[:, None]) + least[:, None] + 1e-300
    return (loss.misfit(y, score)[:, chunk.index] / most).sum(axis=1)
