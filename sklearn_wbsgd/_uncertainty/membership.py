"""Which rows belong to which cluster, and batches of clusters of one size."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._rows.base import Rows
from .._rows.blocks import PerChunk
from .._rows.chunk import Chunk
from .._runtime.memory import working_memory
from .._types import Indices
from .stretches import cut

#: The parts of clusters that are fetched together take at most this share of the working memory.
_SHARE_FOR_PARTS = 1 / 16


class Members(NamedTuple):
    """Some rows by cluster. All arrays but ``order`` have an entry for each cluster."""

    #: The numbers of the rows, one cluster after another.
    order: Indices
    labels: NDArray[Any]
    starts: Indices
    sizes: Indices

    @classmethod
    def of(cls, groups: NDArray[Any], index: Indices) -> "Members":
        order = index[np.argsort(groups[index], kind="stable")]
        ordered = groups[order]
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        return cls(order, ordered[starts], starts, sizes=np.diff(starts, append=len(order)))

    def batches(self, chosen: Indices, length: int) -> list[Indices]:
        """Put chosen clusters of equal size together, up to about ``length`` rows in all."""
        by_size = chosen[np.argsort(self.sizes[chosen], kind="stable")]
        sizes, counts = np.unique(self.sizes[by_size], return_counts=True)
        alike = np.split(by_size, np.cumsum(counts))[:-1]
        return [
            clusters[part]
            for size, clusters in zip(sizes, alike, strict=True)
            for part in cut(len(clusters), length // size)
        ]

    def rows_of(self, batch: Indices) -> Indices:
        """Return one line of rows for each cluster of a batch."""
        return self.order[self.starts[batch, None] + np.arange(self.sizes[batch[0]])]


class Clusters(NamedTuple):
    n_clusters: int
    #: The `Members` of each chunk.
    members: PerChunk
    #: The sorted labels of the clusters that have rows in several chunks.
    scattered: NDArray[Any]
    #: Those labels again, in portions whose parts fit in memory together.
    portions: list[NDArray[Any]]

    @classmethod
    def of(cls, rows: Rows, shape: tuple[int, ...]) -> "Clusters":
        """``shape`` is that of an equation's coefficients."""
        members, found = rows.update(_census)
        labels = np.sort(np.concatenate([own for own, _ in found]))
        is_repeat = labels[1:] == labels[:-1]
        n_clusters, scattered = len(labels) - int(is_repeat.sum()), np.unique(labels[1:][is_repeat])
        if n_clusters < 2:
            raise ValueError("groups needs 2 clusters or more among the rows of positive weight.")
        # A part has a gradient, stakes, and a line for each score of a row, up to a square.
        size, lines = shape[0] * shape[1], np.zeros(len(scattered))
        for own, sizes in found:
            is_part = np.isin(own, scattered)
            heights = np.minimum(shape[0] * sizes[is_part], size)
            lines[np.searchsorted(scattered, own[is_part])] += 2 + heights
        portion = np.cumsum(8 * size * lines) // max(_SHARE_FOR_PARTS * working_memory(), 1)
        portions = np.split(scattered, 1 + np.flatnonzero(np.diff(portion)))
        return cls(n_clusters, members, scattered, portions if len(scattered) else [])


def _census(chunk: Chunk) -> tuple[Members, list[tuple[NDArray[Any], Indices]]]:
    members = Members.of(np.asarray(chunk.groups), chunk.index)
    return members, [(members.labels, members.sizes)]
