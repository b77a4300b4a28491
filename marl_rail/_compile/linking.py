"""Functions that only kernels call are compiled with half the work that `register_jitable` would take.

That compiles a function again for each kind of caller, and optimises it and makes machine code at every depth of calls.
Here each is compiled once, and only the kernel at the top is optimised. This leans on numba's internals, which is why
pyproject.toml bounds its version.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AbstractTemplate, infer_global

HELPERS: set[Callable[..., Any]] = set()  # all functions that `register_helper` has been given


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        defined = [function for function in self._final_module.functions if not function.is_declaration]
        for function in defined:
            if function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()  # what callers link
        for function in defined:
            function.linkage = "available_externally"  # LLVM emits no code for these


class _HelperCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _ForLinking(target.codegen(), "helper"), *rest)


def register_helper(function: Callable[..., Any], **options: Any) -> None:
    """Let kernels call the function, which is compiled with these numba options when one first does."""

    @cache
    def compiled() -> Any:
        wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        return numba.njit(pipeline_class=_HelperCompiler, **wrappers, **options)(function)

    class CallTemplate(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            plain = tuple(map(types.unliteral, arguments))  # or each constant would get a copy of its own
            # Take the exact match. Choosing among all would warn of each record that extends another.
            _, parameters, folded, _ = compiled().get_call_template(plain, keywords)
            return compiled().overloads[tuple(folded)].signature.replace(pysig=parameters)

        def get_impl_key(self, signature: Any) -> Any:
            return compiled().get_overload(signature.args)

    infer_global(function, types.Function(CallTemplate))
    HELPERS.add(function)
