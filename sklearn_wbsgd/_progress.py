"""Letting users watch a fit: the ``verbose`` display, and scikit-learn's callbacks."""

import functools
import math
import shutil
import sys
import time
from collections.abc import Callable
from typing import Any, Self

from ._outcome import Stage

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # scikit-learn before 1.9

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in for the mixin, so that estimators simply lack ``set_callbacks``."""

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "Callbacks", "Display", "with_callbacks"]

_BAR = 20


class Display:
    """A bar that is redrawn in a terminal or notebook, or a line a round anywhere else."""

    def __init__(self, verbose: int, name: str, tol: float, max_iter: int) -> None:
        self._name, self._tol, self._max_iter = name, tol, max_iter
        self._stream = sys.stdout if verbose else None
        notebook = type(self._stream).__module__.startswith("ipykernel")
        self._live = notebook or getattr(self._stream, "isatty", bool)()
        self._width = 200 if notebook or not self._live else shutil.get_terminal_size().columns - 1
        self._start, self._drawn, self._share = time.perf_counter(), 0, 0.0

    def __enter__(self) -> Self:
        if self._live:
            self._draw("planning batches")
        return self

    def __exit__(self, *exception: object) -> None:
        if self._drawn:
            print(file=self._stream, flush=True)

    def show(self, stage: Stage) -> None:
        """Report a round. The bar fills by the digits of ``tol`` that the gap has reached."""
        if self._stream is None:
            return
        seconds = time.perf_counter() - self._start
        passes, objective, bound, gap = stage
        kind = "estimate, " * (gap < bound)
        state = f"gap {gap:.1e} ({kind}tol {self._tol:g}), pass {passes:.1f}, {seconds:.1f} s"
        if not self._live:
            print(
                f"{self._name}: {state}, objective {objective:.8g}", file=self._stream, flush=True
            )
            return
        digits = float(gap <= self._tol)
        if 0 < self._tol < gap < 1:
            digits = math.log(gap) / math.log(self._tol)
        self._share = min(1.0, max(self._share, digits, passes / self._max_iter))
        self._draw(state)

    def _draw(self, state: str) -> None:
        bar = ("#" * int(_BAR * self._share)).ljust(_BAR, ".")
        text = f"[{bar}] {self._share:4.0%} {state}"[: self._width]
        print("\r" + text.ljust(self._drawn), end="", file=self._stream, flush=True)
        self._drawn = len(text)


class Callbacks:
    """Reports a fit, and each of its rounds, to the callbacks of an estimator."""

    def __init__(self, estimator: Any, data: Callable[[], tuple[Any, Any, Any]]) -> None:
        """``data`` gives X, y and the sample weights. It is called only if a callback asks."""
        data = functools.cache(data)
        self._shared = {
            "estimator": estimator,
            "X": lambda: data()[0],
            "y": lambda: data()[1],
            "metadata": lambda: {} if data()[2] is None else {"sample_weight": data()[2]},
        }
        self._fit: Any = None
        self._round: Any = None
        if isinstance(estimator, CallbackSupportMixin) and hasattr(estimator, "set_callbacks"):
            self._fit = estimator._init_callback_context(max_subtasks=None)
            self._fit.call_on_fit_task_begin(**self._shared)

    def begin_round(self) -> None:
        if self._fit is not None:
            self._round = self._fit.subcontext(task_name="round")
            self._round.call_on_fit_task_begin(**self._shared)

    def end_round(self, attributes: Callable[[], dict[str, Any]]) -> bool:
        """Offer the model so far, and return whether a callback asks to stop."""
        return self._round is not None and bool(
            self._round.call_on_fit_task_end(**self._shared, reconstruction_attributes=attributes)
        )

    def end_fit(self) -> None:
        if self._fit is not None:
            self._fit.call_on_fit_task_end(**self._shared, reconstruction_attributes={})
