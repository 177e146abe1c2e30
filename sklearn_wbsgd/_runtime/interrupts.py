"""Making Ctrl-C wait while Numba compiles a kernel or loads it from the cache.

LLVM calls back into Python as it works. A ``KeyboardInterrupt`` raised there is lost, so that
the fit carries on, or it leaves LLVM with half an object and crashes the process.
"""

import signal
import threading
from traceback import walk_stack
from types import FrameType
from typing import Any

from numba.core import event


class _Hold(event.Listener):
    """Keeps one Ctrl-C until the main thread leaves the compiler. A second one does not wait."""

    def __init__(self, module: str) -> None:
        self._module, self._depth, self._is_pending = module, 0, False
        self._handler: Any = None

    def on_start(self, _: event.Event) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if not self._depth:
            is_ours = any(
                each.f_globals.get("__name__") == self._module for each, _ in walk_stack(None)
            )
            self._handler = signal.getsignal(signal.SIGINT)
            if not (is_ours and callable(self._handler)):
                return
            try:
                signal.signal(signal.SIGINT, self._hear)
            except ValueError:  # an embedded Python, whose main thread is not the one with signals
                return
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        if self._depth and threading.current_thread() is threading.main_thread():
            self._depth -= 1
            if not self._depth:
                self._release()

    def _hear(self, number: int, frame: FrameType | None) -> None:
        if self._is_pending:
            self._release()
        else:
            self._is_pending = True

    def _release(self) -> None:
        signal.signal(signal.SIGINT, self._handler)
        was_pending, self._is_pending, self._depth = self._is_pending, False, 0
        if was_pending:
            signal.raise_signal(signal.SIGINT)


def hold_while_compiling_for(module: str) -> None:
    """Delay Ctrl-C in every compilation that code in this module starts, and in no other."""
    event.register("numba:compiler_lock", _Hold(module))
