"""Write files so that a crash never leaves half of one, and know which ones are the user's input."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from marl_rail.errors import InputError

Identity = tuple[int, int, int]

_inputs: set[Identity] = set()


def identity(path: Path) -> Identity:
    """It is the same under every name of a file, and changes when the file is written."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns


def note_input(path: Path) -> None:
    _inputs.add(identity(path))


def is_input(path: Path) -> bool:
    """Whether a reader has taken the file in, as it is now."""
    return identity(path) in _inputs


@contextmanager
def files_as_input() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise
        raise InputError(f"{error.filename or 'cannot write'}: {error.strerror}") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def backup_of(path: Path) -> Path:
    """A name that is still free."""
    return next(each for k in count(1) if not (each := path.with_name(f"{path.name}.{k}.bak")).exists())


def in_natural_order(paths: list[Path]) -> list[Path]:
    """`2.csv` before `10.csv`."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
