"""Slow references and inputs are kept in pytest's cache, until the code or the files that made them change."""

import hashlib
import os
import pickle
from pathlib import Path

from marl_rail.formats.files.safekeeping import write_atomically

FOLDER = "MARL_RAIL_TEST_CACHE"  # a variable that names the folder, so that forks share it


def digest(*parts):
    """A path stands for the content of its file."""
    contents = (part.read_bytes() if isinstance(part, Path) else repr(part).encode() for part in parts)
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


def remembered(name, depends_on, compute):
    """Return `compute()`, or what it gave last time under this name if all of `depends_on` is the same."""
    if None in depends_on:  # the digest of a module that was edited while the tests ran
        return compute()
    path = Path(os.environ[FOLDER], digest(name))
    version = digest(*depends_on).encode()
    stored = path.read_bytes() if path.exists() else b""
    if stored.startswith(version):
        return pickle.loads(stored.removeprefix(version))
    value = compute()
    write_atomically(path, version + pickle.dumps(value))
    return value
