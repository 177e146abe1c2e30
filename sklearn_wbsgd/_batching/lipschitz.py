"""Each batch's squared spectral norm, in any metric.

The norm is the top eigenvalue of K = B M⁻¹ Bᵀ, where B holds the batch's rows times the
roots of their weights. K is only ever applied to vectors, so a batch of any size needs
no more memory than one row and one column.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from .._compile import device, kernel
from .._rows.primitives import AHEAD, Storage, axpys, dots, prefetch, quad_at
from .._rows.table import Table
from .._threads import parallel_map, pieces, thread_count
from .._tuning import TUNING
from .._types import Floats, Indices
from .metric import Metric, solve
from .partition import Partition

ESTIMATORS = ("auto", "exact", "power", "max_norm")

# Whether the method is Lanczos's, its most iterations, and the relative change at which
# it has settled. "rough" serves a solver that corrects its constants as it goes.
_METHODS = {"exact": (True, 500, 1e-14), "rough": (True, 2, 0.0), "power": (False, 0, 1e-5)}
_POWER_EPSILON = 0.01


def measure(
    table: Table,
    metric: Metric,
    weight: Floats,
    partition: Partition,
    row_norms: Floats,
    method: str,
    rng: np.random.Generator,
    asked: bool = True,
) -> Floats:
    """Return the constant of each batch.

    ``row_norms`` are the weighted squared norms of the rows, in the partition's order.
    Norms that nobody ``asked`` for skip joblib if waiting for it would take longer than they do.
    """
    order, bounds = partition
    n_batches = len(bounds) - 1
    if method == "max_norm" or n_batches == len(order):
        return np.maximum.reduceat(row_norms, bounds[:-1])
    lanczos, limit, settled = _METHODS[method]
    if not lanczos:  # the paper's bound
        limit = int(np.ceil(np.log(partition.sizes.max() / _POWER_EPSILON) / _POWER_EPSILON))
    scale, start = np.sqrt(weight[order]), rng.standard_normal(len(order))

    def task(part: slice) -> _Chunk:
        own = slice(bounds[part.start], bounds[part.stop])
        batches = Partition(order[own], bounds[part.start : part.stop + 1] - own.start)
        return _Chunk(table, batches, scale[own], start[own])

    cost = len(order) * table.row_cost * min(limit, TUNING.usual_iterations)
    chunks, shared = list(map(task, pieces(n_batches, cost))), (metric, lanczos, limit, settled)
    if not asked and cost < TUNING.worth_joblib:
        return np.concatenate(parallel_map(lambda chunk: _measure_chunk(chunk, *shared), chunks))
    parallel = Parallel(n_jobs=thread_count(), prefer="threads")
    return np.concatenate(parallel(delayed(_measure_chunk)(chunk, *shared) for chunk in chunks))


@dataclass(frozen=True)
class _Chunk:
    """The batches of one joblib task, with the roots of their weights and a start vector."""

    table: Table
    batches: Partition
    scale: Floats
    start: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        """Send another process these rows alone. joblib garbles some views of a memory map."""
        order, bounds = self.batches
        batches = Partition(np.arange(len(order)), bounds)
        return _Chunk, (self.table.take(order), batches, self.scale, self.start)


def _measure_chunk(
    chunk: _Chunk, metric: Metric, lanczos: bool, limit: int, settled: float
) -> Floats:
    batches = chunk.batches
    out = np.empty(len(batches.bounds) - 1)
    vectors = np.empty((4, max(4, int(batches.sizes.max()))))
    columns = np.zeros((2, metric.heavy[-1] + 1))
    work = vectors, columns, np.empty((2, len(metric.heavy))), np.empty((2, limit))
    data = chunk.table.rows, metric, batches, chunk.scale, chunk.start
    _top_eigenvalues(*data, lanczos, settled, work, out)
    return out


@device
def _tridiagonal_top(entries: Floats, size: int, low: float, high: float) -> float:
    """Bisect [low, high] for the top eigenvalue, by the signs of Cholesky pivots.

    ``entries`` holds the diagonal and, below it, the squared off-diagonal.
    """
    for _ in range(54):
        middle = 0.5 * (low + high)
        pivot = middle - entries[0, 0]
        for k in range(1, size):
            if pivot <= 0.0:
                break
            pivot = middle - entries[0, k] - entries[1, k - 1] / pivot
        if pivot > 0.0:
            high = middle
        else:
            low = middle
    return high


@kernel
def _top_eigenvalues(
    rows: Storage,
    metric: Metric,
    batches: Partition,
    scale: Floats,
    start: Floats,
    lanczos: bool,
    settled: float,
    work: tuple[Floats, Floats, Floats, Floats],
    out: Floats,
) -> None:
    """Run Lanczos's method or the power method on each batch.

    v is the unit iterate, u the one before it and n the next before scaling. The power
    method is the same recurrence with nothing subtracted.
    """
    order: Indices = batches.order
    vectors, columns, scratch, entries = work
    u, v, n, four = vectors[0], vectors[1], vectors[2], vectors[3]
    combined, solved = columns[0], columns[1]
    for batch in range(len(out)):
        first = batches.bounds[batch]
        size = batches.bounds[batch + 1] - first
        square, top, calm = 0.0, 0.0, 0
        for k in range(size):
            n[k], v[k] = start[first + k], 0.0
        for k in range(size):
            square += n[k] * n[k]
        for iteration in range(entries.shape[1]):
            length = np.sqrt(square)
            for j in range(len(combined)):
                combined[j] = 0.0
            for k in range(size):
                u[k], v[k] = v[k], n[k] / length
            for k in range(0, size, 4):
                for m in range(4):
                    prefetch(rows, order[min(first + k + m + AHEAD, len(order) - 1)])
                    four[m] = scale[first + k + m] * v[k + m] if k + m < size else 0.0
                axpys(rows, quad_at(order, first + k, first + size), four, combined)
            quotient = solve(metric, combined, solved, scratch)

            previous, top = top, quotient
            entries[0, iteration] = quotient
            if lanczos and iteration > 0:
                ceiling = max(previous, quotient) + length
                top = _tridiagonal_top(entries, iteration + 1, previous, ceiling)
            calm = calm + 1 if top - previous <= settled * top else 0
            if calm == 3 or iteration + 1 == entries.shape[1]:
                break

            square = 0.0
            for k in range(size):
                if k % 4 == 0:
                    dots(rows, quad_at(order, first + k, first + size), solved, four)
                n[k] = scale[first + k] * four[k % 4]
                if lanczos:
                    n[k] -= quotient * v[k] + length * u[k]
            for k in range(size):
                square += n[k] * n[k]
            entries[1, iteration] = square
            if np.sqrt(square) <= 1e-12 * top:
                break
        out[batch] = top
