"""Rows whose chunks lie on the workers of a Dask cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import starmap
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import dask

from .._rows.base import Chunk, PerChunk
from . import chunks, sums
from .chunks import Delayed

#: The cost of one exchange with the workers.
_EXCHANGE_COST = 7e7
#: What each group of chunks adds to that.
_GROUP_COST = 1.5e7

T = TypeVar("T")


class _Pair(NamedTuple):
    """What `update` leaves with a group. Later tasks take its states, which saves Dask a task."""

    states: list[Any]
    sent: Any


@dataclass(frozen=True)
class _Deferred:
    """A state that is computed within each task that takes it."""

    task: Callable[..., Any]
    states: tuple[PerChunk, ...]
    shared: dict[str, Any]


def _flattened(state: PerChunk, columns: list[PerChunk]) -> Any:
    """Return a state with a place in ``columns`` for each kept state that it needs."""
    if isinstance(state, _Deferred):
        return replace(state, states=tuple(_flattened(each, columns) for each in state.states))
    if state is None:
        return None
    columns.append(state)
    return len(columns) - 1


def _run(call: Any, own: Sequence[Any]) -> Any:
    if isinstance(call, _Deferred):
        return call.task(own[0], *(_run(each, own) for each in call.states), **call.shared)
    return None if call is None else own[call]


def _results(kept: Sequence[Any], call: _Deferred) -> Iterator[tuple[Any, int]]:
    """Run a task on each chunk of a group. Yield its result, and the chunk's number."""
    columns = (each.states if isinstance(each, _Pair) else each for each in kept)
    return ((_run(call, own), own[0].number) for own in zip(*columns, strict=True))


def _keep(*kept: Any, call: _Deferred) -> list[Any]:
    return [result for result, _ in _results(kept, call)]


def _total(*kept: Any, call: _Deferred) -> Any:
    return sums.added(starmap(sums.term, _results(kept, call)))


def _update(*kept: Any, call: _Deferred) -> _Pair:
    states = []

    def terms() -> Iterator[Any]:
        for (state, sent), number in _results(kept, call):
            states.append(state)
            yield sums.term(sent, number)

    return _Pair(states, sums.added(terms()))


class _LargeTasks:
    """Stops Dask from warning of the long vectors that tasks carry, while any thread sends some."""

    def __init__(self) -> None:
        self._lock, self._users, self._changes = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                limit = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
                self._changes.enter_context(dask.config.set(limit))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._changes.close()


_large_tasks = _LargeTasks()


def _kept(tasks: list[Delayed]) -> list[Delayed]:
    with _large_tasks:
        return chunks.keep(tasks)


def _fetch_sum(tasks: list[Delayed]) -> Any:
    with _large_tasks:
        return sums.finished(chunks.fetch(chunks.reduced(sums.added, tasks)))


@dataclass(frozen=True)
class OnDask:
    """Each `total` and each `update` is one round of communication, with one task for a group."""

    #: Each gives a list of chunks, and each state is such a list for every group.
    groups: list[Delayed]
    n_chunks: int
    recomputes = False

    @property
    def latency(self) -> float:
        return _EXCHANGE_COST + _GROUP_COST * len(self.groups)

    def _tasks(self, run: Callable[..., Any], task: _Deferred) -> list[Delayed]:
        columns = [self.groups]
        call = _flattened(task, columns)
        return chunks.each(run, *columns, call=call)

    def defer(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return _Deferred(task, states, shared)

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return _kept(self._tasks(_keep, _Deferred(task, states, shared)))

    def total(self, task: Callable[..., T], *states: PerChunk, **shared: Any) -> T:
        return _fetch_sum(self._tasks(_total, _Deferred(task, states, shared)))

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, T]:
        pairs = _kept(self._tasks(_update, _Deferred(task, states, shared)))
        return pairs, _fetch_sum(chunks.each(itemgetter(1), pairs))

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "OnDask":
        return replace(self, groups=self.keep(task, **shared))
