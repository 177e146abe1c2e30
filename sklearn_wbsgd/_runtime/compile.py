"""How the package's loops are compiled, and how a bad cache is survived."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from traceback import walk_tb
from typing import Any, ParamSpec, TypeVar, cast

from numba import config, njit, types
from numba.core import event
from numba.extending import intrinsic, register_jitable

from .interrupts import hold_while_compiling_for

P = ParamSpec("P")
R = TypeVar("R")

# Loss bounds can be infinite, so fast-math may reorder sums and fuse products only.
OPTIONS: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
#: Under NUMBA_DISABLE_JIT=1, kernels run as Python, for debuggers and coverage.
INTERPRETED = bool(config.DISABLE_JIT)  # type: ignore[attr-defined]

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


def device(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a helper that only kernels call."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop that Python calls. It releases the GIL and is cached on disk.

    The cache is a convenience: where it cannot be written or read, the kernel is
    compiled in memory.
    """
    return _compiled(function, OPTIONS)


def strict_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a `kernel` whose arithmetic is done exactly as it is written."""
    return _compiled(function, OPTIONS | {"fastmath": False})


def _compiled(function: Callable[P, R], options: dict[str, Any]) -> Callable[P, R]:
    if INTERPRETED:
        return function
    function.__qualname__ += f"_{_fingerprint()}"  # the name of its files in the cache
    build = functools.partial(njit, nogil=True, **options)
    uncached: Any = build()(function)
    try:
        active: Any = build(cache=True)(function)
    except RuntimeError:  # no writable cache directory
        active = uncached

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal active
        try:
            return cast("R", active(*args, **kwargs))
        except Exception as error:  # a damaged cache file can raise anything
            if not any(
                "caching" in Path(frame.f_code.co_filename).name
                for frame, _ in walk_tb(error.__traceback__)
            ):
                raise
        active = uncached
        with contextlib.suppress(Exception):
            build(cache=True)(function).recompile()  # empties the damaged index
        return cast("R", uncached(*args, **kwargs))

    return call


class _Watch(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell = tell

    def on_start(self, start: event.Event) -> None:
        if start.data["dispatcher"].py_func.__qualname__.endswith(_fingerprint()):
            self._tell()

    def on_end(self, _: event.Event) -> None:
        pass


def watching_compiler(tell: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """Within this block, call a function whenever a kernel is not in the cache."""
    return event.install_listener("numba:compile", _Watch(tell))


def _borrow(_: Any, given: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def without_owner(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                model = context.data_model_manager[kind]
                nobody = model.get(builder, value, "meminfo").type(None)
                return model.set(builder, value, nobody, "meminfo")
            parts: Any = kind if isinstance(kind, types.BaseTuple) else ()
            for k, part in enumerate(parts):
                item = without_owner(part, builder.extract_value(value, k))
                value = builder.insert_value(value, item, k)
            return value

        return without_owner(given, args[0])

    return given(given), generate


#: Return a kernel's arguments, which may be nested tuples, with arrays whose references are not
#: counted. Counting is half of a step on short rows. Only arguments are sure to stay alive.
borrowed: Callable[[R], R] = (
    (lambda given: given) if INTERPRETED else cast("Any", intrinsic(_borrow))
)
