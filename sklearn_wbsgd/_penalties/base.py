"""What a penalty must offer. Arrays have one row for each class or target, intercept last."""

from typing import Protocol

from .._types import Floats


class Penalty(Protocol):
    @property
    def curvature(self) -> float:
        """The least curvature λ in any penalised direction."""

    def value(self, coef: Floats) -> Floats: ...

    def gradient(self, coef: Floats) -> Floats:
        """Return the gradient, which is zero for the intercept."""

    def radius(self, value: Floats) -> Floats:
        """Return the largest norm of coefficients with this value. It may be infinite."""
