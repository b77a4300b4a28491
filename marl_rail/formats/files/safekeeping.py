"""Write files atomically, so that a crash never leaves half of one, and know which ones are the user's input."""

import errno
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from marl_rail.errors import InputError

RETRY_PAUSES = 0.05, 0.2, 0.75  # seconds

Identity = tuple[int, int, int]

_inputs: set[Identity] = set()


def identity(path: Path) -> Identity:
    """Return a key that is the same under every name of a file, and changes when the file is written."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns


def note_input(path: Path) -> None:
    """Remember that a reader has taken the file in."""
    _inputs.add(identity(path))


def is_input(path: Path) -> bool:
    """Tell whether a reader has taken the file in, as it is now."""
    return identity(path) in _inputs


@contextmanager
def files_as_input() -> Iterator[None]:
    """Turn an error about a file or a full disk into an InputError."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise
        raise InputError(f"{error.filename or 'cannot write'}: {error.strerror}") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn any error of the system into an InputError that says that `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file whole or not at all, and make its folder if need be."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def _replace(new: Path, path: Path) -> None:
    """Give a file the name `path`. Windows refuses that while another program has `path` open, so try it again."""
    for pause in RETRY_PAUSES:
        try:
            new.replace(path)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    new.replace(path)


def backup_of(path: Path) -> Path:
    """Return a path for a backup of the file, at which there is nothing yet."""
    backups = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
    return next(backup for backup in backups if not backup.exists())


def in_natural_order(paths: list[Path]) -> list[Path]:
    """Sort paths by their names, with `2.csv` before `10.csv`."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
