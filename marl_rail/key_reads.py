"""Note which keys a job reads, so that it can name those that the user gave in vain."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

# Checking, copying and storing a value is no use of it.
BOOKKEEPING_MODULES = "dataclasses", "copy", "omegaconf"
BOOKKEEPING_FUNCTIONS = "__post_init__", "__eq__", "__hash__", "__repr__", "settings", "settings_of", "require_room"

_collectors: list[set[str]] = []  # not a context variable, since planners read their keys in other threads


@contextmanager
def noting_reads() -> Iterator[set[str]]:
    """Yield a set that receives each key that is read within the block."""
    read = set[str]()
    _collectors.append(read)
    try:
        yield read
    finally:
        _collectors[:] = [each for each in _collectors if each is not read]


def note_read(key: str) -> None:
    """Count a key as read."""
    for read in _collectors:
        read.add(key)


def watch_fields(options: type, prefix: str) -> None:
    """Count reading a field of this dataclass as reading the key with this prefix and the field's name."""
    watch_attributes(options, {each.name: prefix + each.name for each in fields(options)})


def watch_attributes(owner: type, keys: Mapping[str, str]) -> None:
    """Count reading each of these attributes, on any object of the class, as reading its key."""

    def read(self: object, name: str) -> Any:
        if _collectors and name in keys:
            reader = sys._getframe(1)
            package = reader.f_globals.get("__name__", "").partition(".")[0]
            if package not in BOOKKEEPING_MODULES and reader.f_code.co_name not in BOOKKEEPING_FUNCTIONS:
                note_read(keys[name])
        return object.__getattribute__(self, name)

    owner.__getattribute__ = read  # type: ignore[method-assign,assignment]
