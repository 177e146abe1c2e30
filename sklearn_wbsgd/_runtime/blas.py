"""Holding BLAS to one thread while a fit runs, and giving its threads back afterwards.

A library's limit belongs either to the process or to the thread that set it. A limit of
the process is lifted by the last of several concurrent fits, and a thread's by that thread.
"""

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_cpu_count = functools.cache(cpu_count)


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _nothing() -> ThreadpoolController:
    return _controller().select(user_api="none")


def _threaded() -> dict[Any, int]:
    """Return the libraries that may use several threads here, with how many."""
    counts = {library: library.get_num_threads() or 1 for library in _controller().lib_controllers}
    return {library: count for library, count in counts.items() if count > 1}


def _unseen_threads() -> int:
    """Return the threads of Apple's Accelerate, which threadpoolctl can neither see nor limit."""
    return int(os.environ.get("VECLIB_MAXIMUM_THREADS") or _cpu_count())


def _set(counts: dict[Any, int]) -> None:
    # threadpoolctl 3.8 lets no other thread change a limit until the block that set it ends.
    with _nothing().limit():
        for library, count in counts.items():
            library.set_num_threads(count)


def limit_this_thread() -> None:
    """Limit a thread that lives within `single_threaded`, and so needs nothing restored."""
    _set(dict.fromkeys(_threaded(), 1))


class _Process:
    """The number of blocks in progress, and the counts that the last of them restores."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.owed: dict[Any, int] = {}


_process = _Process()
if hasattr(os, "register_at_fork"):  # a child must not inherit a held lock
    os.register_at_fork(after_in_child=_process.reset)


@contextmanager
def single_threaded() -> Iterator[int]:
    """Hold BLAS to one thread, and provide the number that it had."""
    with _process.lock:
        before = _threaded()
        _set(dict.fromkeys(before, 1))
        _process.users += 1
        count = max(before.values(), default=1)
        if not _controller().lib_controllers and _process.users == 1:
            count = _unseen_threads()
    try:
        yield count
    finally:
        with _process.lock:
            _process.users -= 1
            if not _process.users:
                before, _process.owed = _process.owed | before, {}
            elif before:
                with ThreadPoolExecutor(1) as bystander:
                    unlimited = bystander.submit(_threaded).result()
                for shared in before.keys() - unlimited:
                    _process.owed[shared] = before.pop(shared)
            _set(before)
