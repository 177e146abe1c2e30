"""Which chunks are run by one task, and which are stacked into one.

An exchange costs the scheduler some time for each task, and moves a result for each. So the chunks
of a worker form *groups*, about one for each of its threads. Small sparse chunks are also stacked,
or each would spend most of its time on vectors as long as a row. A group must be in memory all
at once, so it is kept small enough for Dask to spill the others to disk.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count

from .chunks import Delayed

#: Sparse chunks on one worker are stacked until they hold this many values for each column.
_STACKED_ENTRIES = 64

#: A group takes at most this share of its thread's memory, at so many bytes for each stored value.
_MEMORY_SHARE, _VALUE_BYTES = 1 / 16, 12


class Group(NamedTuple):
    #: The address of its worker, if there is a cluster.
    worker: str | None
    #: The numbers of the chunks in each stack.
    stacks: list[list[int]]


def groups(X: Any, kept: Sequence[Delayed], sizes: Sequence[int], is_sparse: bool) -> list[Group]:
    """Arrange the chunks that are kept of X. ``sizes`` says how many values each one stores."""
    owners, threads = _whereabouts(kept)
    most = _MEMORY_SHARE * _memory_of_a_thread(kept) / _VALUE_BYTES
    least = min(_STACKED_ENTRIES * X.shape[1], most) * is_sparse
    weights = np.maximum(sizes, 1.0)
    if weights.mean() < least and len(kept) > len(threads) and not _futures(X):
        # Stacks change the rounding, so they must not depend on where Dask chanced to compute X.
        parts = list(zip(cycle(threads), _cut(np.arange(len(kept)), weights, len(threads))))
    else:
        held, parts = defaultdict(list), []
        for number, owner in enumerate(owners):
            held[owner].append(number)
        for owner, numbers in held.items():
            count = round(len(threads) * weights[numbers].sum() / weights.sum())
            parts += [(owner, part) for part in _cut(np.array(numbers), weights, count)]
    parts = [
        (worker, run)
        for worker, part in parts
        for run in _cut(part, weights, np.ceil(weights[part].sum() / most))
    ]
    if weights.mean() >= least:
        return [Group(worker, part[:, None].tolist()) for worker, part in parts]
    return [
        Group(worker, [run.tolist() for run in _cut(part, weights, weights[part].sum() // least)])
        for worker, part in parts
    ]


def _cut(numbers: Any, weights: Any, count: float) -> list[Any]:
    """Cut some chunks into at most ``count`` runs of about equal weight, one at least."""
    own = weights[numbers]
    places = (max(count, 1) * (own.cumsum() - own / 2) / own.sum()).astype(int)
    return [numbers[places == place] for place in np.unique(places)]


def _futures(collections: Any) -> list[Any]:
    """Return the data on a cluster that some collections are made from."""
    try:
        from distributed import futures_of
    except ImportError:
        return []
    return list(futures_of(collections))


def _memory_of_a_thread(kept: Sequence[Delayed]) -> float:
    """Return the least bytes that any worker has for each of its threads."""
    if not (futures := _futures(list(kept))):
        return np.inf
    workers = futures[0].client.scheduler_info()["workers"].values()
    return min(
        ((each["memory_limit"] or np.inf) / each["nthreads"] for each in workers), default=np.inf
    )


def _whereabouts(kept: Sequence[Delayed]) -> tuple[list[str | None], list[str | None]]:
    """Return the worker of each chunk, and of each thread."""
    if not (futures := _futures(list(kept))):
        return [None] * len(kept), [None] * cpu_count()
    client = futures[0].client
    holders, counts = client.who_has(futures), sorted(client.nthreads().items())
    threads = [worker for worker, count in counts for _ in range(count)]
    return [min(holders.get(chunk.key, ()), default=None) for chunk in kept], threads or [None]
