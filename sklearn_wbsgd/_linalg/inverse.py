"""What an approximate inverse of a Hessian H must offer."""

from typing import Protocol

from .._types import Floats


class Inverse(Protocol):
    """M⁻¹, for an M near H."""

    @property
    def is_exact(self) -> bool:
        """Whether M is H, but for rounding."""

    @property
    def doubt(self) -> float:
        """By what share M may differ from H in some direction. It may be infinite."""

    def solve(self, vectors: Floats) -> Floats:
        """Return M⁻¹ g."""

    def estimate(self, vectors: Floats, solved: Floats) -> Floats:
        """Guess at `energy` without reading X, given the result of `solve`."""

    def energy(self, vectors: Floats) -> Floats:
        """Return an upper bound on gᵀ H⁻¹ g, which may be infinite."""
