"""The loops over rows, which are written once for all losses.

Arrays have one row for each class or target. Kernels are given the arrays for their results,
because an allocation takes long to compile.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from .._runtime.compile import OPTIONS, kernel
from .._types import Floats
from .base import Loss, clearance, curvature, dual_step, gap, room, surplus

NO_ANCHOR = np.empty((0, 0))
#: No kernel below fills more rows of its ``totals``.
MOST_TOTALS = 4


def _replaceable(default: Callable[..., Any]) -> Callable[..., Any]:
    """Let a loss replace a function with its method of the same name, in Python and in kernels."""

    def call(loss: Loss, *arguments: Any) -> Any:
        return getattr(type(loss), default.__name__, default)(loss, *arguments)

    def choose(loss: Any, *_: Any) -> Callable[..., Any]:
        return inspect.unwrap(getattr(loss.instance_class, default.__name__, default))

    overload(call, jit_options=OPTIONS | {"forceinline": True}, strict=False)(choose)
    return call


@_replaceable
def slopes(loss: Loss, target: Floats, i: int, width: float, scores: Floats) -> None:
    """Turn the scores of row i, one for each class, into its slopes at some width."""
    for k in range(len(scores)):
        scores[k] = dual_step(loss, target[k, i], target[k, i] - scores[k], 0.0, width)


@_replaceable
def coupling(
    loss: Loss, target: Floats, residual: Floats, dual: Floats, i: int, k: int, m: int
) -> float:
    """Return row i's `curvature` in the difference of two scores, or for m = k in the one score."""
    return curvature(loss, target[k, i], residual[k, i], dual[k, i]) if k == m else 0.0


@_replaceable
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
            curved += min(weight[i], room(loss, y, r, a)) > 0.0
            dual[k, i], weighted[k, i] = a, weight[i] * a
        totals[0, k], totals[1, k], totals[2, k] = total, excess, curved


@_replaceable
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
            bend += weight[i] * change[k, i] ** 2 * curvature(loss, y, r, a)
        totals[0, k], totals[1, k] = slope, bend / (loss.smoothing + width[k])


@_replaceable
@kernel
def usable_curvatures(
    loss: Loss,
    target: Floats,
    weight: Floats,
    residual: Floats,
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
            y, r, a = target[k, i], residual[k, i], dual[k, i]
            free, limit = room(loss, y, r, a), most[k] * curvature(loss, y, r, a)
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


@_replaceable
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
