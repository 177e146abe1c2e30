"""Rows whose chunks lie on the workers of a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from .._rows.base import Chunk, State
from .._tuning import TUNING
from . import chunks
from .chunks import Delayed

T = TypeVar("T")


def _add(parts: list[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_add(list(entries)) for entries in zip(*parts, strict=True))
    return sum(parts[1:], parts[0])


class _Pair(NamedTuple):
    """What `update` leaves with a chunk. Later tasks take its state, which saves Dask a task."""

    state: Any
    sent: Any


def _run(task: Callable[..., T], *own: Any, **shared: Any) -> T:
    return task(*(each.state if isinstance(each, _Pair) else each for each in own), **shared)


def _paired(task: Callable[..., tuple[Any, Any]], *own: Any, **shared: Any) -> _Pair:
    return _Pair(*task(*own, **shared))


@dataclass(frozen=True)
class OnDask:
    """Each `total` and each `update` is one round of communication."""

    parts: list[Delayed]

    @property
    def n_chunks(self) -> int:
        return len(self.parts)

    @property
    def latency(self) -> float:
        return TUNING.dask_round + TUNING.dask_task * len(self.parts)

    def _tasks(self, task: Any, states: tuple[State, ...], shared: dict[str, Any]) -> list[Delayed]:
        columns = [[None] * len(self.parts) if state is None else state for state in states]
        return chunks.each(partial(_run, task), self.parts, *columns, **shared)

    def keep(self, task: Callable[..., Any], *states: State, **shared: Any) -> State:
        return chunks.keep(self._tasks(task, states, shared))

    def total(self, task: Callable[..., T], *states: State, **shared: Any) -> T:
        return chunks.reduce(_add, self._tasks(task, states, shared))

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: State, **shared: Any
    ) -> tuple[State, T]:
        pairs = self.keep(partial(_paired, task), *states, **shared)
        return pairs, chunks.reduce(_add, chunks.each(itemgetter(1), pairs))

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "OnDask":
        return OnDask(self.keep(task, **shared))
