"""Marking the loops that Numba compiles. It is imported only when the first of them is called."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class _Overload(NamedTuple):
    #: A function that kernels call, or the name of a method of a named tuple.
    called: Callable[..., Any] | str
    #: Returns the code for it, given the Numba types of its arguments.
    choose: Callable[..., Any]


#: What Numba has not yet been told of.
_overloads: list[_Overload] = []
_lock = threading.Lock()
_watchers: list[Callable[[], None]] = []


def overloaded(choose: Callable[..., Any]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Let kernels call a function. Its code is what ``choose`` returns for its arguments' types."""

    def register(function: Callable[P, R]) -> Callable[P, R]:
        _overloads.append(_Overload(function, choose))
        return function

    return register


def device(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call a function as it is written."""
    return overloaded(lambda *_: function)(function)


def device_methods(base: type, *names: str) -> None:
    """Let kernels call some methods of the named tuples that are subclasses of ``base``."""

    def chooser(name: str) -> Callable[..., Any]:
        @functools.wraps(getattr(base, name))  # Numba reads the signature
        def choose(kind: Any, *_: Any) -> Any:
            own = kind.instance_class
            return getattr(own, name) if issubclass(own, base) else None

        return choose

    _overloads.extend(_Overload(name, chooser(name)) for name in names)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop that Python calls. It releases the GIL and is cached on disk."""
    return _on_demand(function, is_strict=False)


def strict_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a `kernel` whose arithmetic is done exactly as it is written."""
    return _on_demand(function, is_strict=True)


def _on_demand(function: Callable[P, R], is_strict: bool) -> Callable[P, R]:
    built: list[Callable[P, R]] = []

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not built:
            with _lock:
                from . import compiler

                while _overloads:
                    compiler.register(*_overloads.pop())
                built[:] = built or [compiler.compiled(function, is_strict, _tell_watchers)]
        return built[0](*args, **kwargs)

    return call


def _tell_watchers() -> None:
    for tell in tuple(_watchers):
        tell()


@contextmanager
def watching_compiler(tell: Callable[[], None]) -> Iterator[None]:
    """Within this block, call a function whenever a kernel is not in the cache."""
    _watchers.append(tell)
    try:
        yield
    finally:
        _watchers.remove(tell)
