"""Pass named tuples to kernels by reference.

numba passes a tuple of ten arrays as seventy arguments. Doing so in every call would double the simulator's time.
Kernels can also use the methods of the tuple's class, and its constants that are whole numbers or dtypes.
Nothing changes for Python.
"""

import inspect
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from marl_rail._compile.jit import inline
from marl_rail._compile.linking import HELPERS
from marl_rail._compile.rows import as_rows

Fields = TypeVar("Fields")


class BoundMethod(types.BoundFunction):  # type: ignore[misc]
    """The numba type of a method that is bound to a named tuple.

    `function` is decorated with `inline` or `inner`, and `this` is the type of its first argument.
    """

    def __init__(self, context: Any, function: Callable[..., Any], this: Any) -> None:
        super().__init__(type("Method", (AbstractTemplate,), {"key": function}), this)
        self.unbound = context.resolve_value_type(function)

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return self.unbound.get_call_type(context, (self.this, *arguments), keywords).as_method()

    def get_impl_key(self, signature: Any) -> Any:
        return self.unbound.get_impl_key(signature)


class Reference(types.Type):  # type: ignore[misc]
    """The numba type of a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        """Return a short name for symbols, which is the same in every process."""
        return self.target.instance_class.__name__, (zlib.crc32(self.name.encode()),)


@register_model(Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        if name in reference.target.fields:
            field = reference.target[reference.target.fields.index(name)]
            return Reference(field) if isinstance(field, types.BaseNamedTuple) else as_rows(field)
        member = getattr(reference.target.instance_class, name, None)
        if callable(member):
            return BoundMethod(self.context, member, reference)
        if isinstance(member, np.dtype):
            return types.DType(from_dtype(member))
        return types.int64 if isinstance(member, int) else None


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    if name not in reference.target.fields:
        constant = getattr(reference.target.instance_class, name)
        if isinstance(constant, np.dtype):
            return context.get_dummy_value()  # its type says all
        return context.get_constant(types.int64, int(constant))
    position = reference.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, address, 0, position)
    # A named tuple within is passed by reference too.
    return field if isinstance(reference.target[position], types.BaseNamedTuple) else builder.load(field)


@unbox(Reference)
def _from_python(reference: Reference, value: Any, boxer: Any) -> Any:
    native = boxer.unbox(reference.target, value)
    return NativeValue(cgutils.alloca_once_value(boxer.builder, native.value), native.is_error, native.cleanup)


def passed_by_reference(kind: type[Fields]) -> type[Fields]:
    """Make kernels take this NamedTuple class by its address. Its subclasses' methods are `inline` by default."""
    as_tuple = typeof_impl.dispatch(tuple)
    typeof_impl.register(kind)(lambda value, context: Reference(as_tuple(value, context)))
    kind.__init_subclass__ = classmethod(_inline_methods)  # type: ignore[assignment,method-assign]
    return kind


def _inline_methods(subclass: type) -> None:
    for member in vars(subclass).values():
        if inspect.isfunction(member) and member not in HELPERS:
            inline(member)


def address_of(fields: Fields) -> Fields:
    """Return the address of a NamedTuple that a kernel builds. It is valid until the calling function returns."""
    return fields


@type_callable(address_of)
def _address_type(context: Any) -> Any:
    return lambda fields: Reference(fields)


@lower_builtin(address_of, types.BaseNamedTuple)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return cgutils.alloca_once_value(builder, arguments[0])
