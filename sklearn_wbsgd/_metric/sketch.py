"""A few dense rows with nearly the Gram matrix of many."""

import numpy as np

from .._rows.table import Table
from .._threads import Workers
from .._types import Floats, Indices

#: A sketch overstates no squared length by more than this, bar a remote chance.
SKETCH_MARGIN = 3.0


def sketch_size(table: Table, n_rows: int, row_cost: float) -> int:
    """Return how many rows stand in for ``n_rows``: 4 to 20 for each column.

    Between those, their Gram matrix is allowed the time of about two passes.
    """
    width = table.n_columns + 1
    affordable = int(40 * n_rows * row_cost / width**2)
    return min(n_rows, max(1000, 4 * width, min(affordable, 20 * width)))


def sketch(
    table: Table,
    index: Indices,
    weight: Floats,
    size: int,
    rng: np.random.Generator | None,
    workers: Workers,
    copies: int = 1,
) -> Floats:
    """Return ``size`` rows that stand for some rows times the roots of their weights.

    If that is all of them, they are returned as they are. Otherwise this is a
    CountSketch: each row is added, with a random sign, to ``copies`` random buckets.
    Unlike a sample of rows, it cannot miss a rare column.
    """
    out = np.zeros((size, table.n_columns + 1))
    if rng is None or size == len(index):
        table.scatter(index, np.sqrt(weight), np.arange(size), out, workers)
        return out
    for _ in range(copies):
        draw = rng.integers(2 * size, size=len(index))
        table.scatter(
            index, np.sqrt(weight / copies) * (2 * (draw & 1) - 1), draw >> 1, out, workers
        )
    return out
