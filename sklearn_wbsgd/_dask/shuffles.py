"""The shuffles in a Dask graph, and refusing arguments that they put in different orders.

A shuffle moves the rows of a frame between its partitions, as a sort or a merge does. Two runs of
one shuffle need not agree. On disk the order is left to chance, and with any other method it
depends on the columns that the optimiser selects.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from dask.optimization import cull

from .._input import validation as check
from .chunks import row_chunks

#: For each of Dask's ways to shuffle, the name of an inner step, which a persisted result lacks.
_INNER_STEP = re.compile(
    r"diskshuffle|group-.*(task|simple)shuffle|(shuffle|hash-join)-transfer|inter-broadcastjoin"
)


def require_one_order(X: Any, **others: Any) -> None:
    """Refuse any argument whose rows have not been through the same shuffles as those of X."""
    of_x = _shuffles_of_rows(X)
    for name, value in others.items():
        if np.ndim(value) and _shuffles_of_rows(value) != of_x:
            raise ValueError(
                f"The rows of X and {name} may be in different orders, because they do not come "
                "from the same run of a Dask shuffle, such as merge, set_index or sort_values. "
                "Pass both as columns of one Dask data frame. Or call frame = frame.persist() "
                "after the shuffle, and take both from that frame, as arrays or in memory."
            )


def require_none(**arguments: Any) -> None:
    """Refuse any shuffle in arguments that are going to be computed one by one."""
    for name, value in arguments.items():
        if _shuffles_of_rows(value):
            raise ValueError(
                f"{name} comes from a Dask shuffle, such as merge, set_index or sort_values, which "
                "this score would run once for each argument, in different orders. Call frame = "
                "frame.persist() after the shuffle, and take all arguments from that frame."
            )


def count_by_method(keys: Iterable[Any]) -> Counter[str]:
    """Return how many shuffles of each method are among the tasks of a graph."""
    return Counter(_shuffles(keys).values())


def _shuffles(keys: Iterable[Any]) -> dict[str, str]:
    """Return the name of each shuffle among some tasks, with its method."""
    names = set(map(_step, keys))
    return {name: found[0] for name in names if (found := _INNER_STEP.search(name))}


def _step(key: Any) -> str:
    """Return the name that a task shares with those of the other chunks."""
    return str(key[0] if isinstance(key, tuple) else key)


def _shuffles_of_rows(value: Any) -> set[str]:
    """Return the shuffles that the rows of a collection go through.

    A single result that is handed to every chunk, such as a count or a table to look values up
    in, moves no rows. So the shuffles behind it are left out.
    """
    if not (check.is_lazy(value) and _shuffles(value.__dask_graph__())):
        return set()
    chunks, _ = row_chunks(value, optimise=False)
    pending = [chunk.key for chunk in chunks]
    _, inputs = cull(dict(chunks[0].__dask_graph__()), pending)
    n_tasks, reached = Counter(map(_step, inputs)), set(pending)
    while pending:
        needed = set(inputs[pending.pop()])
        with_rows = {key for key in needed if n_tasks[_step(key)] > 1} or needed
        pending += with_rows - reached
        reached |= with_rows
    return set(_shuffles(reached))
