"""Where compiled kernels are kept.

numba notices changes to a kernel's own file only. So each module's cache folder is named after its source and that of
every module of this package that it imports. The folder is the user's, which also serves a read-only install.
"""

import hashlib
import os
import pickle
import re
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile

_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^from (marl_rail[\w.]*) import ([\w, ]*)", re.MULTILINE)


def source_digest(module: str, root: Path = _ROOT) -> str:
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            sources[name], imported = _read_module(name, root)
            pending += imported
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]


@cache
def _read_module(name: str, root: Path) -> tuple[str, list[str]]:
    """A hash of its source, and the names that it imports. A name that is no module has neither."""
    stem = root.joinpath(*name.split("."))
    path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
    source = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = [name.rpartition(".")[0]] * (name.count(".") > 1)  # Python runs its subpackage's __init__ first
    for package, members in _IMPORT.findall(source):
        imported += [package, *(f"{package}.{member}" for member in re.findall(r"\w+", members))]
    return hashlib.sha256(source.encode()).hexdigest(), imported


@cache
def cache_folder(module: str) -> Path | None:
    """None where nothing can be written: the kernels then compile in every run."""
    try:
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(base, "marl_rail", source_digest(module) + "-checked" * bool(numba.config.BOUNDSCHECK))
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


class CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's cache files, each with a checksum. One that is damaged, or cannot be written, counts as missing."""

    def __init__(self, plain: Any, source: str) -> None:
        folder, stamp = Path(plain._cache_path), plain._source_stamp
        if Path(source).resolve().is_relative_to(_ROOT / "marl_rail"):
            # Its folder is named after its source, so installs of the same code share it, wherever they lie.
            folder, stamp = folder.parent, hashlib.sha256(Path(source).read_bytes()).digest()
        super().__init__(str(folder), Path(plain._index_name).stem, stamp)

    def load(self, key: Any) -> Any:
        """Two processes may have given one file to different keys, so it holds its own."""
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            super().save(key, (key, data))

    def _load_index(self) -> dict[Any, str]:
        stamp, files = self._load_data(self._index_name) or (None, {})
        return dict(files) if stamp == self._source_stamp else {}

    def _save_index(self, files: dict[Any, str]) -> None:
        self._save_data(self._index_name, (self._source_stamp, files))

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
        """It covers numba's version too."""
        return zlib.crc32(content, zlib.crc32(self._version.encode())).to_bytes(4)
