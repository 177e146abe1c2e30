"""Dealing some rows into batches and measuring them, as the settings ask."""

from typing import NamedTuple

import numpy as np

from .._rows.design import run_length
from .._rows.table import Table
from .._settings import Settings
from .._tuning import TUNING
from .._types import Floats, Indices
from .lipschitz import measure
from .metric import Metric
from .partition import Partition, arrange, even_bounds


class Batches(NamedTuple):
    partition: Partition
    #: The squared spectral norm of each batch, or an estimate of it.
    constants: Floats
    size: int


class Columns(NamedTuple):
    """The rows of a chunk in all columns, in those that a metric covers, and in its heavy ones."""

    whole: Table
    covered: Table
    heavy: Table


def auto_batch_size(n_rows: int, row_cost: float, metric: Metric) -> int:
    """Return the size at which reading a batch costs a few times the rest of its step.

    Smaller batches need fewer passes, but pay for the metric more often.
    """
    size = np.ceil(TUNING.batch_balance * metric.cost / row_cost)
    return int(max(1, min(size, n_rows // TUNING.fewest_batches)))


def row_norms(columns: Columns, metric: Metric, index: Indices, rng: np.random.Generator) -> Floats:
    """Return the squared norm of each row in M⁻¹, before its weight.

    On large tables the heavy part is estimated from a few random projections.
    """
    probes, count = metric.directions, TUNING.probes
    if (
        len(probes) > count
        and len(probes) * len(index) * columns.heavy.row_cost > TUNING.round_cost
    ):
        probes = rng.standard_normal((count, len(probes))) @ probes / np.sqrt(count)
    norms = columns.heavy.squared_projections(index, probes)
    if len(metric.light):
        scaled = metric.light * metric.center
        norms += columns.covered.squared_norms(index, np.append(metric.light, 0.0))
        if scaled.any():
            cross = np.append(-2 * scaled, scaled @ metric.center)
            norms += columns.covered.times(cross[None])[0, index]
    return np.maximum(norms, 0.0)


def plan(
    settings: Settings,
    columns: Columns,
    weight: Floats,
    index: Indices,
    metric: Metric,
    rng: np.random.Generator,
) -> Batches:
    """Return the batches of the rows ``index``."""
    run = run_length(columns.whole)
    if isinstance(settings.batch_size, str):
        size = auto_batch_size(len(index), columns.whole.row_cost, metric)
        size = max(size, min(run, len(index) // TUNING.fewest_batches))
    else:
        size = min(int(settings.batch_size), len(index))
    norms = row_norms(columns, metric, index, rng) * weight[index]
    positions = arrange(norms, "contiguous" if run else settings.partition, rng)
    partition = Partition(index[positions], even_bounds(len(index), size))
    method = settings.lipschitz
    if method == "auto":
        method = "exact" if settings.solver == "sgd" else "rough"
    rows = columns.covered, metric, weight, partition, norms[positions]
    return Batches(partition, measure(*rows, method, rng, settings.asks_for_batches), size)
