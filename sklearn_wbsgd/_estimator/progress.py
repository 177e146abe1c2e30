"""The ``verbose`` display of a fit, a path or a search."""

import math
import shutil
import sys
import threading
import time
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any, Self

from .._runtime.compile import watching_compiler
from .outcome import Stage

#: The length of a bar, and how many lines stand in for that of a `Tally`.
_BAR, _LINES = 20, 10


class _Bar:
    """A bar that is redrawn in a terminal or notebook. Anywhere else, lines take its place."""

    def __init__(self, verbose: int, name: str) -> None:
        self._name, self._stream = name, sys.stdout if verbose else None
        notebook = type(self._stream).__module__.startswith("ipykernel")
        self._live = notebook or getattr(self._stream, "isatty", bool)()
        self._width = 200 if notebook or not self._live else shutil.get_terminal_size().columns - 1
        self._start, self._drawn, self._share = time.perf_counter(), 0, 0.0
        self._watch, self._has_compiled = ExitStack(), False

    def __enter__(self) -> Self:
        if self._live:
            self._draw("checking the data")
        if self._stream is not None:
            self._watch.enter_context(watching_compiler(self._show_compiling))
        return self

    def __exit__(self, *exception: object) -> None:
        self._watch.close()
        if self._drawn:
            print(file=self._stream, flush=True)

    def _show_compiling(self) -> None:
        state = "compiling loops for this kind of fit, which is needed only once"
        if self._live:
            self._draw(f"{state}, {self._elapsed}")
        elif not self._has_compiled:
            self._print(state)
        self._has_compiled = True

    @property
    def _elapsed(self) -> str:
        return f"{time.perf_counter() - self._start:.1f} s"

    def _print(self, state: str) -> None:
        print(f"{self._name}: {state}", file=self._stream, flush=True)

    def _draw(self, state: str) -> None:
        bar = ("#" * int(_BAR * self._share)).ljust(_BAR, ".")
        text = f"[{bar}] {self._share:4.0%} {state}"[: self._width]
        print("\r" + text.ljust(self._drawn), end="", file=self._stream, flush=True)
        self._drawn = len(text)


class Display(_Bar):
    """Shows the rounds of one fit."""

    def __init__(self, verbose: int, name: str, tol: float, max_iter: int) -> None:
        super().__init__(verbose, name)
        self._tol, self._max_iter = tol, max_iter

    def show(self, stage: Stage) -> None:
        """Report a round. The bar fills by the digits of ``tol`` that the gap has reached."""
        if self._stream is None:
            return
        passes, objective, bound, gap = stage
        kind = "estimate, " * (gap < bound)
        state = f"gap {gap:.1e} ({kind}tol {self._tol:g}), pass {passes:.1f}, {self._elapsed}"
        if not self._live:
            self._print(f"{state}, objective {objective:.8g}")
            return
        digits = float(gap <= self._tol)
        if 0 < self._tol < gap < 1:
            digits = math.log(gap) / math.log(self._tol)
        self._share = min(1.0, max(self._share, digits, passes / self._max_iter))
        self._draw(state)


class Tally(_Bar):
    """Counts the fits of all threads, and stops those that outlive its block, as after Ctrl-C."""

    def __init__(self, verbose: int = 0, name: str = "") -> None:
        super().__init__(verbose, name)
        self.total, self._done, self._has_ended, self._lock = 1, 0, False, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process counts in silence."""
        return Tally, ()

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._has_ended = True
            super().__exit__()

    def heed(self) -> None:
        if self._has_ended:
            raise CancelledError

    def count(self, more: int = 1, least: int = 0) -> None:
        """Record that so many ``more`` fits are done, and at ``least`` so many in all."""
        with self._lock:
            self.heed()
            before, self._done = self._share, max(self._done + more, least)
            self._share = min(self._done / self.total, 1.0)
            state = f"{self._done} of {self.total} fits, {self._elapsed}"
            if self._live:
                self._draw(state)
            elif self._stream is not None and int(_LINES * self._share) > int(_LINES * before):
                self._print(state)
