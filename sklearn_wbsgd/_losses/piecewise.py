"""The piecewise quadratic losses, which four numbers describe.

    ℓ(r) = max over a in [lower, upper] of  a r - smoothing a²/2 - tube |a|.

A classifier's loss is a regression on targets of ±1, whose range is mirrored for -1.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._runtime.compile import device
from .._types import Floats
from .base import Pieces

REGRESSION_LOSSES = ("squared_error", "absolute_error", "quantile", "huber", "epsilon_insensitive")


@device
def _bounds(loss: "PiecewiseQuadratic", target: float) -> tuple[float, float]:
    flip = loss.is_margin and target < 0.0
    return -loss.upper if flip else loss.lower, -loss.lower if flip else loss.upper


@device
def _room(loss: "PiecewiseQuadratic", target: float, dual: float) -> float:
    lower, upper = _bounds(loss, target)
    return min(dual - lower, upper - dual, abs(dual) if loss.tube > 0.0 else np.inf)


class PiecewiseQuadratic(NamedTuple):
    lower: float
    upper: float
    smoothing: float
    tube: float
    is_margin: bool = False

    @property
    def steepest(self) -> float:
        return max(-self.lower, self.upper)

    @property
    def constant_curvature(self) -> float:
        return 1 / self.smoothing if -self.lower == self.upper == np.inf else 0.0

    @property
    def steadiness(self) -> float:
        return 1.0

    @property
    def has_tails(self) -> bool:
        return False

    @property
    def takes_logs(self) -> bool:
        return False

    @property
    def separating_loss(self) -> float:
        return 0.0

    @property
    def is_piecewise(self) -> bool:
        return True

    @property
    def is_joint(self) -> bool:
        return False

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        return 1 / self.smoothing

    def nudged(
        self, target: Floats, dual: Floats, change: Floats, curvature: Floats, least: Floats
    ) -> Floats:
        ranges = [self.pieces(line) for line in target]
        lower = np.array([each.lower.sum(axis=0) for each in ranges])
        upper = np.array([each.upper.sum(axis=0) for each in ranges])
        return np.clip(dual - curvature * change, lower, upper)

    def misfit(self, target: Floats, residual: Floats) -> Floats:
        return np.maximum(np.abs(residual) - self.tube, 0.0)

    def residual_bound(self, total: Floats, mass: float, least_weight: float) -> Floats:
        if not (gentlest := min(-self.lower, self.upper)):  # it is flat on one side
            return np.full(len(total), np.inf)
        curved = np.sqrt(2 * self.smoothing * total)
        return curved + total / gentlest / np.sqrt(least_weight) * 2 + np.sqrt(mass) * self.tube

    def pieces(self, target: Floats) -> Pieces:
        if self.tube:
            terms = [[self.lower], [0.0]], [[0.0], [self.upper]], [[-self.tube], [self.tube]]
            return Pieces(*map(np.array, terms))
        flip = target[None] < 0 if self.is_margin else np.zeros((1, 1), bool)
        lower, upper = (
            np.where(flip, -self.upper, self.lower),
            np.where(flip, -self.lower, self.upper),
        )
        return Pieces(lower, upper, np.zeros((1, 1)))

    def unmirrored(self) -> "PiecewiseQuadratic":
        return self._replace(is_margin=False)

    def dual_step(self, target: float, residual: float, dual: float, width: float) -> float:
        lower, upper = _bounds(self, target)
        moved = residual + width * dual
        moved -= min(max(moved, -self.tube), self.tube)
        return min(max(moved / max(self.smoothing + width, 1e-300), lower), upper)

    def gap(self, target: float, residual: float, dual: float, slope: float) -> float:
        mean = residual - 0.5 * self.smoothing * (slope + dual)
        return (slope - dual) * mean - self.tube * (abs(slope) - abs(dual))

    def room(self, target: float, residual: float, dual: float) -> float:
        return _room(self, target, dual)

    def curvature(self, target: float, residual: float, dual: float) -> float:
        return 1.0 if _room(self, target, dual) > 0.0 else 0.0

    def surplus(self, target: float, residual: float, dual: float) -> float:
        return residual - self.smoothing * dual - self.tube * np.sign(dual)

    def clearance(self, target: float, residual: float, dual: float) -> float:
        lower, upper = _bounds(self, target)
        rest = residual - self.smoothing * dual
        if dual >= upper:
            return rest - self.tube
        if dual <= lower:
            return -rest - self.tube
        return (self.tube if dual == 0.0 else 0.0) - abs(rest)


@lru_cache
def named(name: str, quantile: float = 0.5, epsilon: float = 0.0) -> Any:
    """Return the loss of an estimator's ``loss`` parameter."""
    quantile, epsilon = float(quantile), float(epsilon)
    return {
        "squared_error": PiecewiseQuadratic(-np.inf, np.inf, 0.5, 0.0),
        "huber": PiecewiseQuadratic(-2 * epsilon, 2 * epsilon, 0.5, 0.0),
        "absolute_error": PiecewiseQuadratic(-1.0, 1.0, 0.0, 0.0),
        "epsilon_insensitive": PiecewiseQuadratic(-1.0, 1.0, 0.0, epsilon),
        "quantile": PiecewiseQuadratic(quantile - 1, quantile, 0.0, 0.0),
        "hinge": PiecewiseQuadratic(0.0, 1.0, 0.0, 0.0, True),
        "squared_hinge": PiecewiseQuadratic(0.0, np.inf, 0.5, 0.0, True),
    }[name]
