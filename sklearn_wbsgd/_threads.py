"""Threads for passes over the data.

A fit takes its cores from ``n_jobs`` alone. BLAS is held to one thread meanwhile, and
work is cut into pieces that do not depend on the number of threads, so neither
``n_jobs`` nor the machine's BLAS settings change a result.
"""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Generic, TypeVar

from joblib import effective_n_jobs, parallel_config
from sklearn import get_config, set_config

from . import _blas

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
            # Context variables hold such settings as Dask's current client.
            run = self.pool.submit
            tasks = [run(contextvars.copy_context().run, function, item) for item in items]
            return [task.result() for task in tasks]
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


def thread_count(n_jobs: int | None) -> int:
    """Return what ``n_jobs`` means on this machine, whichever backend joblib is set to."""
    with parallel_config(backend="threading"):
        return int(effective_n_jobs(n_jobs))


def _start_thread(config: dict[str, Any]) -> None:
    set_config(**config)
    _blas.limit_this_thread()


@contextmanager
def start_workers(n_jobs: int | None) -> Iterator[Workers]:
    """Provide as many threads as joblib would for ``n_jobs``.

    The pool is kept for the whole fit because a ``joblib.Parallel`` call waits 10 ms
    or more for its results, which is longer than most passes take.
    """
    count = thread_count(n_jobs)
    with _blas.single_threaded():
        if count == 1:
            yield SERIAL
            return
        pool = ThreadPoolExecutor(count, initializer=_start_thread, initargs=(get_config(),))
        workers = Workers(count, pool)
        try:
            yield workers
        finally:
            workers.cancelled.set()
            pool.shutdown(cancel_futures=True)
