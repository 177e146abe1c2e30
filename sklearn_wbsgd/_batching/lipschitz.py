"""Each batch's squared spectral norm, in any metric.

The norm is the top eigenvalue of K = B M⁻¹ Bᵀ, where B holds the batch's rows times the
roots of their weights. K is formed only if it is small. Otherwise it is applied to vectors,
so a batch of any size needs no more memory than one row and one column.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from .._rows.matrix import Matrix
from .._rows.sparse import matrix_of
from .._runtime.threads import claim_joblib, parallel_map, pieces, serial_map, split, thread_count
from .._types import Floats
from .eigenvalues import top_by_iteration
from .metric import Metric
from .partition import Partition
from .products import WeightedRows, inner_products

ESTIMATORS = ("auto", "exact", "power", "max_norm")

_POWER_EPSILON = 0.01
#: Matrices K are formed for about this many numbers at a time.
_MOST_PRODUCTS = 2**18
#: The iterations that a batch's norm is expected to take.
_USUAL_ITERATIONS = 20
#: Steps have diverged once the objective is this many times the first.
DIVERGED = 1e3
#: The constants of the batches are then multiplied by this.
RETREAT = 4


class _Iteration(NamedTuple):
    #: Lanczos's method, or else the power method.
    lanczos: bool
    most_steps: int
    #: The relative change at which it has settled.
    settled: float

    @classmethod
    def named(cls, method: str, batch_size: int) -> "_Iteration":
        """Return a method. "rough" serves a solver that corrects its constants as it goes."""
        if method == "power":  # with the paper's bound
            steps = np.log(batch_size / _POWER_EPSILON) / _POWER_EPSILON
            return cls(lanczos=False, most_steps=int(np.ceil(steps)), settled=1e-5)
        if method == "rough":
            return cls(lanczos=True, most_steps=2, settled=0.0)
        return cls(lanczos=True, most_steps=500, settled=1e-14)

    def usual_steps(self, batch_size: int) -> int:
        most = min(self.most_steps, batch_size) if self.lanczos else self.most_steps
        return min(most, _USUAL_ITERATIONS)


def estimate(
    rows: WeightedRows,
    metric: Metric,
    partition: Partition,
    row_norms: Floats,
    method: str,
    rng: np.random.Generator,
) -> Floats:
    """Return what `measure` does, but from the rows' norms where the method needs only those.

    ``row_norms`` are weighted and squared, and have an entry for each row of the table.
    """
    if method == "max_norm" or len(partition.sizes) == len(partition.order):
        return np.maximum.reduceat(row_norms[partition.order], partition.bounds[:-1])
    return measure(rows, metric, partition, method, rng)


def measure(
    rows: WeightedRows,
    metric: Metric,
    partition: Partition,
    method: str,
    rng: np.random.Generator,
) -> Floats:
    """Return the squared spectral norm of each batch, by an iterative method."""
    n_rows, size = len(partition.order), int(partition.sizes.max())
    whole = _Chunk(rows, partition, start=rng.standard_normal(n_rows))
    iteration = _Iteration.named(method, size)
    cost = n_rows * rows.matrix.row_cost * iteration.usual_steps(size)
    chunks = list(map(whole.part, pieces(len(partition.sizes), cost)))
    if claim_joblib(cost):
        tasks = (delayed(_measure_chunk)(chunk, metric, iteration) for chunk in chunks)
        return np.concatenate(Parallel(n_jobs=thread_count(), prefer="threads")(tasks))
    return np.concatenate(parallel_map(lambda own: _measure_chunk(own, metric, iteration), chunks))


@dataclass(frozen=True)
class _Chunk:
    """The batches of one joblib task, and the vectors from which their iterations start."""

    rows: WeightedRows
    batches: Partition
    start: Floats

    def part(self, chosen: slice) -> "_Chunk":
        """Return the chunk of some of its batches."""
        order, bounds = self.batches
        own = slice(bounds[chosen.start], bounds[chosen.stop])
        batches = Partition(order[own], bounds[chosen.start : chosen.stop + 1] - own.start)
        return _Chunk(self.rows, batches, self.start[own])

    def __reduce__(self) -> tuple[Any, ...]:
        """Send another process these rows alone. joblib garbles some views of a memory map."""
        order, bounds = self.batches
        return _Chunk, (self.rows.take(order), Partition(np.arange(len(order)), bounds), self.start)


def _measure_chunk(chunk: _Chunk, metric: Metric, iteration: _Iteration) -> Floats:
    """Form each K if that costs less than applying the metric in every step would."""
    rows, batches = chunk.rows, chunk.batches
    count, size = len(batches.sizes), int(batches.sizes.max())
    if size**2 * (rows.matrix.row_cost + 2 * size) > iteration.usual_steps(size) * metric.cost:
        scale = np.sqrt(rows.weight[batches.order])
        return _iterate(rows.matrix, metric, batches, scale, chunk.start, iteration)
    parts = split(count, 1 + count * size * (size + len(metric.heavy)) // _MOST_PRODUCTS)
    norms = serial_map(lambda part: _by_products(chunk.part(part), metric, iteration), parts)
    return np.concatenate(norms)


def _by_products(chunk: _Chunk, metric: Metric, iteration: _Iteration) -> Floats:
    products = inner_products(chunk.rows, metric, chunk.batches)
    bounds, (n_rows, size) = chunk.batches.bounds, products.shape
    if iteration.lanczos:  # zeros pad the matrices of short batches
        matrices = np.zeros((len(bounds) - 1, size, size))
        matrices[np.arange(size) < np.diff(bounds)[:, None]] = products
        return np.maximum(np.linalg.eigvalsh(matrices)[:, -1], 0.0)
    # Take the rows of each K for a batch. Its squared norm is the square of K's eigenvalue.
    units = np.maximum.reduceat(products.ravel(), size * bounds[:-1])  # so that squares are safe
    units[units < np.finfo(float).tiny] = 1.0
    batches, scale = Partition(np.arange(n_rows), bounds), np.repeat(1 / units, np.diff(bounds))
    plain = Metric.euclidean(size, fit_intercept=False)
    squares = _iterate(matrix_of(products), plain, batches, scale, chunk.start, iteration)
    return units * np.sqrt(squares)


def _iterate(
    matrix: Matrix,
    metric: Metric,
    batches: Partition,
    scale: Floats,
    start: Floats,
    iteration: _Iteration,
) -> Floats:
    """Return the squared norm of each batch of rows, each of which is times its ``scale``."""
    out, vectors = np.empty(len(batches.sizes)), np.empty((4, max(4, int(batches.sizes.max()))))
    columns = np.zeros((2, metric.heavy[-1] + 1))
    work = vectors, columns, np.empty((2, len(metric.heavy))), np.empty((2, iteration.most_steps))
    top_by_iteration(matrix.rows, metric, batches, scale, start, iteration, work, out)
    return out
