"""Rows whose chunks lie on the workers of a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from .._rows.base import Chunk, State, added
from .._tuning import TUNING
from . import chunks
from .chunks import Delayed

T = TypeVar("T")


class _Pair(NamedTuple):
    """What `update` leaves with a chunk. Later tasks take its state, which saves Dask a task."""

    state: Any
    sent: Any


@dataclass(frozen=True)
class _Deferred:
    """A state that is computed within each task that takes it."""

    task: Callable[..., Any]
    states: tuple[State, ...]
    shared: dict[str, Any]


def _flattened(state: State, columns: list[State]) -> Any:
    """Return a state with a place in ``columns`` for each kept state that it needs."""
    if isinstance(state, _Deferred):
        return replace(state, states=tuple(_flattened(each, columns) for each in state.states))
    if state is None:
        return None
    columns.append(state)
    return len(columns) - 1


def _run(*kept: Any, call: Any) -> Any:
    if isinstance(call, _Deferred):
        own = (_run(*kept, call=each) for each in call.states)
        return call.task(kept[0], *own, **call.shared)
    value = None if call is None else kept[call]
    return value.state if isinstance(value, _Pair) else value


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
        columns = [self.parts]
        call = _flattened(_Deferred(task, states, shared), columns)
        return chunks.each(_run, *columns, call=call)

    def defer(self, task: Callable[..., Any], *states: State, **shared: Any) -> State:
        return _Deferred(task, states, shared)

    def keep(self, task: Callable[..., Any], *states: State, **shared: Any) -> State:
        return chunks.keep(self._tasks(task, states, shared))

    def total(self, task: Callable[..., T], *states: State, **shared: Any) -> T:
        return chunks.reduce(added, self._tasks(task, states, shared))

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: State, **shared: Any
    ) -> tuple[State, T]:
        pairs = self.keep(partial(_paired, task), *states, **shared)
        return pairs, chunks.reduce(added, chunks.each(itemgetter(1), pairs))

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "OnDask":
        return OnDask(self.keep(task, **shared))
