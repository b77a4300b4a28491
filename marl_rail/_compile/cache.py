"""Where compiled kernels are kept.

numba notices changes to a kernel's own file only. So each module's cache folder is named after its source and that of
every module of this package that it imports. The folder is the user's, which also serves a read-only install.
"""

import hashlib
import os
import re
from functools import cache
from pathlib import Path

import numba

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
