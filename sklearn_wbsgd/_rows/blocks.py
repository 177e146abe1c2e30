"""Running a task on a chunk, whole or one block of rows at a time.

A `blockwise` task is plain array code. Threads share its blocks, which are views of the chunk, and
its results are added up in a fixed order. So its temporary arrays are small, and no result depends
on the number of threads. Only a method that must see all rows of a chunk at once takes it whole.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._runtime.threads import parallel_sum, split
from .._types import Array
from .chunk import Chunk

#: A block of a `rowwise` task has at least so many numbers in each of its arrays.
_ROWWISE_VALUES = 2**15

Task = TypeVar("Task", bound=Callable[..., Any])
#: One value for each chunk. Only tasks can look inside. For a `blockwise` task it is None, or an
#: array whose last axis runs over the rows.
PerChunk: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Deferred:
    """A state that is worked out within each task that takes it, and so needs no memory."""

    task: Callable[..., Any]
    states: Sequence[PerChunk]
    shared: dict[str, Any]
    #: How many classes or targets it is for.
    height: int = 1


def blockwise(task: Task) -> Task:
    """Mark a task that can run on each block by itself. One that is deferred needs no mark."""
    vars(task)["reads_X"] = True
    return task


def rowwise(task: Task) -> Task:
    """Mark a `blockwise` task that does not read X, so that its blocks can be longer."""
    vars(task)["reads_X"] = False
    return task


def height_of(states: Sequence[PerChunk]) -> int:
    """Return the most classes or targets that some states are for."""
    height = 1
    for state in states:
        if isinstance(state, Deferred):
            height = max(height, state.height)
        elif getattr(state, "ndim", 1) > 1:
            height = max(height, state.shape[0])
    return height


def cut(chunk: Chunk, task: Task, height: int) -> list[slice]:
    """Return the blocks of a chunk, for a task on so many classes or targets."""
    if getattr(task, "reads_X", True):
        return chunk.matrix.blocks(height)
    n_rows = chunk.matrix.n_rows
    return split(n_rows, n_rows * height // _ROWWISE_VALUES)


def keep(chunk: Chunk, task: Task, states: Sequence[PerChunk], shared: dict[str, Any]) -> Any:
    """Return a task's result for all rows."""
    return _run(chunk, task, states, shared, lambda result: (result, ()))[0]


def total(chunk: Chunk, task: Task, states: Sequence[PerChunk], shared: dict[str, Any]) -> Any:
    """Return the sum of a task's results."""
    return _run(chunk, task, states, shared, lambda result: (None, result))[1]


def update(chunk: Chunk, task: Task, states: Sequence[PerChunk], shared: dict[str, Any]) -> Any:
    """Return the first of a task's two results for all rows, and the sum of the second."""
    return _run(chunk, task, states, shared, lambda result: result)


#: Parts a result into what it has for each row, if anything, and what is to be added up.
_Parting = Callable[[Any], tuple[Any, Any]]


def _run(
    chunk: Chunk, task: Task, states: Sequence[PerChunk], shared: dict[str, Any], part: _Parting
) -> tuple[Any, Any]:
    if hasattr(task, "reads_X") and len(cut(chunk, task, height := height_of(states))) > 1:
        return _by_blocks(chunk, Deferred(task, states, shared, height), part)
    return part(task(chunk, *[_worked_out(chunk, each) for each in states], **shared))


def _worked_out(chunk: Chunk, state: PerChunk) -> Any:
    """Return a state for all rows of a chunk."""
    if not isinstance(state, Deferred):
        return state
    return _by_blocks(chunk, state, lambda result: (result, ()))[0]


def _by_blocks(chunk: Chunk, call: Deferred, part: _Parting) -> tuple[Any, Any]:
    joined, lock, matrix = list[Array](), threading.Lock(), chunk.matrix

    def run(rows: slice) -> Any:
        own, sent = part(_on_block(call, chunk.block(rows), rows, {}))
        if own is not None:
            with lock:
                if not joined:
                    joined.append(np.empty((*own.shape[:-1], matrix.n_rows), own.dtype))
            joined[0][..., rows] = own
        return sent

    blocks = cut(chunk, call.task, call.height)
    sent = parallel_sum(run, blocks, size=call.height * (matrix.n_columns + 1))
    return joined[0] if joined else None, sent


def _on_block(state: PerChunk, block: Chunk, rows: slice, known: dict[Deferred, Any]) -> Any:
    """Return a state for some rows. ``known`` has what was worked out on the way."""
    if not isinstance(state, Deferred):
        return None if state is None else state[..., rows]
    if state not in known:
        states = [_on_block(each, block, rows, known) for each in state.states]
        known[state] = state.task(block, *states, **state.shared)
    return known[state]
