"""What a worker does with one chunk of rows.

Every function is a Dask task: it changes none of its arguments and draws from a given
seed, so a result that is lost with its worker comes out the same again. Coefficients
and gradients travel in *shared* coordinates, centred on the mean of all rows.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._losses import Loss
from .._metric.factor import gram
from .._metric.geometry import row_norms
from .._metric.inverse import Metric
from .._metric.sketch import sketch, sketch_size
from .._rows.design import Design
from .._solvers.certificate import find_room
from .._solvers.planner import Batches, measured_batches
from .._solvers.problem import Point, Problem, Settings
from .._solvers.steps import Tether, run_steps
from .._solvers.working_set import clearances
from .._targets import Encoding
from .._threads import SERIAL
from .._types import Floats, Indices

#: Clearances are counted in bins, four to a doubling, so that all chunks can share a cut.
BINS = 640
_STRAIGHT, _CROWD_GROUPS = 0.1, 256


@dataclass(frozen=True)
class Shard:
    """A chunk, ready to be fitted."""

    number: int
    design: Design
    codes: NDArray[Any]
    encoding: Encoding
    #: The chunk's own centre, less the shared one.
    offset: Floats
    batches: Batches
    leverage: Floats

    def __sizeof__(self) -> int:
        """Tell Dask's scheduler what moving this would cost."""
        return bytes_of(self.design)

    def loss(self, target: int, smoothing: float = 0.0) -> Loss:
        return self.encoding.loss(target, self.codes, self.design.weight).smoothed(smoothing)

    def localise(self, coef: Floats) -> Floats:
        """Return shared coefficients, or rows of them, for this chunk's table."""
        return _localise(self.design, self.offset, coef)

    def share(self, rows: Floats) -> Floats:
        """Return sums of this table's rows, such as a gradient, in shared coordinates."""
        out = np.multiply.outer(rows[..., -1], np.append(self.offset, 1.0))
        out[..., self.design.kept] += rows[..., :-1]
        return out

    def evaluate(self, loss: Loss, coef: Floats) -> Point:
        """Return the loss and slopes at shared coefficients."""
        return Problem(self.design, loss, 0.0).evaluate(self.localise(coef), None, SERIAL)

    def bins(self, loss: Loss, point: Point) -> Indices:
        """Return the bin of each row's clearance. Rows on a curved part are in the first."""
        # Squared leverage favours the rows of rare columns, whose coefficients settle last.
        clearance = clearances(loss, point, self.design.index, self.leverage**2)
        return np.clip(4 * np.log2(np.maximum(clearance, 1e-300)) + BINS / 2, 0, BINS - 1).astype(
            np.int64
        )


def bytes_of(design: Design) -> int:
    """Return roughly the memory that a design's X takes."""
    matrix = design.table.matrix
    return int(12 * matrix.nnz if sparse.issparse(matrix) else matrix.nbytes)


def _localise(design: Design, offset: Floats, coef: Floats) -> Floats:
    intercept = coef[..., -1:] + coef[..., :-1] @ offset[:, None]
    return np.ascontiguousarray(np.concatenate([coef[..., design.kept], intercept], axis=-1))


def plan(
    design: Design,
    codes: NDArray[Any],
    number: int,
    *,
    encoding: Encoding,
    centre: Floats,
    metric: Metric,
    settings: Settings,
    seed: int,
) -> Shard:
    """Split a chunk into batches and measure them in the shared metric."""
    rng = np.random.default_rng([seed, 2, number])
    offset, table = -centre, design.table
    offset[design.kept] += design.shift
    directions = _localise(design, offset, metric.directions)
    local = Metric(np.arange(table.n_columns + 1), directions, metric.light, metric.center)
    leverage = row_norms(table, table, local, design.index, rng, SERIAL)
    partition, constants, size = measured_batches(
        settings, design, table, local, design.index, leverage, rng, 1
    )
    batches = Batches(partition, table, local, 0.0, constants, size, None)
    return Shard(number, design, codes, encoding, offset, batches, leverage)


class Stepped(NamedTuple):
    """What some local passes tell the client. All of it adds up over chunks."""

    #: The change of z.
    pull: Floats
    steps: int
    rows_visited: int


def step(
    shard: Shard,
    state: tuple[Floats, Stepped] | None,
    *,
    target: int,
    anchor: Floats,
    stiffness: float,
    dual_step: float,
    passes: int,
    sampling: str,
    seed: list[int],
) -> tuple[Floats, Stepped]:
    """Take primal-dual steps on the chunk's own loss, tethered to the ``anchor``.

    ``stiffness`` is the tether's for each unit of weight. Returns the new dual values,
    which stay on the worker, and a report.
    """
    design, loss = shard.design, shard.loss(target)
    dual = np.zeros(len(loss.target)) if state is None else state[0]
    local = shard.localise(anchor)
    start = Point(local, dual, dual, np.zeros(len(local)), np.nan, np.nan)
    batches = replace(shard.batches, constants=shard.batches.constants.copy())
    amount, rng = (
        (sampling, passes, passes * len(design.index)),
        np.random.default_rng([*seed, shard.number]),
    )
    tether = Tether(local, stiffness * design.sums[-1])
    progress = run_steps(
        Problem(design, loss, 0.0), batches, start, dual_step, *amount, rng, SERIAL, tether
    )
    return progress.dual, Stepped(shard.share(progress.pull), progress.steps, progress.rows_visited)


class Survey(NamedTuple):
    """What one pass tells about a model. All of it adds up over chunks."""

    #: The loss under each smoothing. The rest is under the last of them.
    losses: Floats
    pull: Floats
    #: How many rows have their clearance in each bin.
    counts: Indices
    #: A sketched Gram matrix of the rows by their curvature.
    curvature: Floats


def survey(
    shard: Shard,
    *,
    target: int,
    coef: Floats,
    smoothings: tuple[float, ...],
    basis: Floats | None,
    spare: float,
    seed: list[int],
) -> Survey:
    """Look at all rows. A quadratic loss has no ``basis``, and needs no more than its pull.

    With room to ``spare``, curvature is the mobility that `bound_gap` can build a proof on.
    """
    design, loss = shard.design, shard.loss(target, smoothings[-1])
    point, zeros = shard.evaluate(loss, coef), np.zeros(len(loss.target))
    losses = np.array(
        [shard.loss(target, each).mismatch(point.residual, zeros) for each in smoothings]
    )
    if basis is None:
        return Survey(losses, shard.share(point.pull), np.zeros(0, np.int64), np.zeros(0))

    bins = shard.bins(loss, point)
    if spare:
        rows, curvature, _ = find_room(loss, point, spare)
    else:
        # Straight parts get a little, or a column that only they see would run away.
        dual, size = point.dual[design.index], np.abs(point.residual[design.index])
        curvature = np.where(
            bins == 0, 1 / loss.smoothing, _STRAIGHT * np.abs(dual) / (size + 1e-300)
        )
        rows, curvature = design.index[curvature > 0], curvature[curvature > 0]
    count, rng = (
        sketch_size(design.table, len(rows), design.table.row_cost),
        np.random.default_rng([*seed, shard.number]),
    )
    block = sketch(design.table, rows, loss.weight[rows] * curvature, count, rng, SERIAL)
    matrix = gram(block @ shard.localise(basis).T, SERIAL)
    return Survey(losses, shard.share(point.pull), np.bincount(bins, minlength=BINS), matrix)


def losses_along(
    shard: Shard, *, target: int, start: Floats, end: Floats, shares: Floats, smoothing: float
) -> Floats:
    """Return the loss at some shares of the way from one model to another."""
    loss = shard.loss(target, smoothing)
    first, last = (shard.evaluate(loss, coef).residual for coef in (start, end))
    move, zeros = last - first, np.zeros(len(first))
    return np.array([loss.mismatch(first + share * move, zeros) for share in shares])


def working_rows(
    shard: Shard,
    *,
    target: int,
    coef: Floats,
    smoothing: float,
    cuts: tuple[float, float],
    seed: list[int],
) -> tuple[Floats, Loss]:
    """Return the rows whose bin is below a cut, and the rest merged into a few.

    The first bin has a cut of its own. A fraction takes that share of a bin, at random.
    Each merged row is the weighted mean of rows on one straight part of the loss. As the
    loss is convex, it never costs more than they do, and the same while they stay there.
    """
    design, loss = shard.design, shard.loss(target)
    point = shard.evaluate(loss.smoothed(smoothing), coef)
    jitter = np.random.default_rng([*seed, shard.number]).random(len(design.index))
    bins = shard.bins(loss.smoothed(smoothing), point)
    near = bins + jitter < np.where(bins == 0, *cuts)
    kind, weight = loss.kind[design.index], loss.weight[design.index]
    part = np.sign(point.dual[design.index]).astype(np.int64) + 1
    # If ties crowd a kink, merge those of like residual, which keeps duplicates exact.
    crowded = np.flatnonzero((bins == 0) & ~near)
    values, rank = np.unique(point.residual[design.index[crowded]], return_inverse=True)
    part[crowded] = 3 + rank * _CROWD_GROUPS // max(len(values), 1)
    part[near] = 3 + _CROWD_GROUPS + np.arange(np.count_nonzero(near))
    _, first, group = np.unique(2 * part + kind, return_index=True, return_inverse=True)
    masses = np.bincount(group, weight).astype(np.float64)
    rows, shares = np.zeros((len(masses), design.table.n_columns + 1)), weight / masses[group]
    design.table.scatter(design.index, shares, group, rows, SERIAL)
    rows[:, -1] = 1.0
    targets = loss.target[design.index]
    means = targets[first] + np.bincount(group, shares * (targets - targets[first][group]))
    return shard.share(rows)[:, :-1], Loss(loss.table, kind[first], means, masses)
