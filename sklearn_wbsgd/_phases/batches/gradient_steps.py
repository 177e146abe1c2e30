"""The paper's stochastic gradient step, for the coefficients of one class or of several.

A step has two parts. It *reads* the rows of its batch, which gives their share of the gradient.
Then it *moves* all columns, by that gradient and the penalty's, and adds them to their average.
Threads share the reading of a large batch. Small sparse batches share one move (see `Delay`).
"""

from typing import NamedTuple

import numpy as np

from ..._batching.metric import Metric, solve
from ..._batching.partition import Partition
from ..._losses.base import Losses
from ..._rows.matrix import Matrix
from ..._rows.primitives import AHEAD, Storage, axpys, dots, prefetch, quad_at, scaled_axpy
from ..._runtime.compile import kernel
from ..._runtime.hints import borrowed, touch
from ..._runtime.threads import add_up, bursts, pieces, repeat_in_parts, serial_map
from ..._types import Floats, Indices

#: Starting a thread on a piece of a batch costs about as much as reading this many values.
_PIECE_OVERHEAD = 4e3
_NO_TALLY = np.empty((0, 2))


class Rule(NamedTuple):
    """The probabilities p, and the lengths of the steps.

    Step k, on batch τ, is min(constant, harmonic/k, radius/√E) / p[τ] times
    M⁻¹ (A_τᵀ S slopes - share[τ] Λx). E is the `Iterate.energy` of the earlier steps.
    """

    probabilities: Floats
    share: Floats
    #: The squared spectral norm of each batch.
    norms: Floats
    constant: float = np.inf
    harmonic: float = np.inf
    radius: float = np.inf


class Delay(NamedTuple):
    """How a small sparse batch costs only its non-zeros, in a diagonal metric.

    Its rows are added to the coefficients at once. What they do to all columns through the
    centring is a multiple of u = M⁻¹ (0, ..., 0, 1), so scores can allow for it exactly until it
    is applied. The penalty and the average wait for the move that ends several steps.
    """

    #: The score of each row under u, and u's intercept. Without a delay, the first is empty.
    scores: Floats = np.empty(0)
    intercept: float = 0.0
    #: A move waits for at most so many steps, and until their lengths add up to so much.
    most_steps: int = 1
    most_length: float = 0.0


class Method(NamedTuple):
    """All that steps need and do not change."""

    rows: Storage
    losses: Losses
    #: The penalty's L2 weights, which are the diagonal of Λ.
    ridge: Floats
    metric: Metric
    partition: Partition
    rule: Rule
    delay: Delay = Delay()


class Iterate(NamedTuple):
    """What steps change in place. The first three have a row for each class."""

    coef: Floats
    #: The sum of the iterates, each less the origin, since whole ones would lose digits.
    origin: Floats
    total: Floats
    #: One number, which sums bounds on the squared norms of the estimates of the gradient.
    energy: Floats
    #: Each row's sum of slopes and count of visits, if it has a row for each.
    tally: Floats

    @classmethod
    def at(cls, coef: Floats, energy: float = 1.0, tally: Floats = _NO_TALLY) -> "Iterate":
        return cls(coef.copy(), coef, np.zeros(coef.shape), np.array([energy]), tally)


class _Work(NamedTuple):
    """The arrays that one thread works in."""

    #: For each class, what M⁻¹ has yet to be applied to, and the factor of each row of a batch.
    force: Floats
    factors: Floats
    #: The scores of one row, a move, and what `solve` needs.
    scores: Floats
    move: Floats
    scratch: Floats

    @classmethod
    def of(cls, method: Method, iterate: Iterate, batch_size: int) -> "_Work":
        count, width = iterate.coef.shape
        return cls(
            np.zeros((count, width)),
            np.empty((count, batch_size + 3)),
            np.empty(count),
            np.zeros(width),
            np.empty((2, len(method.metric.heavy))),
        )


def run_steps(matrix: Matrix, method: Method, iterate: Iterate, draws: Indices, done: int) -> None:
    """Take one step for each drawn batch, after ``done`` earlier ones."""
    size, count = int(method.partition.bounds[1]), len(iterate.coef)  # the first batch is full
    reading, moving = count * size * matrix.row_cost, count * method.metric.cost
    parts = pieces(size, reading, overhead=moving + _PIECE_OVERHEAD)
    if len(parts) > 1 and not len(method.delay.scores):
        _share_steps(method, iterate, draws, done, parts)
        return
    work = _Work.of(method, iterate, size)

    def burst(part: slice) -> None:
        before = done + part.start
        iterate.energy[0] += _take_steps(
            method, iterate, work, draws[part], before, (0, size), True
        )

    step_cost = reading + moving / method.delay.most_steps
    serial_map(burst, bursts(len(draws), len(draws) * step_cost))


def _share_steps(
    method: Method, iterate: Iterate, draws: Indices, done: int, parts: list[slice]
) -> None:
    """Let threads read the ``parts`` of each batch. Their forces are added in a fixed order."""
    works = [_Work.of(method, iterate, part.stop - part.start) for part in parts]
    energies, taken = np.zeros(len(parts)), 0

    def step(work: _Work, piece: tuple[int, int], moves: bool) -> float:
        return _take_steps(
            method, iterate, work, draws[taken : taken + 1], done + taken, piece, moves
        )

    def read(k: int) -> None:
        works[k].force[:] = 0.0
        energies[k] = step(works[k], piece=(parts[k].start, parts[k].stop), moves=False)

    def move() -> None:
        nonlocal taken
        add_up([work.force for work in works])
        step(works[0], piece=(0, 0), moves=True)
        iterate.energy[0] += energies.sum()
        taken += 1

    repeat_in_parts(read, len(parts), end=move, times=len(draws))


@kernel
def _take_steps(
    method: Method,
    iterate: Iterate,
    work: _Work,
    draws: Indices,
    done: int,
    piece: tuple[int, int],
    moves: bool,
) -> float:
    """Read a ``piece`` of each drawn batch, move if asked to, and return the energy to add."""
    method, iterate, work = borrowed((method, iterate, work))
    rows, (loss, target, weight), ridge, metric, (order, bounds), rule, delay = method
    (probabilities, shares, norms, constant, harmonic, radius), delayed = rule, delay.scores
    light = metric.light
    (coef, origin, total, energy, tally), (force, factors, scores, move, scratch) = iterate, work
    count, width = coef.shape
    # Coefficients grow while the penalty waits. It and the average take them midway through a move.
    lag = 0.5 if len(delayed) and ridge[0] else 0.0

    def drawn(number: int) -> int:
        return draws[min(number, len(draws) - 1)]

    def fetch_batches(number: int) -> None:
        """Each lookup that leads to a batch's rows is fetched two steps before the next one."""
        touch(bounds, drawn(number + 6))
        soon = drawn(number + 4)
        touch(order, bounds[soon])
        touch(probabilities, soon)
        touch(shares, soon)
        touch(norms, soon)

    def fetch_row(position: int) -> None:
        i = order[min(position, len(order) - 1)]
        prefetch(rows, i)
        touch(target, i)
        touch(weight, i)
        touch(delayed, i)
        touch(tally, 2 * i)

    def find_factors(i: int, place: int, length: float) -> float:
        """Turn row i's scores into its factors. Return its weighted squared slopes."""
        for c in range(count):
            scores[c] = factors[c, place] + (force[c, -1] * delayed[i] if len(delayed) else 0.0)
        loss.row_slopes(target, i, scores)
        squares = 0.0
        for c in range(count):
            factors[c, place] = length * weight[i] * scores[c]
            squares += weight[i] * scores[c] * scores[c]
        if len(tally):
            tally[i, 0] += scores[0]
            tally[i, 1] += 1.0
        return squares

    def add_at_once(i: int, place: int) -> None:
        for c in range(count):
            factor = factors[c, place]
            if factor != 0.0:
                scaled_axpy(rows, i, factor, light, coef[c])
                coef[c, -1] += factor * (delayed[i] - delay.intercept)
                force[c, -1] += factor

    def move_columns(c: int, share: float, n_steps: int) -> None:
        """End ``n_steps`` steps of one class: apply their force, and a share of the penalty's."""
        for j in range(width - 1):
            midway = 1.0 + lag * share * ridge[j] * light[j] if lag else 1.0
            force[c, j] -= share * ridge[j] * coef[c, j] / midway
        solve(metric, force[c], move, scratch)
        for j in range(width):
            coef[c, j] += move[j]
            force[c, j] = 0.0
            total[c, j] += n_steps * (coef[c, j] - lag * move[j] - origin[c, j])

    added, share, n_steps = 0.0, 0.0, 0
    for number in range(len(draws)):
        fetch_batches(number)
        batch, later = draws[number], bounds[drawn(number + 2)]
        start, stop = bounds[batch] + piece[0], min(bounds[batch] + piece[1], bounds[batch + 1])
        step = min(constant, harmonic / (done + number + 1), radius / np.sqrt(energy[0] + added))
        length, squares = step / probabilities[batch], 0.0
        for first in range(start, stop, 4):
            quad, place = quad_at(order, first, stop), first - start
            for c in range(count):
                dots(rows, quad, coef[c], factors[c, place:])
            for k in range(first, min(first + 4, stop)):
                fetch_row(k + AHEAD if k + AHEAD < stop else later + stop - 1 - k)
                squares += find_factors(order[k], k - start, length)
            if not len(delayed):
                for c in range(count):
                    for k in range(stop, first + 4):
                        factors[c, k - start] = 0.0
                    axpys(rows, quad, factors[c, place:], force[c])
        if len(delayed):
            for k in range(start, stop):
                add_at_once(order[k], k - start)
        added += norms[batch] * squares / probabilities[batch] ** 2
        share, n_steps = share + length * shares[batch], n_steps + 1
        is_due = n_steps == delay.most_steps or share > delay.most_length
        if moves and (is_due or number + 1 == len(draws)):
            for c in range(count):
                move_columns(c, share, n_steps)
            share, n_steps = 0.0, 0
    return added
