"""Sweeps of dual coordinate ascent over the rows of one chunk, for one class or target.

They minimise Σ weight · loss(y, base + A w + B u) + ½ Σ w²/gain + ½ uᵀ(I - K) u, where B is dense
and narrow. A step sets one row's dual value to its best, and w and u follow at once, as in Hsieh,
Chang, Lin, Keerthi and Sundararajan (2008).

A step treats u as if it had the penalty ½ ‖u‖², of which the part K only pulls it towards where it
stood when the sweep began. That is the method of multipliers, and it lets u have no penalty at all.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._losses.base import Losses
from ..._rows.matrix import Matrix
from ..._rows.primitives import AHEAD, Storage, axpy, dot, locate, prefetch, scaled_axpy
from ..._runtime.compile import device, kernel
from ..._runtime.hints import borrowed, touch
from ..._runtime.threads import LONGEST_CALL, heed
from ..._types import Floats, Indices

#: Rows that were left out are checked after steps on this many times all rows, at the latest.
_CHECK_PASSES = 3


class Columns(NamedTuple):
    """What the steps of all classes or targets know of the columns."""

    #: One over the L2 weight of each coefficient of w, or zero for one that does not move.
    gain: Floats
    #: The matrices B and K.
    whitened: Floats
    pull: Floats
    #: How far each row's residual falls as its dual value rises by one.
    load: Floats
    #: The gain of all columns but the `still` ones, or zero if they differ. With it, a step need
    #: not wait for gains to be read. It moves every column, and puts the still ones back to zero.
    even_gain: float = 0.0
    still: Indices = np.empty(0, np.intp)


class Iterate(NamedTuple):
    """What the steps change in place."""

    #: w, and u with two more rows: where it stood when the sweep began, and room for its move.
    light: Floats
    heavy: Floats
    dual: Floats
    #: The scores at the last check.
    scores: Floats
    #: The rows of positive weight. Those that a sweep visits come first.
    order: Indices


class Outcome(NamedTuple):
    objective: float
    #: The Fenchel-Young gap, and what the pull on u may still hide.
    gap: float
    steps: int
    #: The rows that steps and checks have read, as a multiple of all.
    passes: float


def ascend(
    matrix: Matrix,
    losses: Losses,
    base: Floats,
    columns: Columns,
    iterate: Iterate,
    *,
    objective: float,
    tol: float,
    most_passes: float,
    seed: int,
    overreach: float = 0.0,
) -> Outcome:
    """Sweep until the gap is within a share ``tol`` of the objective, of which a guess is given.

    Steps aim at a margin that is wider by ``overreach``.
    """
    given = matrix.rows, losses, base, columns, iterate
    n_rows = n_active = len(iterate.order)
    burst, most = 1 + int(LONGEST_CALL / matrix.row_cost), math.ceil(most_passes * n_rows)
    steps, read, checked, cut, excess = 0, 0, 0, np.inf, np.inf
    for _ in range(most):
        due = min(checked + _CHECK_PASSES * n_rows, most)
        taken, n_active, cut, is_settled = _sweeps(
            *given, n_active, cut, tol * objective, min(burst, due - read), seed + read, overreach
        )
        steps, read = steps + taken, read + taken
        heed()
        if is_settled or read >= due:
            objective, excess, n_active = _check(*given, cut)
            read = checked = read + n_rows
            if excess <= tol * objective or read >= most:
                break
    return Outcome(objective, excess, steps, passes=read / n_rows)


@device
def _heavy_score(columns: Columns, iterate: Iterate, i: int) -> float:
    total = 0.0
    for j in range(iterate.heavy.shape[1]):
        total += columns.whitened[i, j] * iterate.heavy[0, j]
    return total


@kernel
def _sweeps(
    rows: Storage,
    losses: Losses,
    base: Floats,
    columns: Columns,
    iterate: Iterate,
    n_active: int,
    cut: float,
    aim: float,
    most_steps: int,
    seed: int,
    overreach: float,
) -> tuple[int, int, float, bool]:
    """Sweep over the active rows in random order, until their gap is within the aim.

    A row becomes inactive if its residual is further from moving its dual value than ``cut``, which
    is the most by which a residual was off in the last sweep. Returns the steps, the new
    ``n_active`` and ``cut``, and whether the aim was met.
    """
    rows, losses, base, columns, iterate = borrowed((rows, losses, base, columns, iterate))
    (loss, target, weight), (light, heavy, dual, _, order) = losses, iterate
    steps, noise = 0, np.uint64(seed)
    for _ in range(most_steps):
        for place in range(1, n_active):
            noise = noise * np.uint64(6364136223846793005) + np.uint64(1)  # Knuth's generator
            other = np.int64((noise >> np.uint64(32)) * np.uint64(place + 1) >> np.uint64(32))
            order[place], order[other] = order[other], order[place]

        kept, excess, worst = 0, 0.0, 0.0
        for place in range(n_active):
            i, later = order[place], order[min(place + AHEAD, n_active - 1)]
            locate(rows, order[min(place + 2 * AHEAD, n_active - 1)])
            prefetch(rows, later)
            touch(base, later)
            touch(dual, later)
            touch(target, later)
            touch(weight, later)
            touch(columns.load, later)
            touch(columns.whitened, later * heavy.shape[1])
            score = dot(rows, i, light) + light[-1] + _heavy_score(columns, iterate, i)
            y, score, before = target[i], base[i] + score, dual[i]
            room = loss.clearance(y, score, before)
            if room <= cut:
                order[place], order[kept] = order[kept], i
                kept += 1
            dual[i] = loss.dual_step(y, score - overreach * y, before, columns.load[i])
            change = weight[i] * (dual[i] - before)
            if change != 0.0:
                excess += weight[i] * loss.gap(y, score, before)
                worst = max(worst, -room)
                if columns.even_gain:
                    axpy(rows, i, change * columns.even_gain, light)
                    for j in columns.still:
                        light[j] = 0.0
                else:
                    scaled_axpy(rows, i, change, columns.gain, light)
                light[-1] += change * columns.gain[-1]
                for j in range(heavy.shape[1]):
                    heavy[0, j] += change * columns.whitened[i, j]

        excess += _pull(columns.pull, heavy)
        steps, n_active, cut = steps + n_active, kept, worst
        if excess <= aim or steps >= most_steps or n_active == 0:
            break
    return steps, n_active, cut, excess <= aim or n_active == 0


@device
def _pull(pull: Floats, heavy: Floats) -> float:
    """Let K pull towards where u is now. Return the energy of the force that it had."""
    energy = 0.0
    for j in range(len(pull)):
        heavy[2, j], heavy[1, j] = heavy[0, j] - heavy[1, j], heavy[0, j]
    for j in range(len(pull)):
        force = 0.0
        for m in range(len(pull)):
            force += pull[j, m] * heavy[2, m]
        heavy[0, j] += force
        energy += force * force
    return energy


@kernel
def _check(
    rows: Storage, losses: Losses, base: Floats, columns: Columns, iterate: Iterate, cut: float
) -> tuple[float, float, int]:
    """Set all scores. Return the objective, the gap, and how many rows are now active."""
    rows, losses, base, columns, iterate = borrowed((rows, losses, base, columns, iterate))
    (loss, target, weight), (light, heavy, dual, after, order) = losses, iterate
    objective = excess = 0.0
    n_active, last = 0, len(order) - 1
    for i in range(len(base)):
        own = dot(rows, i, light) + light[-1]
        y, score = target[i], base[i] + own + _heavy_score(columns, iterate, i)
        after[i] = score
        if weight[i] > 0.0:
            excess += weight[i] * loss.gap(y, score, dual[i])
            # As w follows from the dual values, the last term adds up to its penalty.
            objective += weight[i] * (loss.value(y, score) + dual[i] * own / 2)
            is_active = loss.clearance(y, score, dual[i]) <= cut
            order[n_active if is_active else last] = i
            n_active, last = n_active + is_active, last - (not is_active)
    for j in range(heavy.shape[1]):
        excess += (heavy[0, j] - heavy[1, j]) ** 2
        objective += heavy[0, j] ** 2 / 2
        for m in range(heavy.shape[1]):
            objective -= heavy[0, j] * columns.pull[j, m] * heavy[0, m] / 2
    return objective, excess, n_active
