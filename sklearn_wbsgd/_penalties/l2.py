"""The ridge penalty."""

from typing import NamedTuple

import numpy as np

from .._linalg.vectors import dots
from .._types import Floats


class L2(NamedTuple):
    """``curvature``/2 times ‖w‖²."""

    curvature: float

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 0.0

    def value(self, coef: Floats) -> Floats:
        return 0.5 * self.curvature * dots(coef[:, :-1], coef[:, :-1])

    def gradient(self, coef: Floats) -> Floats:
        out = self.curvature * coef
        out[:, -1] = 0.0
        return out

    def radius(self, value: Floats) -> Floats:
        return (
            np.sqrt(2 * value / self.curvature) if self.curvature else np.full(len(value), np.inf)
        )
