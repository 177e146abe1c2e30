"""Rows whose chunks lie on the workers of a Dask cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import starmap
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import dask

from .._rows import blocks
from .._rows.blocks import Deferred, PerChunk
from .._rows.chunk import Chunk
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


def _replaced(state: PerChunk, leaf: Callable[[Any], Any], known: dict[Deferred, Any]) -> Any:
    """Return a state with a function of each kept state that it needs in its place."""
    if not isinstance(state, Deferred):
        return None if state is None else leaf(state)
    if state not in known:
        known[state] = replace(
            state, states=[_replaced(each, leaf, known) for each in state.states]
        )
    return known[state]


def _results(
    run: Callable[..., Any], kept: Sequence[Any], call: Deferred
) -> Iterator[tuple[Any, int]]:
    """Run a task on each chunk of a group. Yield its result, and the chunk's number."""
    columns = (each.states if isinstance(each, _Pair) else each for each in kept)
    for own in zip(*columns, strict=True):
        states = _replaced(call, own.__getitem__, {}).states
        yield run(own[0], call.task, states, call.shared), own[0].number


def _keep(*kept: Any, call: Deferred) -> list[Any]:
    return [result for result, _ in _results(blocks.keep, kept, call)]


def _total(*kept: Any, call: Deferred) -> Any:
    return sums.added(starmap(sums.term, _results(blocks.total, kept, call)))


def _update(*kept: Any, call: Deferred) -> _Pair:
    states = []

    def terms() -> Iterator[Any]:
        for (state, sent), number in _results(blocks.update, kept, call):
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

    @property
    def latency(self) -> float:
        return _EXCHANGE_COST + _GROUP_COST * len(self.groups)

    def _tasks(self, run: Callable[..., Any], task: Deferred) -> list[Delayed]:
        columns = [self.groups]

        def place_of(state: PerChunk) -> int:
            columns.append(state)
            return len(columns) - 1

        call = _replaced(task, place_of, {})
        return chunks.each(run, *columns, call=call)

    def defer(
        self, task: Callable[..., Any], *states: PerChunk, height: int = 1, **shared: Any
    ) -> PerChunk:
        return Deferred(task, states, shared, max(height, blocks.height_of(states)))

    def keep(self, task: Callable[..., Any], *states: PerChunk, **shared: Any) -> PerChunk:
        return _kept(self._tasks(_keep, Deferred(task, states, shared)))

    def total(self, task: Callable[..., T], *states: PerChunk, **shared: Any) -> T:
        return _fetch_sum(self._tasks(_total, Deferred(task, states, shared)))

    def update(
        self, task: Callable[..., tuple[Any, T]], *states: PerChunk, **shared: Any
    ) -> tuple[PerChunk, T]:
        pairs = _kept(self._tasks(_update, Deferred(task, states, shared)))
        return pairs, _fetch_sum(chunks.each(itemgetter(1), pairs))

    def replaced(self, task: Callable[..., Chunk], **shared: Any) -> "OnDask":
        return replace(self, groups=self.keep(task, **shared))
