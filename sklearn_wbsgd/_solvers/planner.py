"""Choosing the metric and the batches. One planner serves every class or target of a fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._batching.lipschitz import measure
from .._batching.partition import Partition, arrange, even_bounds
from .._metric.geometry import Geometry, row_norms
from .._metric.inverse import Metric
from .._rows.design import Design
from .._rows.table import Table
from .._threads import Workers
from .._types import Floats, Indices
from .problem import Problem, Settings

#: A working set's metric includes this share of the metric of all rows.
_FLOOR = 1e-3
#: Stored values below which rough norms take less time than joblib does to answer.
_WORTH_JOBLIB, _WORTH_JOBLIB_AGAIN = 2**18, 2**23
#: With ascent, the light columns limit a dual step this much more than the heavy ones.
_LIGHT_SHARE = 10.0


class Ascent(NamedTuple):
    """Light columns that are held at w = z/λ."""

    #: The other coordinates.
    heavy: Indices
    #: 1/λ for a light coordinate, 0 for a heavy one.
    gain: Floats
    #: How far each row's residual falls through them as its dual value rises by one.
    load: Floats


@dataclass(frozen=True)
class Batches:
    """Some rows in batches, measured in a metric that holds ``ridge`` times I."""

    partition: Partition
    #: The columns that the metric covers: all of them, or with ascent the heavy ones.
    table: Table
    metric: Metric
    ridge: float
    #: Raised in place when a step shows one to be too small.
    constants: Floats
    size: int
    ascent: Ascent | None


def auto_batch_size(n_rows: int, row_cost: float, metric: Metric) -> int:
    """Return the size at which reading a batch costs twice the rest of its step.

    Smaller batches need fewer passes but pay for the metric more often. A pass is
    always left 16 steps or more.
    """
    step_cost = metric.cost + 2 * (metric.heavy[-1] + 1) + 200
    return int(max(1, min(np.ceil(2 * step_cost / row_cost), n_rows // 16)))


def measured_batches(
    settings: Settings,
    design: Design,
    table: Table,
    metric: Metric,
    index: Indices,
    leverage: Floats,
    rng: np.random.Generator,
    n_jobs: int,
) -> tuple[Partition, Floats, int]:
    """Return the batches of some rows, their constants and their size.

    ``table`` holds the columns that the metric covers, and ``leverage`` the squared
    norms of the rows in it.
    """
    if isinstance(settings.batch_size, str):
        size = max(
            auto_batch_size(len(index), design.table.row_cost, metric),
            min(design.run, len(index) // 16),
        )
    else:
        size = min(int(settings.batch_size), len(index))
    norms = leverage * design.weight[index]
    positions = arrange(norms, "contiguous" if design.run else settings.partition, rng)
    partition = Partition(index[positions], even_bounds(len(index), size))
    method = settings.lipschitz
    if method == "auto":
        method = "exact" if settings.solver == "sgd" else "rough"
    constants = measure(
        table, metric, design.weight, partition, norms[positions], method, n_jobs, rng
    )
    if settings.solver != "sgd":  # a batch of empty rows must not get an infinite step
        constants = np.maximum(constants, 1e-6 * constants.mean() or 1.0)
    return partition, constants, size


class Planner:
    """Splits rows into batches and measures them, as the settings ask."""

    def __init__(
        self,
        settings: Settings,
        heavy: Indices,
        problem: Problem,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        """Plan for ``problem``, and for any other with its design, penalty and kind of loss."""
        design, penalty, smoothing = problem.design, problem.penalty, problem.loss.smoothing
        self.design, self.settings = design, settings
        #: The dual step that a fit starts with.
        self.step = problem.loss.natural_step()
        self.ascent: Ascent | None = None
        table = design.table
        wide = len(heavy) < table.n_columns and 2 * table.n_columns > len(design.index)
        if wide and penalty > 0 and settings.precondition == "auto" and settings.solver != "sgd":
            self._start_ascent(heavy, penalty, smoothing, workers)
        ridge = penalty / self.step
        #: Bounds on the gap use this geometry, whichever metric the steps are told to use.
        self.geometry = Geometry(design, heavy, ridge, rng, workers)
        self._stepping: Geometry | None = self.geometry
        paper = settings.solver == "sgd" and settings.precondition == "auto"
        if settings.precondition == "none" or paper:
            self._stepping = None
            metric = Metric.euclidean(table.n_columns, design.fit_intercept)
            if design.fit_intercept and table.is_sparse:
                metric = metric._replace(center=design.sums[:-1] / design.sums[-1])
            self._heavy_table: Table = table.columns(heavy[:0])
            ridge = 1.0
        else:
            if settings.precondition == "diagonal":
                self._stepping = Geometry(design, heavy[:0], ridge, rng, workers)
            metric, self._heavy_table = self._stepping.metric, self._stepping.heavy_table
        #: Whether steps are taken in a metric that covers every pair of columns.
        self.is_full = self._stepping is not None and not self._stepping.has_light
        self.is_euclidean = self._stepping is None
        self._table = self._heavy_table if self.ascent is not None else table
        slight = (
            settings.lipschitz == "auto"
            and len(design.index) * self._table.row_cost < _WORTH_JOBLIB
        )
        n_jobs = 1 if slight else workers.count
        #: The batches of all rows, and the squared norm of each row in their metric.
        self.batches, self.leverage = self._plan(design.index, metric, ridge, rng, workers, n_jobs)
        if self.ascent is not None:
            self.leverage += (
                self.step * (self.ascent.load / np.maximum(design.weight, 1e-300))[design.index]
            )

    def _start_ascent(
        self, heavy: Indices, penalty: float, smoothing: float, workers: Workers
    ) -> None:
        design = self.design
        heavy = np.append(heavy, design.table.n_columns)
        gain = np.full(design.table.n_columns + 1, 1 / penalty)
        gain[heavy] = 0.0
        load = design.weight.copy()
        load[design.index] *= design.table.squared_norms(design.index, gain, workers)
        self.ascent = Ascent(heavy, gain, load)
        self.step = _LIGHT_SHARE / (
            float(load[design.index].mean()) + (smoothing or 0.1 / self.step)
        )

    def exact_constants(self, rng: np.random.Generator, workers: Workers) -> Floats:
        """Return the exact constants of `batches`, whichever estimate was asked for."""
        batches = self.batches
        arguments = batches.metric, self.design.weight, batches.partition, batches.constants
        return measure(batches.table, *arguments, "exact", workers.count, rng)

    def suits(self, batches: Batches, ridge: float) -> bool:
        """Whether the metric of some batches is near enough to one that holds ``ridge``."""
        return self.is_euclidean or ridge / 3 <= batches.ridge <= 3 * ridge

    def replan(
        self, index: Indices, ridge: float, rng: np.random.Generator, workers: Workers
    ) -> Batches:
        """Return batches of the rows ``index``, in a metric made for them."""
        metric = self.batches.metric
        if self._stepping is None:
            ridge = 1.0
        else:
            floor = _FLOOR * min(1.0, ridge / self._stepping.ridge if ridge else 1.0)
            metric = self._stepping.restrict(index, ridge, floor, self.ascent is None, rng, workers)
        large = len(index) * self._table.row_cost > _WORTH_JOBLIB_AGAIN
        return self._plan(index, metric, ridge, rng, workers, workers.count if large else 1)[0]

    def _plan(
        self,
        index: Indices,
        metric: Metric,
        ridge: float,
        rng: np.random.Generator,
        workers: Workers,
        n_jobs: int,
    ) -> tuple[Batches, Floats]:
        table = self._table
        if self.ascent is not None:
            metric = metric.heavy_part()
        leverage = row_norms(table, self._heavy_table, metric, index, rng, workers)
        partition, constants, size = measured_batches(
            self.settings, self.design, table, metric, index, leverage, rng, n_jobs
        )
        return Batches(partition, table, metric, ridge, constants, size, self.ascent), leverage
