"""Kernels can call the methods of named tuples. The tuple's class chooses the method when the kernel is compiled."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.typing.templates import AbstractTemplate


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
