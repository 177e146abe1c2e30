"""Threads for passes over the data.

A fit holds BLAS to one thread and runs its own. Work is cut into pieces that do not depend
on the number of threads, so neither ``n_jobs`` nor the machine's settings change a result.
"""

import contextvars
import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn import get_config, set_config

from .._types import Floats
from . import blas

#: The least cost that is worth handing to a thread.
LEAST_PIECE = 2**18
#: Threads share at most so many pieces.
_MOST_PIECES = 8
#: Work gets more than two pieces only if each costs this many times the sum that it adds.
_PIECE_MARGIN = 100
#: Nor does it get more than two if their sums would hold more than so many numbers.
_MOST_SUMMED = 2**24
#: No compiled call should cost more than this, so that Ctrl-C is heard.
LONGEST_CALL = 2**26
#: Work of this cost goes through joblib even if the user has set no workers.
_WORTH_JOBLIB = 2**27

T = TypeVar("T")
R = TypeVar("R")
#: A waiting thread looks this often, in seconds, whether its fit has been abandoned.
_LONGEST_WAIT = 0.1


class _Team:
    """The threads of one fit. A fit too small to need them never starts any."""

    def __init__(self, n_jobs: int | None, blas_threads: int) -> None:
        self._n_jobs, self._blas_threads = n_jobs, blas_threads
        #: Set when the fit is abandoned, as by Ctrl-C, which only the main thread hears.
        self.cancelled = False
        self.has_called_joblib = False

    @property
    def is_chosen(self) -> bool:
        """Whether the user has set ``n_jobs`` or a backend, other than for a search around us."""
        backend, n_jobs = get_active_backend()
        is_configured = n_jobs is not None or backend is get_active_backend()[0]  # a default is new
        return self._n_jobs is not None or (is_configured and not backend.nesting_level)

    @cached_property
    def count(self) -> int:
        with parallel_config(backend="threading"):  # another backend may span other machines
            count = int(effective_n_jobs(self._n_jobs))
        return self._blas_threads if self._n_jobs is None and count == 1 else count

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        """It has spare threads, which stand in for those that wait for a `Memo`."""
        return ThreadPoolExecutor(2 * (self.count - 1), "wbsgd", _start_thread, (get_config(),))


def _start_thread(config: dict[str, Any]) -> None:
    set_config(**config)
    np.seterr(all="ignore")
    blas.limit_this_thread()


_NOBODY = _Team(1, 1)
#: The team of the fit in progress, and whether this code already runs as one of its tasks.
_current = contextvars.ContextVar("team", default=(_NOBODY, True))


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Give `parallel_map` ``n_jobs`` threads, or for None as many as BLAS may use."""
    with blas.single_threaded() as blas_threads, np.errstate(all="ignore"):
        team = _Team(n_jobs, blas_threads)
        token = _current.set((team, False))
        try:
            yield
        finally:
            _current.reset(token)
            team.cancelled = True
            if "pool" in vars(team):
                team.pool.shutdown(cancel_futures=True)


def thread_count() -> int:
    """Return how many threads `parallel_map` would use here."""
    team, busy = _current.get()
    return 1 if busy else team.count


def claim_joblib(cost: float) -> bool:
    """Return whether work of this cost should go to joblib, which a fit calls once at most.

    A call sleeps for 10 ms or more. So small work goes there only if the user has chosen workers.
    """
    team = _current.get()[0]
    if team.has_called_joblib or not (cost >= _WORTH_JOBLIB or team.is_chosen):
        return False
    team.has_called_joblib = True
    return True


def heed() -> None:
    """Stop here if the fit has been abandoned."""
    if _current.get()[0].cancelled:
        raise CancelledError


def serial_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``function`` of each item in turn, unless the fit is abandoned meanwhile."""
    results = []
    for item in items:
        heed()
        results.append(function(item))
    return results


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``function`` of each item, in order. The caller is one of the threads.

    The pool lasts for the whole fit because a ``joblib.Parallel`` call waits 10 ms or more
    for its results, which is longer than most passes take.
    """
    if len(items) < 2 or (count := thread_count()) == 1:
        return serial_map(function, items)
    team, waiting = _current.get()[0], deque(enumerate(items))
    results: list[Any] = [None] * len(items)

    def work() -> None:
        _current.set((team, True))
        for _ in items:
            try:  # unlike the next of an iterator, this is safe without the interpreter's lock
                place, item = waiting.popleft()
            except IndexError:
                return
            heed()
            results[place] = function(item)

    # Context variables hold such settings as Dask's current client.
    contexts = [contextvars.copy_context() for _ in range(min(count, len(items)))]
    helpers = [team.pool.submit(context.run, work) for context in contexts[1:]]
    contexts[0].run(work)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def repeat_in_parts(
    work: Callable[[int], None], n_parts: int, end: Callable[[], None], times: int
) -> None:
    """Do the ``work`` of every part and then ``end``, so many ``times``.

    The thread that finishes last goes straight on, which saves half of the waiting that a call of
    `parallel_map` for each time would. A part waits only for earlier ones, which are under way.
    """
    team, progress, n_done = _current.get()[0], threading.Condition(), 0

    def task(number: int) -> None:
        nonlocal n_done
        with progress:
            while n_done < number - number % n_parts:
                if not progress.wait(_LONGEST_WAIT) and team.cancelled:
                    raise CancelledError
        try:
            work(number % n_parts)
        finally:
            with progress:
                n_done += 1
                if n_done % n_parts == 0:
                    end()
                    progress.notify_all()

    parallel_map(task, range(times * n_parts))


class Memo:
    """Values that are each built once, by the first thread to ask.

    The other threads of a fit soon wait for the same value, so building it may take all cores.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def get(self, key: Hashable, build: Callable[[], R]) -> R:
        if key not in self._values:
            with self._lock:
                if key not in self._values:
                    token = _current.set((_current.get()[0], False))
                    try:
                        self._values[key] = build()
                    finally:
                        _current.reset(token)
        return self._values[key]

    def peek(self, key: Hashable) -> Any:
        """Return a value if it has been built, and otherwise None."""
        return self._values.get(key)


def split(length: int, count: int) -> list[slice]:
    """Cut ``range(length)`` into at most ``count`` near-equal slices, one at least."""
    if count <= 1 or length <= 1:
        return [slice(0, length)]
    count = min(count, length)
    return [slice(*ends) for ends in pairwise(length * k // count for k in range(count + 1))]


def bursts(length: int, cost: float) -> list[slice]:
    """Cut ``range(length)``, of this cost in all, into calls short enough to hear Ctrl-C."""
    return split(length, 1 + int(cost // LONGEST_CALL))


def _shares(cost: float, overhead: float) -> int:
    """Return how many pieces threads should share, if each adds an ``overhead``."""
    pairs = int(cost // (2 * LEAST_PIECE + 2 * overhead))
    if pairs > 1:
        pairs = max(1, int(cost // (2 * LEAST_PIECE + _PIECE_MARGIN * overhead)))
    return min(_MOST_PIECES, 2 * pairs)


def pieces(length: int, cost: float, overhead: float = 0.0) -> list[slice]:
    """Like `bursts`, but into enough pieces to share, each of which adds an ``overhead``."""
    return split(length, max(_shares(cost, overhead), int(cost // LONGEST_CALL)))


def add_up(parts: list[Floats]) -> Floats:
    """Return the sum of some arrays, in the memory of the first."""
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


def added(one: Any, other: Any) -> Any:
    """Return the sum of two results. Tuples add entry by entry, and lists are joined."""
    return tuple(map(added, one, other)) if isinstance(one, tuple) else one + other


def _most_sums(size: int) -> int:
    """Return how many pieces may each have a sum of so many numbers."""
    return max(2, 2 * (_MOST_SUMMED // (2 * size + 1)))


def parallel_sum(function: Callable[[T], R], items: Sequence[T], size: int) -> R:
    """Return ``function`` of all items, `added` in a fixed order. A result has ``size`` numbers."""

    def run(piece: slice) -> R:
        total = function(items[piece.start])
        for item in items[piece.start + 1 : piece.stop]:
            heed()
            total = added(total, function(item))
        return total

    return reduce(added, parallel_map(run, split(len(items), min(_MOST_PIECES, _most_sums(size)))))


def summed(
    add: Callable[[slice, Floats], None], length: int, cost: float, shape: tuple[int, ...]
) -> Floats:
    """Return the array to which ``add(part, out)`` has added every part of ``range(length)``.

    The parts are `bursts`. However many they are, only a few have an array of their own.
    """
    size = math.prod(shape)
    count = min(_shares(cost, size), _most_sums(size))

    def run(piece: slice) -> Floats:
        out, own = np.zeros(shape), piece.stop - piece.start
        for part in bursts(own, cost * own / max(length, 1)):
            heed()
            add(slice(piece.start + part.start, piece.start + part.stop), out)
        return out

    return add_up(parallel_map(run, split(length, count)))
