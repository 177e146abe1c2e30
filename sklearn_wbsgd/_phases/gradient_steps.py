"""The paper's stochastic gradient step, for the coefficients of one class or of several."""

from typing import NamedTuple

import numpy as np

from .._batching.metric import Metric, solve
from .._batching.partition import Partition
from .._compile import kernel
from .._losses.base import NO_ANCHOR, slopes
from .._penalties.kink import shrunk
from .._rows.primitives import AHEAD, Storage, axpy, dot, prefetch
from .._types import Floats, Indices
from .steps import Losses


class Rule(NamedTuple):
    """The probabilities p, and the steps.

    Step k, on batch τ, is min(constant, harmonic/k, root/√k) / p[τ] times
    M⁻¹ (A_τᵀ S slopes - share[τ] Λx).
    """

    probabilities: Floats
    share: Floats
    constant: float
    harmonic: float
    root: float


class Correction(NamedTuple):
    """What makes that a proximal step of reduced variance (Xiao and Zhang, 2014)."""

    #: Earlier slopes, which are taken from the present ones, and their image, which is added.
    anchor: Floats
    image: Floats
    #: The width that smooths the loss, and the penalty's bounds. Those need a diagonal metric.
    width: float
    lower: float
    upper: float


NO_CORRECTION = Correction(NO_ANCHOR, NO_ANCHOR, 0.0, 0.0, 0.0)


@kernel
def take_steps(
    rows: Storage,
    losses: Losses,
    penalty: float,
    metric: Metric,
    partition: Partition,
    rule: Rule,
    correction: Correction,
    draws: Indices,
    done: int,
    state: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """Take one step, as `Rule` describes it, for each drawn batch."""
    (order, bounds), (loss, target, weight) = partition, losses
    (coef, origin, total, tally), (anchor, image, width, lower, upper) = state, correction
    count, size = coef.shape
    force, move, values = np.empty((count, size)), np.zeros(size), np.empty(count)
    scratch = np.empty((2, len(metric.heavy)))
    for number in range(len(draws)):
        batch = draws[number]
        for c in range(count):
            for j in range(size):
                own = image[c, j] if len(image) else 0.0
                force[c, j] = rule.share[batch] * (own - penalty * (j < size - 1) * coef[c, j])
        for k in range(bounds[batch], bounds[batch + 1]):
            prefetch(rows, order[min(k + AHEAD, bounds[batch + 1] - 1)])
            i = order[k]
            for c in range(count):
                values[c] = dot(rows, i, coef[c]) + coef[c, -1]
            slopes(loss, target, i, width, values)
            for c in range(count):
                value = weight[i] * (values[c] - (anchor[c, i] if len(anchor) else 0.0))
                if value != 0.0:
                    axpy(rows, i, value, force[c])
                    force[c, -1] += value
            if tally.shape[1]:
                tally[0, i] += values[0]
                tally[1, i] += 1.0
        k = done + number + 1
        step = min(rule.constant, rule.harmonic / k, rule.root / np.sqrt(k))
        for c in range(count):
            solve(metric, force[c], move, scratch)
            for j in range(size):
                coef[c, j] += step / rule.probabilities[batch] * move[j]
            for j in range(len(metric.light) if lower < upper else 0):
                reach = step * metric.light[j]
                if reach > 0.0:
                    new = shrunk(coef[c, j], reach * lower, reach * upper)
                    coef[c, -1] += metric.center[j] * (coef[c, j] - new)
                    coef[c, j] = new
            for j in range(size):
                total[c, j] += coef[c, j] - origin[c, j]  # whole iterates would lose digits
