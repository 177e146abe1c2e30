"""The logistic loss of two classes, log(1 + exp(-margin)).

The size of a row's slope is the probability that the model gives to the wrong class.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import device
from .._types import Floats


@device
def _label(loss: "Logistic", target: float) -> float:
    return -1.0 if loss.is_margin and target < 0.0 else 1.0


class Logistic(NamedTuple):
    is_margin: bool = True
    smoothing: float = 4.0

    @property
    def steepest(self) -> float:
        return 1.0

    @property
    def constant_curvature(self) -> float:
        return 0.0

    @property
    def steadiness(self) -> float:
        """The divergence of two probabilities is at most twice its quadratic model."""
        return 0.5

    @property
    def has_tails(self) -> bool:
        return True

    @property
    def takes_logs(self) -> bool:
        return False

    @property
    def separating_loss(self) -> float:
        """Any loss below log 2 puts a row on the side of its own class."""
        return 0.5

    @property
    def is_piecewise(self) -> bool:
        return False

    @property
    def is_joint(self) -> bool:
        return False

    def misfit(self, target: Floats, residual: Floats) -> Floats:
        """Every score has some loss."""
        return np.full(residual.shape, np.inf)

    def residual_bound(self, total: Floats, mass: float, least_weight: float) -> Floats:
        return np.full(len(total), np.inf)

    def unmirrored(self) -> "Logistic":
        return self._replace(is_margin=False)

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        return 1 / self.smoothing

    def nudged(
        self, target: Floats, dual: Floats, change: Floats, curvature: Floats, least: Floats
    ) -> Floats:
        label = np.sign(target) if self.is_margin else 1.0
        wrong = np.minimum(label * (dual - curvature * change), 1.0)
        return label * wrong * (wrong > least)

    def dual_step(self, target: float, residual: float, dual: float, width: float) -> float:
        label = _label(self, target)
        slope = 1.0 / (1.0 + np.exp(min(1.0 - label * residual, 700.0)))
        anchor = min(max(label * dual, 0.0), 1.0)
        return label * (self.smoothing * slope + width * anchor) / (self.smoothing + width)

    def gap(self, target: float, residual: float, dual: float, slope: float) -> float:
        margin, wrong = 1.0 - _label(self, target) * residual, abs(dual)
        value = -np.log1p(-abs(slope)) if margin > 0.0 else -margin - np.log(abs(slope))
        if wrong > 0.0:
            value += wrong * (margin + np.log(wrong))
            value += (1.0 - wrong) * np.log1p(-wrong) if wrong < 1.0 else 0.0
        return value

    def room(self, target: float, residual: float, dual: float) -> float:
        return min(abs(dual), 1.0 - abs(dual))

    def curvature(self, target: float, residual: float, dual: float) -> float:
        return self.smoothing * abs(dual) * (1.0 - abs(dual))

    def surplus(self, target: float, residual: float, dual: float) -> float:
        if not 0.0 < abs(dual) < 1.0:
            return 0.0
        return residual - _label(self, target) * (1.0 + np.log(abs(dual) / (1.0 - abs(dual))))

    def clearance(self, target: float, residual: float, dual: float) -> float:
        return 0.0
