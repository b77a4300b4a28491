"""Arrays without wraparound indexing. Allowing for negative indices takes a sixth of the simulator's time.

Under NUMBA_BOUNDSCHECK=1, a negative index raises an IndexError, as one past the end does.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model
from numba.np.arrayobj import load_item, store_item


class NoWraparoundArray(types.Array):  # type: ignore[misc]
    """The numba type of a contiguous array that takes no negative index."""

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype, 1, "C", name=f"rows({dtype})")


register_model(NoWraparoundArray)(models.ArrayModel)


def as_rows(kind: Any) -> Any:
    """Return `NoWraparoundArray` in place of the type of a plain one-dimensional array, and any other type as it is."""
    plain = isinstance(kind, types.Array) and kind == types.Array(kind.dtype, 1, "C")
    return NoWraparoundArray(kind.dtype) if plain else kind


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    rows = context.make_array(kind)(context, builder, arguments[0])
    return cgutils.get_item_pointer(context, builder, kind, rows, [index], boundscheck=context.enable_boundscheck)


@lower_builtin(operator.getitem, NoWraparoundArray, types.Integer)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return load_item(context, builder, signature.args[0], _address(context, builder, signature, arguments))


@lower_builtin(operator.setitem, NoWraparoundArray, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
    store_item(context, builder, signature.args[0], value, _address(context, builder, signature, arguments))
