"""The primal-dual step: stochastic primal-dual hybrid gradient on fixed batches.

After Chambolle, Ehrhardt, Richtárik and Schönlieb (2018), with the penalty taken by a
gradient step in the metric, so that the balance t can change without a new factorisation.
"""

from typing import NamedTuple

import numpy as np

from ..._batching.metric import Metric, solve
from ..._batching.partition import Partition
from ..._batching.planning import Batches
from ..._batching.sampling import half_weighted, systematic_draws, uniform
from ..._losses.base import Losses
from ..._rows.matrix import Matrix
from ..._rows.primitives import AHEAD, Storage, axpys, dots, prefetch, quad_at
from ..._runtime.compile import kernel
from ..._runtime.hints import touch
from ..._runtime.threads import bursts, serial_map
from ..._types import Floats, Indices

#: A batch's constant that proves too low is raised to this many times what a step has shown.
_OVERSHOOT = 1.25
#: No constant is below this share of their mean.
_LEAST_CONSTANT = 1e-6


class Stepping(NamedTuple):
    """How to take a run of steps."""

    metric: Metric
    #: The penalty's L2 weights, and at most how many times the metric they are.
    ridge: Floats
    relative_penalty: float
    #: The dual step of a typical batch.
    step: float
    sampling: str
    passes: float
    #: What divides the steps, after some have diverged.
    divisor: float = 1.0


class Schedule(NamedTuple):
    """The batches, how they are drawn, and the lengths of the steps."""

    partition: Partition
    constants: Floats
    probabilities: Floats
    #: The L2 weights of the penalty.
    ridge: Floats
    balance: float
    stiffness: float
    overshoot: float


class Iterate(NamedTuple):
    """What the steps change in place."""

    coef: Floats
    dual: Floats
    #: The dual image z, and a weighted sum of the values that w took.
    image: Floats
    coef_sum: Floats


class Progress(NamedTuple):
    """The outcome of a run of steps."""

    #: A mean of the coefficients that favours the later steps.
    coef: Floats
    dual: Floats
    steps: int
    rows_visited: int


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _probabilities(batches: Batches, stepping: Stepping) -> Floats:
    """Return how often to draw each batch: by the root of what limits its step."""
    if stepping.sampling == "uniform":
        return uniform(len(batches.constants))
    return half_weighted(batches.partition.sizes, np.sqrt(batches.constants))


def run_steps(
    matrix: Matrix,
    losses: Losses,
    batches: Batches,
    stepping: Stepping,
    start: tuple[Floats, Floats, Floats],
    rng: np.random.Generator,
) -> Progress:
    """Make some passes from the coefficients, dual values and dual image in ``start``."""
    # A batch of empty rows must not get an infinite step.
    least = _LEAST_CONSTANT * batches.constants.mean() or 1.0
    batches = batches._replace(constants=np.maximum(batches.constants, least) * stepping.divisor)
    probabilities = _probabilities(batches, stepping)
    draws = systematic_draws(probabilities, int(np.ceil(stepping.passes)), rng)
    visited = np.cumsum(batches.partition.sizes[draws])
    budget = stepping.passes * len(batches.partition.order)
    draws = draws[: max(1, np.searchsorted(visited, budget, side="right"))]
    rows_visited = int(visited[len(draws) - 1])

    balance = stepping.step * _median(batches.constants / probabilities)
    schedule = Schedule(
        partition=batches.partition,
        constants=batches.constants,
        probabilities=probabilities,
        ridge=stepping.ridge,
        balance=balance,
        stiffness=balance + stepping.relative_penalty,
        overshoot=_OVERSHOOT,
    )

    metric, (coef, dual, image) = stepping.metric, (array.copy() for array in start)
    iterate = Iterate(coef, dual, image, coef_sum=np.zeros(len(coef)))
    work = np.zeros((3, len(coef))), np.empty((2, len(metric.heavy))), np.zeros(4)

    def burst(part: slice) -> None:
        take_steps(matrix.rows, losses, metric, schedule, draws[part], part.start, iterate, work)

    serial_map(burst, bursts(len(draws), rows_visited * matrix.row_cost + len(draws) * metric.cost))
    mean = iterate.coef_sum / (len(draws) * (len(draws) + 1) / 2)
    return Progress(mean, dual, len(draws), rows_visited)


@kernel
def take_steps(
    rows: Storage,
    losses: Losses,
    metric: Metric,
    schedule: Schedule,
    draws: Indices,
    done: int,
    iterate: Iterate,
    work: tuple[Floats, Floats, Floats],
) -> None:
    """Take one step for each drawn batch, of constant L and probability p.

        a' = prox(a + σ r)              σ = 0.99 balance p / L
        δ  = Aᵀ S (a' - a);   z += δ
        w += M⁻¹ (z - Λw + δ/p) / stiffness

    Each step reveals a lower bound on L: (δ·Δw)² / (‖Δa‖² ‖Δw‖²), with Δa measured in S
    and Δw in M. That ratio is all that stability asks of L, so when it is too large L
    is raised, and δ/p is shortened to match before it is applied.
    """
    (order, bounds), constants, probabilities, ridge, balance, stiffness, overshoot = schedule
    coef, dual, image, coef_sum = iterate
    loss, target, weight = losses
    columns, scratch, four = work
    delta, force, move = columns[0], columns[1], columns[2]
    for number in range(len(draws)):
        batch, following = draws[number], draws[min(number + 1, len(draws) - 1)]
        start, stop = bounds[batch], bounds[batch + 1]
        resistance = constants[batch] / (0.99 * balance * probabilities[batch])
        travelled = 0.0
        for first in range(start, stop, 4):
            quad = quad_at(order, first, stop)
            dots(rows, quad, coef, four)
            for m in range(4):
                i, prediction, four[m] = quad[m], four[m], 0.0
                if first + m >= stop:
                    continue
                ahead = first + m + min(AHEAD, stop - start)
                if ahead >= stop:
                    ahead = min(ahead - stop + bounds[following], len(order) - 1)
                later = order[ahead]
                prefetch(rows, later)
                touch(dual, later)
                touch(target, later)
                touch(weight, later)
                moved = loss.dual_step(target[i], prediction, dual[i], resistance)
                change, dual[i] = moved - dual[i], moved
                four[m] = weight[i] * change
                travelled += four[m] * change
            axpys(rows, quad, four, delta)

        boost = 1.0 + 1.0 / probabilities[batch]
        for attempt in range(3):
            for j in range(len(coef)):
                force[j] = image[j] + boost * delta[j] - ridge[j] * coef[j]
            energy = solve(metric, force, move, scratch)
            overlap = 0.0
            for j in range(len(coef)):
                overlap += delta[j] * move[j]
            shown = (overlap / energy) * (overlap / travelled)
            if attempt == 2 or not constants[batch] < shown < np.inf:
                break
            boost *= constants[batch] / (overshoot * shown)
            constants[batch] = overshoot * shown

        age, length = float(done + number + 1), 1.0 / stiffness
        for j in range(len(coef)):
            image[j] += delta[j]
            delta[j] = 0.0
            coef[j] += length * move[j]
            coef_sum[j] += age * coef[j]
