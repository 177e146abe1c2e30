"""The compiled loops that find the top eigenvalue of each batch."""

import numpy as np

from .._rows.primitives import AHEAD, Storage, axpys, dots, prefetch, quad_at
from .._runtime.compile import device, kernel
from .._runtime.hints import borrowed
from .._types import Floats, Indices
from .metric import Metric, solve
from .partition import Partition

#: The search for an eigenvalue ends after so many steps, or after one of that relative length.
_MOST_ROOT_STEPS, _ROOT_SETTLED = 100, 1e-15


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
def top_by_iteration(
    rows: Storage,
    metric: Metric,
    batches: Partition,
    scale: Floats,
    start: Floats,
    method: tuple[bool, int, float],
    work: tuple[Floats, Floats, Floats, Floats],
    out: Floats,
) -> None:
    """Run Lanczos's method or the power method on each batch.

    v is the unit iterate, u the one before it and n the next before scaling. The power
    method is the same recurrence with nothing subtracted.
    """
    rows, metric, batches, work = borrowed((rows, metric, batches, work))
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
