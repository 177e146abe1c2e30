"""Rows in memory for which the numbers of every row and class would not fit there.

They are cut into chunks, which run a task in turn. A result that is too large is not kept.
Its `_Recipe` stands for it, and is run again for each task that needs it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.threads import heed, split
from .base import Chunk, InMemory, PerChunk, added
from .table import Table


@dataclass(frozen=True, eq=False)
class _Recipe:
    task: Callable[..., Any]
    states: tuple[PerChunk, ...]
    shared: dict[str, Any]
    #: Whether the task gives two results, of which this is the first.
    is_first: bool = False


class _Kept(NamedTuple):
    results: list[Any]


@dataclass(frozen=True)
class Recomputed:
    chunks: list[Chunk]
    #: The most bytes that a result may take on one chunk, and yet be kept.
    room: float
    latency = 0.0
    recomputes = True

    @classmethod
    def of(cls, rows: InMemory, n_chunks: int, room: float) -> "Recomputed":
        """``room`` is the most that a result may take on all chunks together."""
        whole = rows.chunk
        parts = [part for part in split(len(whole.weight), n_chunks) if whole.weight[part].any()]
        chunks = [
            Chunk(
                table=Table.of(whole.table.matrix[part], whole.table.shift),
                weight=whole.weight[part],
                codes=whole.codes[part],
                number=number,
                groups=None if whole.groups is None else whole.groups[part],
            )
            for number, part in enumerate(parts)
        ]
        return cls(chunks, room / n_chunks)

    @property
    def n_chunks(self) -> int:
        return len(self.chunks)

    def _results(self, recipe: _Recipe) -> Iterator[Any]:
        for chunk in self.chunks:
            heed()
            yield _run(recipe, chunk, {})

    def defer(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return _Recipe(task, states, shared)

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        recipe, kept = _Recipe(task, states, shared), []
        for result in self._results(recipe):
            if _size(result) > self.room:
                return recipe
            kept.append(result)
        return _Kept(kept)

    def total(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> Any:
        total = None
        for result in self._results(_Recipe(task, states, shared)):
            total = result if total is None else added([total, result])
        return total

    def update(
        self, task: Callable[..., tuple[Any, Any]], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, Any]:
        recipe, kept, total = _Recipe(task, states, shared), list[Any](), None
        for chunk, (own, result) in zip(self.chunks, self._results(recipe), strict=True):
            total = result if total is None else added([total, result])
            if len(kept) == chunk.number and _size(own) <= self.room:
                kept.append(own)
        return _Kept(kept) if len(kept) == self.n_chunks else replace(recipe, is_first=True), total

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "Recomputed":
        return replace(self, chunks=[task(chunk, **shared) for chunk in self.chunks])


def _run(recipe: _Recipe, chunk: Chunk, known: dict[_Recipe, Any]) -> Any:
    """Run a task on a chunk. ``known`` has what has been computed on the way to it."""

    def value(state: PerChunk) -> Any:
        if not isinstance(state, _Recipe):
            return state.results[chunk.number] if isinstance(state, _Kept) else state
        if state not in known:
            known[state] = _run(state, chunk, known)
        return known[state]

    result = recipe.task(chunk, *map(value, recipe.states), **recipe.shared)
    return result[0] if recipe.is_first else result


def _size(value: Any) -> int:
    """Return the bytes of the arrays in a result."""
    if isinstance(value, Table):
        return _size(value.matrix)
    if sparse.issparse(value):
        return _size((value.data, value.indices))
    if isinstance(value, tuple):
        return sum(map(_size, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
