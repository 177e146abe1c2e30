"""Rows as a list of chunks that run tasks, in this process or on a cluster.

A *task* is a function of one chunk. It changes none of its arguments and draws from a given
seed, so a result that is lost with its worker comes out the same again. What a task gives
for each row stays with the chunk, as a `PerChunk`. What it gives for the caller is added up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from . import blocks
from .blocks import Deferred, PerChunk
from .chunk import Chunk

T = TypeVar("T")


class Rows(Protocol):
    """Runs ``task(chunk, *states, **shared)`` on every chunk, or if `blockwise` on every block."""

    @property
    def n_chunks(self) -> int: ...

    @property
    def latency(self) -> float:
        """The cost of getting an answer from the chunks, however little they have to do."""

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        """Leave the results with the chunks."""

    def defer(
        self, task: Callable[..., Any], *states: PerChunk, height: int = 1, **shared: Any
    ) -> PerChunk:
        """Return an array for each row that is worked out on a block whenever a task needs it.

        ``height`` is its number of classes or targets, if none of the ``states`` tells that.
        """

    def total(self, task: Callable[..., T], *states: PerChunk, **shared: Any) -> T:
        """Return the sum of the results. Tuples add entry by entry, and lists are joined."""

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, T]:
        """Keep the first of two results, and return the sum of the second."""

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "Rows":
        """Return the rows whose chunks are the results."""


def stored(rows: Rows, state: PerChunk) -> PerChunk:
    """Return a state that is not worked out again. In memory, that is the array itself."""
    return rows.keep(_itself, state) if isinstance(state, Deferred) else state


def _itself(_: Chunk, array: T) -> T:
    return array


@dataclass(frozen=True)
class InMemory:
    """One chunk, in an array, a sparse matrix or a memory map."""

    chunk: Chunk
    n_chunks = 1
    latency = 0.0

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        return blocks.keep(self.chunk, task, states, shared)

    def defer(
        self, task: Callable[..., Any], *states: PerChunk, height: int = 1, **shared: Any
    ) -> Any:
        height = max(height, blocks.height_of(states))
        if len(self.chunk.matrix.blocks(height)) > 1:
            return Deferred(task, states, shared, height)
        return self.keep(task, *states, **shared)  # one block takes next to no memory

    def total(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        return blocks.total(self.chunk, task, states, shared)

    def update(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        return blocks.update(self.chunk, task, states, shared)

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "InMemory":
        return InMemory(task(self.chunk, **shared))
