"""The logistic loss of two classes, log(1 + exp(-y · score)), for a y of ±1.

The size of a row's slope is the probability that the model gives to the wrong class.
"""

from typing import NamedTuple

from .._runtime.namespace import namespace
from .._types import Array
from .base import Loss

#: The exponential of this is finite.
_LARGEST_EXPONENT = 700.0


class _Numbers(NamedTuple):
    smoothing: float = 4.0


class Logistic(_Numbers, Loss):
    is_margin = True
    steepest = 1.0
    #: Any loss below log 2 puts a row on the side of its own class.
    separating_loss = 0.5

    def value(self, y: Array, score: Array) -> Array:
        xp = namespace(score)
        return xp.log1p(xp.exp(-xp.abs(score))) - xp.minimum(y * score, 0.0)

    def slope(self, y: Array, score: Array) -> Array:
        xp = namespace(score)
        return y / (1.0 + xp.exp(xp.minimum(y * score, _LARGEST_EXPONENT)))

    def curvature(self, y: Array, score: Array) -> Array:
        xp = namespace(score)
        odds = xp.exp(-xp.minimum(xp.abs(score), _LARGEST_EXPONENT))
        return odds / (1.0 + odds) ** 2

    def conjugate(self, y: Array, dual: Array) -> Array:
        """Minus the entropy of the two probabilities. No logarithm is taken of zero."""
        xp = namespace(dual)
        wrong = xp.abs(dual)
        right = (1.0 - wrong) * xp.log1p(-xp.minimum(wrong, 1.0 - 2.0**-53))
        return wrong * xp.log(xp.maximum(wrong, 1e-320)) + right

    def dual_range(self, y: Array) -> tuple[Array, Array]:
        xp = namespace(y)
        return xp.minimum(y, 0.0), xp.maximum(y, 0.0)
