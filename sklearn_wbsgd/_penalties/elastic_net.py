"""The ridge penalty plus a multiple of ‖w‖₁, on all coefficients or only on positive ones."""

from typing import NamedTuple

import numpy as np

from .._types import Floats
from .l2 import L2


class ElasticNet(NamedTuple):
    """``curvature``/2 times ‖w‖², plus the greatest u·w for multipliers u within the bounds."""

    curvature: float
    bounds: tuple[float, float]

    @classmethod
    def of(cls, strength: float, l1_ratio: float, positive: bool) -> "ElasticNet | L2":
        """Return the penalty of an estimator's parameters."""
        slope, curvature = strength * l1_ratio, strength * (1 - l1_ratio)
        if not (slope or positive):
            return L2(curvature)
        return cls(curvature, (-np.inf if positive else -slope, slope))

    def value(self, coef: Floats) -> Floats:
        own, (lower, upper) = coef[:, :-1], self.bounds
        sizes = np.where(own < 0, lower, upper) * own
        return L2(self.curvature).value(coef) + sizes.sum(axis=1)

    def gradient(self, coef: Floats) -> Floats:
        return L2(self.curvature).gradient(coef)

    def radius(self, value: Floats) -> Floats:
        return np.fmin(L2(self.curvature).radius(value), value / self.bounds[1])
