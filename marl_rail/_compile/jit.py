"""The decorators that compile kernels with numba."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from marl_rail._compile.cache import ChecksummedCacheFiles, cache_folder
from marl_rail._compile.linking import register_helper

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate. That spares the reference counting of every array in every call.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Change numba's settings for a while. They are global, so ours hold only while nobody else can compile."""
    with global_compiler_lock:
        previous = {name: getattr(numba.config, name) for name in settings}
        vars(numba.config).update(settings)
        try:
            yield
        finally:
            vars(numba.config).update(previous)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, so threads run it on all cores.

    NUMBA_DISABLE_JIT is for the user's own code. Kernels cannot run as plain Python, so it does not hold for them.
    """
    folder = cache_folder(function.__module__)
    with _configured(CACHE_DIR=str(folder), DISABLE_JIT=False):
        compiled = numba.njit(cache=folder is not None, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    if folder is not None:
        compiled._cache._cache_file = ChecksummedCacheFiles(compiled._cache._cache_file)
    if numba.config.DISABLE_JIT:
        compiled.compile = _configured(DISABLE_JIT=False)(compiled.compile)
    return cast(Function, compiled)


def hot_kernel(function: Function) -> Function:
    """Compile a kernel for Python's inner loops.

    The classes of its first two arguments must settle the types of all, and arrays must be contiguous. The types are
    looked up once for each such pair, since that takes ten times as long as the call itself.
    """
    checked: Any = kernel(function)
    entries: dict[tuple[type, type], Any] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        classes = type(arguments[0]), type(arguments[1])
        entry = entries.get(classes)
        if entry is None:
            entry = entries[classes] = checked.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. Python may run it as it is."""
    register_helper(function, forceinline=False, **_OPTIONS)
    return function


def inline(function: Function) -> Function:
    """Compile a small function that only kernels call, and always inline it. Python may run it as it is."""
    register_helper(function, forceinline=True, **_OPTIONS)
    return function


def in_callers_frame(function: Function) -> Function:
    """Inline the function in numba's intermediate representation, so that it may return an `address_of`.

    That happens before type inference. After inlining a typed function, numba drops writes that it takes for unused.
    """
    register_helper(function, forceinline=True, **_OPTIONS)
    vars(function).update(targetoptions={"inline": "always"}, py_func=function)
    return function


class _CompileNotice(event.Listener):  # type: ignore[misc]
    given = False

    def on_start(self, started: Any) -> None:
        module = getattr(getattr(started.data["dispatcher"], "py_func", None), "__module__", None)
        if not self.given and str(module).startswith("marl_rail."):
            self.given = True
            # A warning shows even where nobody has set up logging: in a user's script, or on a Ray worker.
            logging.getLogger("marl_rail").warning("Compiling the simulator. This takes up to a minute, once.")

    def on_end(self, ended: Any) -> None:
        """Do nothing, since only the start is worth a notice."""


event.register("numba:compile", _CompileNotice())
