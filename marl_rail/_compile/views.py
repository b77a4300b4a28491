"""Kernels view stretches of words unchecked. With numba's slices, opening a state would take as long as a move."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, type_callable

Array = np.ndarray[Any, Any]
WORD = np.dtype(np.int64)


def view(memory: Array, start: int, stop: int, dtype: np.dtype[Any]) -> Array:
    """Return the words from `start` to `stop` as rows of `dtype`. In a kernel, they must lie in order in `memory`."""
    return memory[start:stop].view(dtype)


@type_callable(view)
def _view_type(context: Any) -> Any:
    return lambda memory, start, stop, dtype: types.Array(dtype.dtype, 1, "C") if memory.layout == "C" else None


@lower_builtin(view, types.Array, types.int64, types.int64, types.DType)
def _make_view(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    memory, start, stop, _ = arguments
    words = context.make_array(signature.args[0])(context, builder, memory)
    rows = context.make_array(signature.return_type)(context, builder)
    size = context.get_abi_sizeof(context.get_data_type(signature.return_type.dtype))
    context.populate_array(
        rows,
        data=builder.bitcast(builder.gep(words.data, [start]), rows.data.type),
        shape=[builder.udiv(builder.sub(stop, start), start.type(size // WORD.itemsize))],
        strides=[start.type(size)],
        itemsize=start.type(size),
        meminfo=None,
    )
    return rows._getvalue()


def words_in(row: np.dtype[Any]) -> int:
    """Return how many words a row of this dtype takes. In a kernel that is a constant."""
    return row.itemsize // WORD.itemsize


@type_callable(words_in)
def _words_type(context: Any) -> Any:
    return lambda row: types.int64


@lower_builtin(words_in, types.DType)
def _constant_words(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.int64, signature.args[0].dtype.size // WORD.itemsize)
