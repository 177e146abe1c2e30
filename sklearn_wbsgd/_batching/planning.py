"""Dealing some rows into batches and measuring them, as the settings ask."""

from typing import NamedTuple

import numpy as np

from .._costs import ROUND_COST
from .._rows.design import run_length
from .._rows.matrix import Matrix
from .._settings import Settings
from .._types import Floats, Indices
from .lipschitz import estimate
from .metric import Metric
from .partition import Partition, arrange, even_bounds
from .products import WeightedRows
from .spread import spread

#: An automatic batch costs this many times the rest of its step.
BATCH_BALANCE = 2
#: But it leaves at least so many batches.
FEWEST_BATCHES = 16
#: The norms of the rows are estimated from so many random projections.
_PROBES = 4
#: Batches that nobody asked for start from this many times their largest squared row norm.
_FIRST_GUESS = 2
#: A round of batches makes at least so many passes over its rows.
FEWEST_PASSES = 3
#: Batches are measured again once the penalty's weight in their metric is off by this factor.
REPLAN_DRIFT = 2


class Batches(NamedTuple):
    partition: Partition
    #: The squared spectral norm of each batch, or an estimate of it.
    constants: Floats
    size: int
    #: The weighted sum of the rows' squared norms.
    trace: float
    #: The `WeightedRows.centring` of all rows.
    centring: Floats


def auto_batch_size(n_rows: int, row_cost: float, metric: Metric) -> int:
    """Return the size at which reading a batch costs a few times the rest of its step.

    Smaller batches need fewer passes, but pay for the metric more often.
    """
    size = np.ceil(BATCH_BALANCE * metric.cost / row_cost)
    return int(max(1, min(size, n_rows // FEWEST_BATCHES)))


def _heavy_norms(heavy: Matrix, metric: Metric, index: Indices, rng: np.random.Generator) -> Floats:
    """Return the heavy part of some rows' squared norms in M⁻¹.

    On large tables it is estimated from a few random projections.
    """
    probes, count = metric.directions, _PROBES
    if len(metric.heavy) == 1:  # the intercept alone
        return np.full(len(index), (probes**2).sum())
    if len(probes) > count and len(probes) * len(index) * heavy.row_cost > ROUND_COST:
        probes = rng.standard_normal((count, len(probes))) @ probes / np.sqrt(count)
    return heavy.squared_projections(probes, index)


def deal(
    rows: WeightedRows,
    metric: Metric,
    index: Indices,
    norms: Floats,
    partition: str,
    batch_size: int,
    rng: np.random.Generator,
) -> Partition:
    """Return a named partition of the rows ``index``, whose squared ``norms`` are given."""
    if partition == "spread" and 1 < batch_size < len(index):
        return spread(rows, metric, index, norms, batch_size, rng)
    return Partition(index[arrange(norms, partition, rng)], even_bounds(len(index), batch_size))


def plan(
    settings: Settings,
    matrix: Matrix,
    heavy: Matrix,
    weight: Floats,
    index: Indices,
    metric: Metric,
    rng: np.random.Generator,
) -> Batches:
    """Return the batches of the rows ``index``. ``heavy`` has the metric's heavy columns."""
    run = run_length(matrix)
    if isinstance(settings.batch_size, str):
        size = auto_batch_size(len(index), matrix.row_cost, metric)
        size = max(size, min(run, len(index) // FEWEST_BATCHES))
    else:
        size = min(int(settings.batch_size), len(index))
    rows = WeightedRows.of(matrix, weight, index, metric)
    norms = rows.squares - 2 * rows.centring
    norms[index] += _heavy_norms(heavy, metric, index, rng)
    norms = weight * np.maximum(norms, 0.0)
    own, name = norms[index], "contiguous" if run else settings.partition
    partition, method = deal(rows, metric, index, own, name, size, rng), settings.lipschitz
    if method == "auto":
        method = "exact" if settings.solver == "sgd" else "rough"
    if settings.asks_for_batches:
        constants = estimate(rows, metric, partition, norms, method, rng)
    else:  # the steps measure the norms as they go, which is as quick and compiles less
        constants = _FIRST_GUESS * estimate(rows, metric, partition, norms, "max_norm", rng)
    return Batches(partition, constants, size, trace=float(own.sum()), centring=rows.centring)
