"""Two hints that make kernels quicker and change no result. In plain Python they do nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import NDArray

from .compile import overloaded

T = TypeVar("T")


def _compiled_touch(*_: Any) -> Callable[..., None]:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        pointer, int32 = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        address = builder.bitcast(builder.gep(data, [args[1]]), pointer)
        builder.call(hint, [address, int32(0), int32(2), int32(1)])  # read, keep, data

    fetch: Any = intrinsic(lambda _, array, offset: (types.void(array, types.int64), generate))
    return lambda array, offset: fetch(array, offset)


@overloaded(_compiled_touch)
def touch(array: NDArray[Any], offset: Any) -> None:
    """Ask the processor to fetch the element ``offset`` places into ``array``."""


def _compiled_borrowed(*_: Any) -> Callable[..., Any]:
    from numba import types
    from numba.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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

        return without_owner(signature.args[0], args[0])

    borrow: Any = intrinsic(lambda _, given: (given(given), generate))
    return lambda given: borrow(given)


@overloaded(_compiled_borrowed)
def borrowed(given: T) -> T:
    """Return a kernel's arguments, which may be nested tuples, with uncounted references.

    Counting is half of a step on short rows. Only arguments are sure to stay alive.
    """
    return given
