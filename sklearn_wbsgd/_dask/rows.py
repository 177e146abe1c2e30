"""Rows whose chunks lie on the workers of a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, TypeVar

from .._rows.base import Chunk, State
from .._tuning import TUNING
from . import chunks
from .chunks import Delayed

T = TypeVar("T")


def _add(parts: list[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_add(list(entries)) for entries in zip(*parts, strict=True))
    return sum(parts[1:], parts[0])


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
        return chunks.each(task, self.parts, *columns, **shared)

    def keep(self, task: Callable[..., Any], *states: State, **shared: Any) -> State:
        return chunks.keep(self._tasks(task, states, shared))

    def total(self, task: Callable[..., T], *states: State, **shared: Any) -> T:
        return chunks.reduce(_add, self._tasks(task, states, shared))

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: State, **shared: Any
    ) -> tuple[State, T]:
        pairs = self.keep(task, *states, **shared)
        total = chunks.reduce(_add, chunks.each(itemgetter(1), pairs))
        return chunks.each(itemgetter(0), pairs), total

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "OnDask":
        return OnDask(self.keep(task, **shared))
