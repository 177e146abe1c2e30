"""How Numba compiles the package's loops, and how a bad cache is survived."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from traceback import walk_tb
from typing import Any

from numba import njit, types
from numba.core import event
from numba.extending import overload, overload_method

from .interrupts import hold_while_compiling_for

# Loss bounds can be infinite, so fast-math may reorder sums and fuse products only.
_OPTIONS: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


class _Watch(event.Listener):
    """Tells of each compilation of a kernel."""

    def __init__(self) -> None:
        self.tellers: dict[Callable[..., Any], Callable[[], None]] = {}

    def on_start(self, start: event.Event) -> None:
        if tell := self.tellers.get(start.data["dispatcher"].py_func):
            tell()

    def on_end(self, _: event.Event) -> None:
        pass


_watch = _Watch()
event.register("numba:compile", _watch)
hold_while_compiling_for(__name__)


@functools.cache
def _fingerprint() -> str:
    """Return a digest of every module that takes part in compiled code.

    Numba's cache watches only the file that defines a kernel, not those of what it calls.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if b".compile import" in (source := path.read_bytes()):
            digest.update(source)
    return digest.hexdigest()[:12]


def register(called: Callable[..., Any] | str, choose: Callable[..., Any]) -> None:
    """Let kernels call a function, or a method of named tuples."""
    options: Any = {"jit_options": _OPTIONS | {"forceinline": True}, "strict": False}
    if isinstance(called, str):
        overload_method(types.BaseNamedTuple, called, **options)(choose)
    else:
        overload(called, **options)(choose)


def compiled(
    function: Callable[..., Any], is_strict: bool, tell: Callable[[], None]
) -> Callable[..., Any]:
    """Return a kernel. Where its cache cannot be written or read, it is compiled in memory."""
    function.__qualname__ += f"_{_fingerprint()}"  # the name of its files in the cache
    _watch.tellers[function] = tell
    options = _OPTIONS | ({"fastmath": False} if is_strict else {})
    build = functools.partial(njit, nogil=True, **options)
    uncached: Any = build()(function)
    try:
        active: Any = build(cache=True)(function)
    except RuntimeError:  # no writable cache directory
        active = uncached

    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal active
        try:
            return active(*args, **kwargs)
        except Exception as error:  # a damaged cache file can raise anything
            if not any(
                "caching" in Path(frame.f_code.co_filename).name
                for frame, _ in walk_tb(error.__traceback__)
            ):
                raise
        active = uncached
        with contextlib.suppress(Exception):
            build(cache=True)(function).recompile()  # empties the damaged index
        return uncached(*args, **kwargs)

    return call
