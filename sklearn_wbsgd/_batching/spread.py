"""A partition that roughly minimises the sum of the squared spectral norms of its batches.

A batch wastes least if its rows are orthogonal and equally long. So rows that are near each other
in some order are dealt again, each to the batch whose rows it resembles least.
"""

from copy import deepcopy

import numpy as np

from .._runtime.compile import kernel
from .._runtime.threads import parallel_map
from .._types import Floats, Indices
from .lipschitz import measure
from .metric import Metric
from .partition import Partition, arrange, even_bounds
from .products import WeightedRows, inner_products

#: Rows move only within a *window* of so many batches, which keeps the cost linear.
_WINDOW = 32
#: A window is dealt in rounds that give each batch at most so many rows, for the same reason.
_ROWS_PER_ROUND = 8
#: The rows of a rare category have one norm, so sorting lines them up. Noise of this size in the
#: logarithm of the squared norms mixes them with other categories.
_BLUR = 0.25


def spread(
    rows: WeightedRows,
    metric: Metric,
    index: Indices,
    norms: Floats,
    batch_size: int,
    rng: np.random.Generator,
) -> Partition:
    """Return the best that three orders of the rows ``index`` give. ``norms`` are their squares.

    Two are those that "random" and "sorted" take from this generator, so neither can be better.
    """
    orders = [arrange(norms, "random", deepcopy(rng)), arrange(norms, "sorted", rng)]
    orders.append(arrange(norms * rng.lognormal(sigma=_BLUR, size=len(norms)), "sorted", rng))
    results = [_improved(rows, metric, index[order], batch_size, rng) for order in orders]
    return min(results, key=lambda result: result[1])[0]


def _improved(
    rows: WeightedRows, metric: Metric, old: Indices, size: int, rng: np.random.Generator
) -> tuple[Partition, float]:
    """Deal each window again if that helps it. Return the batches and their sum of norms."""
    bounds, edges = even_bounds(len(old), size), even_bounds(len(old), _WINDOW * size)

    def window_sums(order: Indices) -> Floats:
        norms = measure(rows, metric, Partition(order, bounds), "exact", rng)
        return np.add.reduceat(norms, np.arange(0, len(norms), _WINDOW))

    windows = np.split(old, edges[1:-1])
    new = np.concatenate(parallel_map(lambda window: _dealt(rows, metric, window, size), windows))
    before, after = window_sums(old), window_sums(new)
    order = np.where(np.repeat(after < before, np.diff(edges)), new, old)
    return Partition(order, bounds), float(np.minimum(before, after).sum())


def _dealt(rows: WeightedRows, metric: Metric, window: Indices, size: int) -> Indices:
    """Return the rows of a window in a new order, in which each ``size`` of them are a batch."""
    batch_of_place, rank = np.divmod(np.arange(len(window)), size)
    round_of_place = rank * -(-size // _ROWS_PER_ROUND) // size
    labels, first = np.empty(len(window), np.int64), 0
    for number, count in enumerate(np.bincount(round_of_place).tolist()):
        own = slice(first, first + count)
        room = np.bincount(batch_of_place[round_of_place == number])
        products = inner_products(rows, metric, Partition(window[own], np.array([0, count])))
        products /= products.max() or 1.0  # so that their squares are safe
        longest_first = np.argsort(-products.diagonal(), kind="stable")
        _deal(products, longest_first, room, np.zeros((len(room), count)), labels[own])
        first += count
    return window[np.argsort(labels, kind="stable")]


@kernel
def _deal(products: Floats, order: Indices, room: Indices, overlap: Floats, out: Indices) -> None:
    """Give each row to the batch that has room, and the least sum of squared products with it."""
    for i in order:
        best = -1
        for batch in range(len(room)):
            if room[batch] and (best < 0 or overlap[batch, i] < overlap[best, i]):
                best = batch
        out[i] = best
        room[best] -= 1
        for j in range(len(order)):
            overlap[best, j] += products[i, j] ** 2
