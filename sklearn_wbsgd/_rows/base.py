"""Rows as a list of chunks that run tasks, in this process or on a cluster.

A *task* is a function of one chunk. It changes none of its arguments and draws from a given
seed, so a result that is lost with its worker comes out the same again. What a task gives
for each row stays with the chunk, as a `PerChunk`. What it gives for the caller is added up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Indices
from .table import Table

T = TypeVar("T")
#: One value for each chunk. Only tasks can look inside.
PerChunk: TypeAlias = Any


@dataclass(frozen=True)
class Chunk:
    """Some rows, with their weights and their encoded y."""

    table: Table
    weight: Floats
    codes: NDArray[Any]
    #: For sparse rows, how many entries each column stores.
    counts: Indices | None = None
    number: int = 0
    #: The label of each row's cluster, for clustered standard errors.
    groups: NDArray[Any] | None = None

    def __sizeof__(self) -> int:
        return self.table.__sizeof__()

    @cached_property
    def index(self) -> Indices:
        """The rows of positive weight. No others take part in a fit."""
        return np.flatnonzero(self.weight)


def added(parts: Sequence[Any]) -> Any:
    """Return the sum of the results of some chunks, as `Rows.total` describes it."""
    if isinstance(parts[0], tuple):
        return tuple(added(entries) for entries in zip(*parts, strict=True))
    return sum(parts[1:], parts[0])


class Rows(Protocol):
    """Runs ``task(chunk, *states, **shared)`` on every chunk."""

    @property
    def n_chunks(self) -> int: ...

    @property
    def latency(self) -> float:
        """The cost of getting an answer from the chunks, however little they have to do."""

    @property
    def recomputes(self) -> bool:
        """Whether a result may be run again at each use, and with it all that it came from."""

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        """Leave the results with the chunks."""

    def defer(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        """Like `keep`, for a task so cheap that whichever needs its result may run it again."""

    def total(self, task: Callable[..., T], *states: PerChunk, **shared: Any) -> T:
        """Return the sum of the results. Tuples add entry by entry, and lists are joined."""

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, T]:
        """Keep the first of two results, and return the sum of the second."""

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "Rows":
        """Return the rows whose chunks are the results."""


@dataclass(frozen=True)
class InMemory:
    """One chunk, in an array, a sparse matrix or a memory map."""

    chunk: Chunk
    n_chunks = 1
    latency = 0.0
    recomputes = False

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        return task(self.chunk, *states, **shared)

    defer = total = update = keep

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "InMemory":
        return InMemory(task(self.chunk, **shared))
