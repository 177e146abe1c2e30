"""Dual coordinate ascent, which settles a chunk in a few sweeps once a stream is under way.

It minimises Σ weight · loss(before - A d) + ½ Σ d²/gain, whose dual has no constraint.
"""

from typing import NamedTuple

import numpy as np

from .._losses.base import Losses, dual_step, gap
from .._rows.primitives import Storage, dot, scaled_axpy
from .._rows.table import Table
from .._runtime.compile import kernel
from .._types import Floats, Indices

#: A chunk gets so many sweeps before it goes to the solver's loop.
_MOST_SWEEPS = 60


class Solved(NamedTuple):
    change: Floats
    after: Floats
    objective: float
    steps: int


def ascend(
    table: Table, losses: Losses, before: Floats, gain: Floats, norms: Floats, tol: float, most: int
) -> Solved | None:
    """Return the solution, or None if ``most`` sweeps do not prove it within ``tol``."""
    change, dual, after = np.zeros(len(gain)), np.zeros(len(before)), np.empty(len(before))
    most = min(most, _MOST_SWEEPS)
    objective, steps = _sweeps(
        table.rows,
        losses,
        before,
        gain,
        losses.weight * norms,
        np.flatnonzero(losses.weight),
        tol,
        most * len(before),
        (change, dual, after),
    )
    return Solved(change, after, objective, steps) if objective >= 0 else None


@kernel
def _sweeps(
    rows: Storage,
    losses: Losses,
    before: Floats,
    gain: Floats,
    load: Floats,
    order: Indices,
    tol: float,
    most: int,
    state: tuple[Floats, Floats, Floats],
) -> tuple[float, int]:
    """Return the objective, or -1, and the steps. Rows that stop moving wait for the next check."""
    (loss, target, weight), (change, dual, after) = losses, state
    steps, active, objective, noise = 0, len(order), np.inf, np.uint64(1)
    for _ in range(most):  # a sweep takes one step at least, or leads to a check
        if steps >= most:
            break
        gained, place = 0.0, 0
        steps += active
        for _ in range(active):  # each turn moves on to the next place, or drops a row
            noise = noise * np.uint64(6364136223846793005) + np.uint64(1)  # Knuth's generator
            other = place + np.int64(noise >> np.uint64(33)) % (active - place)
            order[place], order[other] = order[other], order[place]
            i = order[place]
            residual = before[i] - dot(rows, i, change) - change[-1]
            moved = dual_step(loss, target[i], residual, dual[i], load[i])
            if moved == dual[i]:
                active -= 1
                order[place], order[active] = order[active], i
                continue
            slope = dual_step(loss, target[i], residual, 0.0, 0.0)
            gained += weight[i] * gap(loss, target[i], residual, dual[i], slope)
            scaled_axpy(rows, i, weight[i] * (moved - dual[i]), gain, change)
            change[-1] += weight[i] * (moved - dual[i]) * gain[-1]
            dual[i], place = moved, place + 1
        if gained > tol * objective:
            continue
        objective, excess, active = 0.0, 0.0, len(order)
        for i in range(len(before)):
            y, after[i] = target[i], before[i] - dot(rows, i, change) - change[-1]
            slope = dual_step(loss, y, after[i], 0.0, 0.0)
            excess += weight[i] * gap(loss, y, after[i], dual[i], slope)
            objective += weight[i] * gap(loss, y, after[i], 0.0, slope)
            objective += 0.5 * weight[i] * dual[i] * (before[i] - after[i])
        if excess <= tol * objective:
            return objective, steps
    return -1.0, steps
