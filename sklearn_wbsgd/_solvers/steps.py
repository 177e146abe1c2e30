"""The primal-dual step: stochastic primal-dual hybrid gradient on fixed batches.

After Chambolle, Ehrhardt, Richtárik and Schönlieb (2018), with the penalty taken by a
gradient step in the metric, so that the balance t can change without a new factorisation.
"""

from typing import NamedTuple

import numpy as np

from .._batching.partition import Partition
from .._batching.sampling import half_weighted, systematic_draws, uniform
from .._compile import kernel
from .._losses import Loss, dual_step
from .._metric.inverse import Metric, solve
from .._rows.primitives import AHEAD, Rows, axpys, dot, dots, prefetch, quad_at, scaled_axpy, touch
from .._threads import Workers, bursts
from .._types import Floats, Indices
from .planner import Ascent, Batches
from .problem import Point, Problem

#: A constant that a step proves too small is raised to this multiple of the proof.
_RAISE = 1.25


class Tether(NamedTuple):
    """A term of the objective, ``stiffness``/2 times ‖w - anchor‖² in the metric."""

    anchor: Floats
    stiffness: float


class Schedule(NamedTuple):
    """The batches, how they are drawn, and the lengths of the steps."""

    partition: Partition
    constants: Floats
    probabilities: Floats
    penalty: float
    balance: float
    stiffness: float
    tether: Tether


class Iterate(NamedTuple):
    """What the steps change in place."""

    coef: Floats
    dual: Floats
    #: The part of w that moves in the metric, which is ``coef`` itself without ascent.
    own: Floats
    #: z, and a weighted sum of the values that w took, for those same coordinates.
    pull: Floats
    own_sum: Floats


class Progress(NamedTuple):
    """The outcome of a run of steps."""

    coef: Floats
    dual: Floats
    #: z, on the coordinates that move in the metric.
    pull: Floats
    steps: int
    rows_visited: int


def draw_probabilities(batches: Batches, step: float, sampling: str) -> Floats:
    """Return how often to draw each batch: by the root of all that limits its step."""
    if sampling == "uniform":
        return uniform(len(batches.constants))
    partition, limits = batches.partition, batches.constants
    if batches.ascent is not None:
        load = np.add.reduceat(batches.ascent.load[partition.order], partition.bounds[:-1])
        limits = limits + _median(limits) * step * load / partition.sizes
    return half_weighted(partition.sizes, np.sqrt(limits))


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def run_steps(
    problem: Problem,
    batches: Batches,
    start: Point,
    step: float,
    sampling: str,
    passes: int,
    row_budget: float,
    rng: np.random.Generator,
    workers: Workers,
    tether: Tether | None = None,
) -> Progress:
    """Make some passes with a typical dual step of ``step``.

    The coefficients returned are a mean that favours the later steps, or with ascent
    those of the last step.
    """
    probabilities = draw_probabilities(batches, step, sampling)
    draws = systematic_draws(probabilities, passes, rng)
    visited = np.cumsum(batches.partition.sizes[draws])
    draws = draws[: max(1, np.searchsorted(visited, row_budget, side="right"))]
    rows_visited = int(visited[len(draws) - 1])

    balance = step * _median(batches.constants / probabilities)
    stiffness = balance + (problem.penalty / batches.ridge if batches.ridge else 0.0)
    tether = tether or Tether(start.coef, 0.0)
    plan = batches.partition, batches.constants, probabilities
    schedule = Schedule(*plan, problem.penalty, balance, stiffness + tether.stiffness, tether)

    ascent, table, metric = batches.ascent, problem.design.table, batches.metric
    coef = own = start.coef.copy()
    pull = start.pull.copy()
    if ascent is not None:
        own, pull = coef[ascent.heavy], pull[ascent.heavy]
        coef = ascent.gain * start.pull
        coef[ascent.heavy] = own
    state = Iterate(coef, start.dual.copy(), own, pull, np.zeros(len(own)))
    work = np.zeros((3, len(own))), np.empty((2, len(metric.heavy))), np.zeros(4)
    data = table.rows, batches.table.rows, problem.loss, metric, ascent
    workers.alone.map(
        lambda part: take_steps(*data, schedule, draws[part], part.start, state, work),
        bursts(len(draws), rows_visited * table.row_cost + len(draws) * metric.cost),
    )
    if ascent is None:
        coef = state.own_sum / (len(draws) * (len(draws) + 1) / 2)
    return Progress(coef, state.dual, state.pull, len(draws), rows_visited)


@kernel
def take_steps(
    rows: Rows,
    own_rows: Rows,
    loss: Loss,
    metric: Metric,
    ascent: Ascent | None,
    schedule: Schedule,
    draws: Indices,
    done: int,
    state: Iterate,
    work: tuple[Floats, Floats, Floats],
) -> None:
    """Take one step for each drawn batch, of constant L and probability p.

        a' = prox(a + σ r)              σ = 0.99 balance p / L
        δ  = Aᵀ S (a' - a);   z += δ
        w += M⁻¹ (z - Λw + δ/p) / stiffness

    With ascent, those lines move the heavy columns only. The light ones follow each
    row at once, as w = z/λ, and the row's load is added to its 1/σ.

    Each step reveals a lower bound on L: (δ·Δw)² / (‖Δa‖² ‖Δw‖²), with Δa measured in S
    and Δw in M. That ratio is all that stability asks of L, so when it is too large L
    is raised, and δ/p is shortened to match before it is applied.
    """
    (order, bounds), constants, probabilities, penalty, balance, stiffness, tether = schedule
    coef, dual, own, pull, own_sum = state
    table, kind, target, weight = loss
    columns, scratch, four = work
    delta, force, move = columns[0], columns[1], columns[2]
    for number in range(len(draws)):
        batch, following = draws[number], draws[min(number + 1, len(draws) - 1)]
        start, stop = bounds[batch], bounds[batch + 1]
        resistance = constants[batch] / (0.99 * balance * probabilities[batch])
        travelled = 0.0
        for first in range(start, stop, 4):
            quad = quad_at(order, first, stop)
            if ascent is None:
                dots(rows, quad, coef, four)
            for m in range(4):
                i, prediction, four[m] = quad[m], four[m], 0.0
                if first + m >= stop:
                    continue
                ahead = first + m + min(AHEAD, stop - start)
                if ahead >= stop:
                    ahead = min(ahead - stop + bounds[following], len(order) - 1)
                later, step = order[ahead], 1.0 / resistance
                prefetch(rows, later)
                touch(dual, later)
                touch(target, later)
                touch(weight, later)
                touch(kind, later)
                if ascent is not None:
                    prefetch(own_rows, later)
                    touch(ascent.load, later)
                    prediction = dot(rows, i, coef) + coef[-1]
                    step = 1.0 / (resistance + ascent.load[i])
                moved = dual_step(table, kind[i], dual[i], target[i] - prediction, step)
                change, dual[i] = moved - dual[i], moved
                four[m] = weight[i] * change
                travelled += four[m] * change
                if ascent is not None and change != 0.0:
                    scaled_axpy(rows, i, four[m], ascent.gain, coef)
            axpys(own_rows, quad, four, delta)

        boost = 1.0 + 1.0 / probabilities[batch]
        for attempt in range(3):
            for j in range(len(own)):
                force[j] = pull[j] + boost * delta[j] - penalty * own[j]
            force[-1] = pull[-1] + boost * delta[-1]
            energy = solve(metric, force, move, scratch)
            overlap = 0.0
            for j in range(len(own)):
                overlap += delta[j] * move[j]
            shown = (overlap / energy) * (overlap / travelled)
            if attempt == 2 or not constants[batch] < shown < np.inf:
                break
            boost *= constants[batch] / (_RAISE * shown)
            constants[batch] = _RAISE * shown

        age, length = float(done + number + 1), 1.0 / stiffness
        for j in range(len(own)):
            pull[j] += delta[j]
            delta[j] = 0.0
            own[j] += length * (move[j] - tether.stiffness * (own[j] - tether.anchor[j]))
            own_sum[j] += age * own[j]
        if ascent is not None:
            for j in range(len(own)):
                coef[ascent.heavy[j]] = own[j]
