"""Each batch's squared spectral norm, in any metric.

The norm is the top eigenvalue of K = B M⁻¹ Bᵀ, where B holds the batch's rows times the
roots of their weights. K is formed only if it is small. Otherwise it is applied to vectors,
so a batch of any size needs no more memory than one row and one column.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from .._compile import device, kernel
from .._rows.primitives import AHEAD, Storage, axpys, dots, prefetch, quad_at
from .._rows.table import Table
from .._threads import claim_joblib, parallel_map, pieces, serial_map, split, thread_count
from .._tuning import TUNING
from .._types import Floats, Indices
from .metric import Metric, solve
from .partition import Partition
from .products import WeightedRows, inner_products

ESTIMATORS = ("auto", "exact", "power", "max_norm")

_POWER_EPSILON = 0.01
#: Matrices K are formed for about this many numbers at a time.
_MOST_PRODUCTS = 2**18
#: The search for an eigenvalue ends after so many steps, or after one of that relative length.
_MOST_ROOT_STEPS, _ROOT_SETTLED = 100, 1e-15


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
        return min(most, TUNING.usual_iterations)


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
    rows: WeightedRows, metric: Metric, partition: Partition, method: str, rng: np.random.Generator
) -> Floats:
    """Return the squared spectral norm of each batch, by an iterative method."""
    n_rows, size = len(partition.order), int(partition.sizes.max())
    whole = _Chunk(rows, partition, start=rng.standard_normal(n_rows))
    iteration = _Iteration.named(method, size)
    cost = n_rows * rows.table.row_cost * iteration.usual_steps(size)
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
    if size**2 * rows.table.row_cost > iteration.usual_steps(size) * metric.cost:
        scale = np.sqrt(rows.weight[batches.order])
        return _iterate(rows.table, metric, batches, scale, chunk.start, iteration)
    parts = split(count, 1 + count * size * (size + len(metric.heavy)) // _MOST_PRODUCTS)
    norms = serial_map(lambda part: _by_products(chunk.part(part), metric, iteration), parts)
    return np.concatenate(norms)


def _by_products(chunk: _Chunk, metric: Metric, iteration: _Iteration) -> Floats:
    """Take the rows of each K for a batch. Its squared norm is the square of K's eigenvalue."""
    products = inner_products(chunk.rows, metric, chunk.batches)
    bounds, (n_rows, size) = chunk.batches.bounds, products.shape
    units = np.maximum.reduceat(products.ravel(), size * bounds[:-1])  # so that squares are safe
    units[units < np.finfo(float).tiny] = 1.0
    batches, scale = Partition(np.arange(n_rows), bounds), np.repeat(1 / units, np.diff(bounds))
    plain = Metric.euclidean(size, fit_intercept=False)
    squares = _iterate(Table.of(products), plain, batches, scale, chunk.start, iteration)
    return units * np.sqrt(squares)


def _iterate(
    table: Table,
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
    _top_eigenvalues(table.rows, metric, batches, scale, start, iteration, work, out)
    return out


@device
def _tridiagonal_top(entries: Floats, size: int, ceiling: float) -> float:
    """Return the top eigenvalue of a tridiagonal T, by Laguerre's method from a ceiling.

    ``entries`` holds the diagonal and, below it, the squared off-diagonal. The pivots of x - T
    multiply to its determinant. Their derivatives give g = Σ x/(x - λ) and h = Σ x²/(x - λ)²
    over the eigenvalues λ, from which the method takes a step that never passes the top one.
    """
    x = ceiling
    for _ in range(_MOST_ROOT_STEPS):
        g = h = slope = bend = inverse = 0.0
        for k in range(size):
            coupling = entries[1, k - 1] * inverse if k else 0.0
            pivot = x - entries[0, k] - coupling
            if not pivot > 0.0:  # only rounding is left
                return x
            inverse = 1.0 / pivot
            bend = coupling * (bend - 2 * slope * slope) * inverse
            slope = (x + coupling * slope) * inverse
            g, h = g + slope, h + slope * slope - bend
        share = size / (g + np.sqrt(max((size - 1) * (size * h - g * g), 0.0)))
        x -= share * x
        if share < _ROOT_SETTLED:
            break
    return x


@kernel
def _top_eigenvalues(
    rows: Storage,
    metric: Metric,
    batches: Partition,
    scale: Floats,
    start: Floats,
    method: _Iteration,
    work: tuple[Floats, Floats, Floats, Floats],
    out: Floats,
) -> None:
    """Run Lanczos's method or the power method on each batch.

    v is the unit iterate, u the one before it and n the next before scaling. The power
    method is the same recurrence with nothing subtracted.
    """
    order: Indices = batches.order
    lanczos, most_steps, settled = method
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
        for iteration in range(most_steps):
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
                top = _tridiagonal_top(entries, iteration + 1, ceiling)
            calm = calm + 1 if top - previous <= settled * top else 0
            if calm == 3 or iteration + 1 == most_steps:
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
