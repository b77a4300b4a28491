"""The disk cache of compiled kernels, under keys that cover all the code in them.

numba notices changes to a kernel's own file only. Other code gets into a kernel in two ways, and both are in our key:

- By import. A module's cache folder is named after its source, and that of every module that it imports, at any depth.
- As a method of an argument, such as a rulebook. Each entry in the folder is keyed in the same way by the modules of
  its arguments' classes, and of their base classes.

Only this package's imports are followed, so a kernel that involves other code is not cached. The folder is the user's,
which also serves a read-only install.
"""

import hashlib
import os
import pickle
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba import types
from numba.core.caching import IndexDataCacheFile

_ROOT = Path(__file__).resolve().parents[2]
# Parsing every file would slow each start. ruff forbids the forms that these would miss, such as relative imports.
_FROM_IMPORT = re.compile(r"^ *from (marl_rail[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(r"^ *import (marl_rail[\w.]*)", re.MULTILINE)
_STARTED = time.time()


class _Source(NamedTuple):
    digest: str
    imports: list[str]
    edited_meanwhile: bool  # Python may then hold other code than the file does


def is_ours(module: str) -> bool:
    """Tell whether a module belongs to this package."""
    return module.startswith("marl_rail.")


def _import_closure(module: str, root: Path) -> dict[str, _Source]:
    """Return the source of a module, and of all that it imports from this package at any depth."""
    sources: dict[str, _Source] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            sources[name] = _read_module(name, root)
            pending += sources[name].imports
    return sources


@cache
def source_digest(module: str, root: Path = _ROOT) -> str | None:
    """Return a digest of a module's import closure, or None if that was edited while this process ran."""
    sources = _import_closure(module, root)
    if any(source.edited_meanwhile for source in sources.values()):
        return None
    digests = sorted((name, source.digest) for name, source in sources.items())
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:16]


@cache
def _read_module(name: str, root: Path) -> _Source:
    """Read a module once. A name that is no module, such as that of an imported function, has an empty source."""
    stem = root.joinpath(*name.split("."))
    path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
    if not path.is_file():
        return _Source("", [], False)
    text = path.read_text(encoding="utf-8")
    imports = _PLAIN_IMPORT.findall(text)
    for package, members in _FROM_IMPORT.findall(text):
        imports.append(package)
        imports += [f"{package}.{member}" for member in re.findall(r"\w+", members)]
    if name.count(".") > 1:
        imports.append(name.rpartition(".")[0])  # Python runs its subpackage's __init__ first
    edited_meanwhile = _STARTED < path.stat().st_mtime <= time.time()
    return _Source(hashlib.sha256(text.encode()).hexdigest(), imports, edited_meanwhile)


def _argument_modules(argument: Any) -> Iterator[str]:
    """Yield the modules of the classes in a numba type, with those of their base classes."""
    argument = getattr(argument, "target", argument)  # of a tuple that is passed by reference
    if isinstance(argument, types.BaseNamedTuple):
        yield from (base.__module__ for base in argument.instance_class.__mro__ if base not in (tuple, object))
    if isinstance(argument, types.BaseTuple):
        for member in argument:
            yield from _argument_modules(member)


def _full_key(key: Any) -> Any:
    """Extend numba's key, which begins with the arguments' types. Return None if the kernel must not be cached."""
    modules = sorted({module for argument in key[0] for module in _argument_modules(argument)})
    digests = tuple(source_digest(module) if is_ours(module) else None for module in modules)
    return None if None in digests else (key, digests)


@cache
def cache_folder(module: str) -> Path | None:
    """Return the folder for a module's kernels, or None if they must compile in every run."""
    digest = source_digest(module) if is_ours(module) else None
    if digest is None:
        return None
    try:
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        # numba's own key leaves these settings out.
        folder = Path(base, "marl_rail", f"{digest}-O{int(numba.config.OPT)}-B{numba.config.BOUNDSCHECK or 0}")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


class ChecksummedCacheFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's cache files, each with a checksum. One that is damaged counts as missing."""

    def __init__(self, plain: Any) -> None:
        # numba would add the install's path and the file's time. Without them, installs of the same code share a cache.
        super().__init__(str(Path(plain._cache_path).parent), Path(plain._index_name).stem, None)

    def load(self, key: Any) -> Any:
        full_key = _full_key(key)
        stored = self._load_data(self._name_of(full_key)) if full_key else None
        return stored[1] if stored and stored[0] == full_key else None

    def save(self, key: Any, data: Any) -> None:
        full_key = _full_key(key)
        if full_key:
            with suppress(OSError):
                self._save_data(self._name_of(full_key), (full_key, data))

    def _name_of(self, full_key: Any) -> str:
        """Name a file after its key. Reading numba's index of all keys would import every kind that it lists."""
        return str(self._data_name(zlib.crc32(repr(full_key).encode())))

    def _load_data(self, name: str) -> Any:
        try:
            content = Path(self._data_path(name)).read_bytes()
            return pickle.loads(content[4:]) if content[:4] == self._checksum(content[4:]) else None
        except (OSError, ImportError, AttributeError):  # it may name a class that this process lacks
            return None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._checksum(content) + content)

    def _checksum(self, content: bytes) -> bytes:
        """Return a checksum of the content and of numba's version."""
        return zlib.crc32(content, zlib.crc32(self._version.encode())).to_bytes(4)
