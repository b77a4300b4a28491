"""Two instructions of the processor that numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def prefetch(typing: Any, rows: Any, row: Any, word: Any) -> Any:
    """Only a hint, so it may point outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, pointer = ir.IntType(32), ir.IntType(64).as_pointer()
        start = builder.gep(context.make_array(rows)(context, builder, arguments[0]).data, [arguments[1]])
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch.p0", fnty=ir.FunctionType(ir.VoidType(), [pointer, *[number] * 3])
        )
        for_writing, keep_near, data = number(1), number(3), number(1)
        builder.call(hint, [builder.gep(builder.bitcast(start, pointer), [arguments[2]]), for_writing, keep_near, data])
        return context.get_dummy_value()

    return types.none(rows, types.int64, types.int64), emit


@intrinsic
def read_afresh(typing: Any, counter: Any) -> Any:
    """A read that the compiler may not move out of a loop."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(context.make_array(counter)(context, builder, arguments[0]).data, "monotonic", 8)

    return types.int64(counter), emit
