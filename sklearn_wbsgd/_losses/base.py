"""What a loss must offer.

A loss is a named tuple of numbers. It is a convex function ℓ of a row's residual r, and

    ℓ(r) = max over dual values a of  a r - ℓ*(a),

where ℓ* is its conjugate. Its *row methods* take single numbers, and are compiled into
whichever kernel calls them. Arrays below have one row for each class or target.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from numba.extending import overload

from .._runtime.compile import OPTIONS
from .._types import Floats


class Pieces(NamedTuple):
    """A loss as a sum of terms max over a in [lower, upper] of a (r - offset) - smoothing a²/2.

    Each array has one row for each term, and one column for each row of X or one for all.
    """

    lower: Floats
    upper: Floats
    offset: Floats


class Loss(Protocol):
    @property
    def is_margin(self) -> bool:
        """Whether the targets are labels of ±1, on whose side a score may be of any size."""

    @property
    def takes_logs(self) -> bool:
        """Whether the targets are logarithms of y. They are then rounded, and have no unit."""

    @property
    def smoothing(self) -> float:
        """One over the curvature of a curved piece, or without pieces a typical one at the origin.

        It is zero for a loss with a kink. It is a scale for steps, and need not be a bound.
        """

    @property
    def steepest(self) -> float:
        """The largest slope, which may be infinite."""

    @property
    def constant_curvature(self) -> float:
        """The curvature if it is the same at every residual, and otherwise zero."""

    @property
    def steadiness(self) -> float:
        """The share of a row's curvature that lasts while its dual value stays in its `room`."""

    @property
    def has_tails(self) -> bool:
        """Whether it levels out exponentially, so that far rows have slight but vital curvature."""

    @property
    def separating_loss(self) -> float:
        """If every row's loss is below this without a penalty, the optimum is at infinity.

        It is zero if an optimum is sure to exist.
        """

    @property
    def is_piecewise(self) -> bool:
        """Whether it consists of quadratic `pieces`."""

    @property
    def is_joint(self) -> bool:
        """Whether it couples the classes. It then has its own loops, and no row methods."""

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        """Bound a smooth loss's curvature within ``reach`` of wherever it is at most ``value``."""

    def nudged(
        self, target: Floats, dual: Floats, change: Floats, curvature: Floats, least: Floats
    ) -> Floats:
        """Return dual values that follow a change of the scores linearly, within their range.

        ``curvature`` is that of each row. A loss with tails sets those below ``least`` to zero.
        """

    def misfit(self, target: Floats, residual: Floats) -> Floats:
        """Return how far residuals are from having no loss. A joint loss need not offer this."""

    def residual_bound(self, total: Floats, mass: float, least_weight: float) -> Floats:
        """Bound the weighted norm of residuals whose loss is ``total``. Not for a margin."""

    def pieces(self, target: Floats) -> Pieces:
        """Describe the loss to an interior-point method, if it `is_piecewise`."""

    def unmirrored(self) -> "Loss":
        """Return the loss that the label +1 has, for targets of any sign."""

    # The row methods.
    def dual_step(self, target: float, residual: float, dual: float, width: float) -> float:
        """Return the maximiser less ``width``/2 (a - dual)². At width 0 that is the slope.

        A smooth loss may instead go a shorter way from ``dual`` towards its slope.
        """

    def gap(self, target: float, residual: float, dual: float, slope: float) -> float:
        """Return the Fenchel-Young gap ℓ(r) + ℓ*(a) - a r, which for a = 0 is the loss.

        For any other a it may be an upper bound, which is zero at the slope.
        """

    def room(self, target: float, residual: float, dual: float) -> float:
        """Return how far a dual value can move either way before `gap` has a break."""

    def curvature(self, target: float, residual: float, dual: float) -> float:
        """Return ``smoothing`` times the curvature at a slope of ``dual``, or 1 on a kink."""

    def surplus(self, target: float, residual: float, dual: float) -> float:
        """Return the residual less the nearest one of which ``dual`` is a slope, or more than that.

        It is the rate at which `gap` falls as ``dual`` rises.
        """

    def clearance(self, target: float, residual: float, dual: float) -> float:
        """Return how far the residual can move before the dual value must, or 0 or less."""


class Losses(NamedTuple):
    """The loss of each row of a chunk."""

    loss: Loss
    target: Floats
    weight: Floats


def _row_method(name: str) -> Callable[..., float]:
    def call(loss: Loss, *numbers: float) -> float:
        return getattr(loss, name)(*numbers)

    def choose(loss: Any, *_: Any) -> Callable[..., float]:
        return getattr(loss.instance_class, name)

    overload(call, jit_options=OPTIONS | {"forceinline": True}, strict=False)(choose)
    return call


dual_step, gap, room, curvature, surplus, clearance = map(
    _row_method, ("dual_step", "gap", "room", "curvature", "surplus", "clearance")
)
