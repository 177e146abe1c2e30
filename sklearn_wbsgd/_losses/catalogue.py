"""The losses by the names that the estimators give them."""

from collections.abc import Callable
from math import inf

from .base import Loss
from .piecewise import PiecewiseQuadratic

#: The losses of y - score. Each is made from a quantile and an epsilon.
RESIDUAL_LOSSES: dict[str, Callable[[float, float], Loss]] = {
    "squared_error": lambda *_: PiecewiseQuadratic(-inf, inf, 0.5),
    "absolute_error": lambda *_: PiecewiseQuadratic(-1.0, 1.0, 0.0),
    "quantile": lambda quantile, _: PiecewiseQuadratic(quantile - 1, quantile, 0.0),
    "huber": lambda _, epsilon: PiecewiseQuadratic(-2 * epsilon, 2 * epsilon, 0.5),
    "epsilon_insensitive": lambda _, epsilon: PiecewiseQuadratic(-1.0, 1.0, 0.0, tube=epsilon),
}
HINGES = {
    "hinge": PiecewiseQuadratic(0.0, 1.0, 0.0, is_margin=True),
    "squared_hinge": PiecewiseQuadratic(0.0, inf, 0.5, is_margin=True),
}


def named(name: str, quantile: float = 0.5, epsilon: float = 0.0) -> Loss:
    """Return a hinge, or a loss of the residual."""
    return HINGES.get(name) or RESIDUAL_LOSSES[name](float(quantile), float(epsilon))
