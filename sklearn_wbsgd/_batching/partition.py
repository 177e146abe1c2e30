"""Splitting rows into batches."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Indices

PARTITIONS = ("sorted", "sequential", "random", "contiguous", "spread")


class Partition(NamedTuple):
    """Batch k is ``order[bounds[k]:bounds[k + 1]]``."""

    order: Indices
    bounds: Indices

    @property
    def sizes(self) -> Indices:
        return self.bounds[1:] - self.bounds[:-1]


def arrange(norms: Floats, partition: str, rng: np.random.Generator) -> Indices:
    """Return the order in which rows with these norms are dealt into batches."""
    if partition == "contiguous":
        return np.arange(len(norms))
    shuffled = rng.permutation(len(norms))
    if partition == "random":
        return shuffled
    return shuffled[np.argsort(-norms[shuffled])]


def even_bounds(n_rows: int, batch_size: int) -> Indices:
    """Return the bounds of batches of one size, the last of which may be shorter."""
    return np.append(np.arange(0, n_rows, min(batch_size, n_rows)), n_rows)


def from_labels(labels: NDArray[Any]) -> Partition:
    """Return one batch for each distinct label, in the labels' sorted order."""
    _, batch, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return Partition(np.argsort(batch, kind="stable"), np.append(0, np.cumsum(counts)))
