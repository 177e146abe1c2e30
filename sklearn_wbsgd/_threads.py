"""Threads for passes over the data.

A fit takes its cores from ``n_jobs`` alone. BLAS is held to one thread meanwhile, and
work is cut into pieces that do not depend on the number of threads, so neither
``n_jobs`` nor the machine's BLAS settings change a result.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Generic, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

#: Stored values below which a piece of work is not worth handing to a thread.
PIECE = 2**19
_LARGEST_PIECE = 2**26  # keeps every kernel call short, so that Ctrl-C is heard
_MOST_PIECES = 8


@dataclass(frozen=True)
class Workers:
    """The threads of one fit. Without a pool, work runs in the caller."""

    count: int = 1
    pool: ThreadPoolExecutor | None = None
    #: Set when the fit is abandoned, as by Ctrl-C, which only the main thread hears.
    cancelled: threading.Event = field(default_factory=threading.Event)

    @property
    def alone(self) -> "Workers":
        """The workers of a task that is itself running in the pool."""
        return Workers(cancelled=self.cancelled)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Return ``function`` of each item, in order."""
        if self.pool is not None and len(items) > 1:
            return list(self.pool.map(function, items))
        results = []
        for item in items:
            if self.cancelled.is_set():
                raise CancelledError
            results.append(function(item))
        return results


SERIAL = Workers()


class Once(Generic[R]):
    """A value that is built by the first thread to ask for it."""

    def __init__(self, build: Callable[[Workers], R]) -> None:
        self._build, self._lock = build, threading.Lock()
        self._built: list[R] = []

    def get(self, workers: Workers) -> R:
        with self._lock:
            if not self._built:
                self._built.append(self._build(workers))
        return self._built[0]


def split(length: int, count: int) -> list[slice]:
    """Cut ``range(length)`` into at most ``count`` near-equal slices, one at least."""
    count = max(1, min(count, length))
    return [slice(*ends) for ends in pairwise(length * k // count for k in range(count + 1))]


def bursts(length: int, work: float) -> list[slice]:
    """Cut ``range(length)``, of ``work`` stored values in all, into short kernel calls."""
    return split(length, 1 + int(work // _LARGEST_PIECE))


def pieces(length: int, work: float) -> list[slice]:
    """Like `bursts`, but into enough pieces to share between threads."""
    count = min(_MOST_PIECES, int(work // (2 * PIECE)) * 2)
    return split(length, max(count, int(work // _LARGEST_PIECE)))


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SingleThreadedBlas:
    """A process-wide limit that the last of several concurrent fits lifts."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()
if hasattr(os, "register_at_fork"):  # a child must not inherit a held lock
    os.register_at_fork(after_in_child=single_threaded_blas.reset)


@contextmanager
def start_workers(n_jobs: int | None) -> Iterator[Workers]:
    """Provide as many threads as joblib would for ``n_jobs``.

    The pool is kept for the whole fit because a ``joblib.Parallel`` call waits 10 ms
    or more for its results, which is longer than most passes take.
    """
    count = effective_n_jobs(n_jobs)
    with single_threaded_blas:
        if count == 1:
            yield SERIAL
            return
        pool = ThreadPoolExecutor(count)
        workers = Workers(count, pool)
        try:
            yield workers
        finally:
            workers.cancelled.set()
            pool.shutdown(cancel_futures=True)
