"""What a penalty must offer. Arrays have one row for each class or target, intercept last."""

from typing import Protocol

from .._types import Floats


class Penalty(Protocol):
    @property
    def curvature(self) -> float:
        """The least curvature λ in any penalised direction."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The slopes on either side of its kink at zero, without which both are zero."""

    def value(self, coef: Floats) -> Floats: ...

    def gradient(self, coef: Floats) -> Floats:
        """Return the gradient of its smooth part, which is zero for the intercept."""

    def radius(self, value: Floats) -> Floats:
        """Return the largest norm of coefficients with this value. It may be infinite."""
