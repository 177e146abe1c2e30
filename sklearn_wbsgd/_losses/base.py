"""What a loss must offer, and the loops over rows that are written once for all losses.

A loss is a named tuple of numbers. It is a convex function ℓ of a row's residual r, and

    ℓ(r) = max over dual values a of  a r - ℓ*(a),

where ℓ* is its conjugate. Its *row methods* take single numbers, and are compiled into
whichever kernel calls them. Arrays below have one row for each class or target. Kernels are
given the arrays for their results, because an allocation takes long to compile.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from .._runtime.compile import OPTIONS, kernel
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
    def smoothing(self) -> float:
        """The inverse of the greatest curvature, which is zero for a loss with a kink."""

    @property
    def steepest(self) -> float:
        """The largest slope, which may be infinite."""

    @property
    def tube(self) -> float:
        """The size of residual up to which a regression's loss is zero."""

    @property
    def constant_curvature(self) -> float:
        """The curvature if it is the same at every residual, and otherwise zero."""

    @property
    def is_piecewise(self) -> bool:
        """Whether it has `pieces`. Any other loss is smooth, and offers `nudged` instead."""

    @property
    def is_joint(self) -> bool:
        """Whether it couples the classes. It then has its own loops, and no row methods."""

    def nudged(self, target: Floats, dual: Floats, change: Floats, least: Floats) -> Floats:
        """Return dual values moved linearly with a change of scores, and zero below ``least``."""

    def residual_bound(self, total: Floats, mass: float, least_weight: float) -> Floats:
        """Bound the weighted norm of residuals whose loss is ``total``. Not for a margin."""

    def pieces(self, target: Floats) -> Pieces:
        """Describe the loss to an interior-point method."""

    def unmirrored(self) -> "Loss":
        """Return the loss that the label +1 has, for targets of any sign."""

    # The row methods.
    def dual_step(self, target: float, residual: float, dual: float, width: float) -> float:
        """Return the maximiser less ``width``/2 (a - dual)². At width 0 that is the slope.

        A smooth loss may instead go a shorter way from ``dual`` towards its slope.
        """

    def gap(self, target: float, residual: float, dual: float, slope: float) -> float:
        """Return the Fenchel-Young gap ℓ(r) + ℓ*(a) - a r, which for a = 0 is the loss."""

    def room(self, target: float, dual: float) -> float:
        """Return how far a dual value can move either way before ℓ* has a break."""

    def curvature(self, target: float, dual: float) -> float:
        """Return the curvature where the slope is ``dual``, as a share of the greatest."""

    def surplus(self, target: float, residual: float, dual: float) -> float:
        """Return the residual, less the nearest one of which ``dual`` is a slope."""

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


def _slopes(loss: Loss, target: Floats, i: int, width: float, scores: Floats) -> None:
    for k in range(len(scores)):
        scores[k] = dual_step(loss, target[k, i], target[k, i] - scores[k], 0.0, width)


def slopes(loss: Loss, target: Floats, i: int, width: float, scores: Floats) -> None:
    """Turn the scores of row i, one for each class, into its slopes at some width."""
    getattr(type(loss), "slopes", _slopes)(loss, target, i, width, scores)


@overload(slopes, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _compiled_slopes(loss: Any, *_: Any) -> Callable[..., None]:
    return getattr(loss.instance_class, "slopes", _slopes)


def steadiness(loss: Loss) -> float:
    """Return the share of a row's curvature on which a move of its dual value can rely.

    For the log loss, the divergence of two probabilities is at most twice its quadratic model.
    """
    return 1.0 if loss.is_piecewise else 0.5


def _unless_joint(loop: Callable[..., None]) -> Callable[..., None]:
    """Let a joint loss take the place of a loop with its method of the same name."""

    @wraps(loop)
    def call(loss: Loss, *arrays: Any) -> None:
        (getattr(type(loss), loop.__name__) if loss.is_joint else loop)(loss, *arrays)

    return call


dual_step, gap, room, curvature, surplus, clearance = map(
    _row_method, ("dual_step", "gap", "room", "curvature", "surplus", "clearance")
)
NO_ANCHOR = np.empty((0, 0))
#: No kernel below fills more rows of its ``totals``.
MOST_TOTALS = 4


@_unless_joint
@kernel
def survey(
    loss: Loss,
    target: Floats,
    weight: Floats,
    residual: Floats,
    anchor: Floats,
    width: Floats,
    dual: Floats,
    weighted: Floats,
    start: int,
    stop: int,
    totals: Floats,
) -> None:
    """Set each dual value to a `dual_step` from its anchor, and ``weighted`` to it times weight.

    An infinite width keeps the anchor. ``totals`` gets the losses, the Fenchel-Young gaps and
    the numbers of dual values with `room`.
    """
    for k in range(len(target)):
        total = excess = curved = 0.0
        for i in range(np.uint64(start), np.uint64(stop)):
            y, r = target[k, i], residual[k, i]
            a = slope = dual_step(loss, y, r, 0.0, 0.0)
            if width[k] > 0.0:
                a = anchor[k, i] if len(anchor) else 0.0
                if width[k] < np.inf:
                    a = dual_step(loss, y, r, a, width[k])
                excess += weight[i] * gap(loss, y, r, a, slope)
            total += weight[i] * gap(loss, y, r, 0.0, slope)
            curved += min(weight[i], room(loss, y, a)) > 0.0
            dual[k, i], weighted[k, i] = a, weight[i] * a
        totals[0, k], totals[1, k], totals[2, k] = total, excess, curved


@_unless_joint
@kernel
def along_line(
    loss: Loss,
    target: Floats,
    weight: Floats,
    residual: Floats,
    change: Floats,
    width: Floats,
    length: Floats,
    start: int,
    stop: int,
    totals: Floats,
) -> None:
    """Total the slopes and curvatures of the loss along ``residual - length * change``."""
    for k in range(len(target)):
        slope = bend = 0.0
        for i in range(np.uint64(start), np.uint64(stop)):
            y, r = target[k, i], residual[k, i] - length[k] * change[k, i]
            a = dual_step(loss, y, r, 0.0, width[k])
            slope -= weight[i] * a * change[k, i]
            bend += weight[i] * change[k, i] ** 2 * curvature(loss, y, a)
        totals[0, k], totals[1, k] = slope, bend / (loss.smoothing + width[k])


@_unless_joint
@kernel
def mobilities(
    loss: Loss,
    target: Floats,
    weight: Floats,
    dual: Floats,
    most: Floats,
    spare: Floats,
    out: Floats,
) -> None:
    """Find each row's weight times min(most·curvature, weight·room²/spare).

    With nothing to ``spare``, there is no second term.
    """
    for k in range(len(target)):
        for i in range(target.shape[1]):
            free = room(loss, target[k, i], dual[k, i])
            limit = most[k] * curvature(loss, target[k, i], dual[k, i])
            limit = min(limit, weight[i] * free * free / spare[k]) if spare[k] else limit
            out[k, i] = weight[i] * limit if free > 0.0 and weight[i] > 0.0 else 0.0


@kernel
def surplus_energy(
    loss: Loss, target: Floats, residual: Floats, dual: Floats, factor: Floats, totals: Floats
) -> None:
    """Total ``factor`` times the squared `surplus`."""
    for k in range(len(target)):
        total = 0.0
        for i in range(target.shape[1]):
            total += factor[k, i] * surplus(loss, target[k, i], residual[k, i], dual[k, i]) ** 2
        totals[k] = total


@kernel
def clearances(
    loss: Loss,
    target: Floats,
    weight: Floats,
    residual: Floats,
    dual: Floats,
    leverage: Floats,
    out: Floats,
) -> None:
    """Find how far the model can move, in the norm of ``leverage``, before each dual must."""
    for i in range(len(out)):
        free = clearance(loss, target[i], residual[i], dual[i])
        out[i] = free / np.sqrt(leverage[i] + 1e-300) if weight[i] > 0.0 else np.inf


@kernel
def travel(
    loss: Loss,
    target: Floats,
    weight: Floats,
    inside: NDArray[np.bool_],
    old_residual: Floats,
    old_dual: Floats,
    residual: Floats,
    dual: Floats,
) -> tuple[float, float, float]:
    """Return the squared moves of dual values and residuals ``inside``, and the others' gap."""
    duals = residuals = outside = 0.0
    for i in range(len(target)):
        slope = dual_step(loss, target[i], residual[i], 0.0, 0.0)
        own = weight[i] * inside[i]
        duals += own * (dual[i] - old_dual[i]) ** 2
        residuals += own * (residual[i] - old_residual[i]) ** 2
        outside += (weight[i] - own) * gap(loss, target[i], residual[i], dual[i], slope)
    return duals, residuals, outside


@_unless_joint
@kernel
def target_sizes(
    loss: Loss, target: Floats, weight: Floats, start: int, stop: int, totals: Floats
) -> None:
    """Total the weighted positive and negative targets, squares and losses."""
    for k in range(len(target)):
        positive = negative = squares = total = 0.0
        for i in range(np.uint64(start), np.uint64(stop)):
            y = target[k, i]
            positive += weight[i] * max(y, 0.0)
            negative -= weight[i] * min(y, 0.0)
            squares += weight[i] * y * y
            total += weight[i] * gap(loss, y, y, 0.0, dual_step(loss, y, y, 0.0, 0.0))
        totals[0, k], totals[1, k], totals[2, k], totals[3, k] = positive, negative, squares, total
