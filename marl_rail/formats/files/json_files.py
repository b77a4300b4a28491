"""JSON files, gzipped or plain, within limits."""

import json
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require
from marl_rail.formats.files.text import read_bytes

MAX_JSON_BYTES = 64_000_000  # bytes, unpacked
MAX_VALUES = 8_000_000
GZIP_MAGIC = b"\x1f\x8b"
GZIP_WINDOW = 31


def is_json(path: Path) -> bool:
    """Tell whether the name is that of a JSON file, gzipped or not, that is not hidden."""
    return path.name.lower().endswith((".json", ".json.gz")) and not path.name.startswith(".")


def read_json(path: Path) -> Any:
    """Read a JSON file, gzipped or not. Refuse one that is too large or repeats a field."""
    data = read_bytes(path)
    try:
        if data.startswith(GZIP_MAGIC):
            unpacker = zlib.decompressobj(GZIP_WINDOW)
            data = unpacker.decompress(data, MAX_JSON_BYTES + 1)
            require(unpacker.eof or len(data) > MAX_JSON_BYTES, "the gzip data is cut off")
            require(not unpacker.unused_data.strip(b"\0"), "something follows the gzip data")
        require(len(data) <= MAX_JSON_BYTES, f"more than {MAX_JSON_BYTES // 10**6} MB of JSON")
        require(sum(map(data.count, (b",", b"[", b"{"))) <= MAX_VALUES, f"more than {MAX_VALUES:,} values")
        return json.loads(data, object_pairs_hook=_without_repeats)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except zlib.error as error:
        raise InputError(f"{path}: the gzip data is damaged: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise InputError(f"the field {Counter(key for key, _ in pairs).most_common(1)[0][0]} is given twice")
    return fields


def describe(value: Any) -> str:
    """Describe a JSON value briefly enough for a message."""
    if isinstance(value, list):
        return "a list"
    if isinstance(value, dict):
        return "an object"
    return json.dumps(value)[:40]


def as_int(value: Any, field: str, minimum: int, maximum: int) -> int:
    """Return the value as a whole number from `minimum` to `maximum`. Tools with one kind of number write 3 as 3.0."""
    is_whole = type(value) is int or (type(value) is float and value.is_integer())
    if not (is_whole and minimum <= value <= maximum):
        raise InputError(f"{field} must be a whole number from {minimum} to {maximum}, not {describe(value)}")
    return int(value)


def as_list(value: Any, field: str, minimum: int, maximum: int) -> list[Any]:
    """Return the value, which must be a list with `minimum` to `maximum` entries."""
    if not isinstance(value, list):
        raise InputError(f"{field} must be a list, not {describe(value)}")
    if not minimum <= len(value) <= maximum:
        wanted = f"{minimum} to {maximum}" if maximum > minimum else str(minimum)
        raise InputError(f"{field} must have {wanted} entries, not {len(value)}")
    return value


def as_dict(value: Any, field: str, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the value, which must be an object with all `needed` fields and no others but `optional` ones."""
    if not isinstance(value, dict):
        raise InputError(f"{field} must be an object, not {describe(value)}")
    if missing := [key for key in needed if key not in value]:
        raise InputError(f"{field} lacks {', '.join(missing)}")
    if unknown := [key for key in value if key not in needed and key not in optional]:
        raise InputError(
            f"{field} has the unknown field {unknown[0][:40]}; the fields are {', '.join(needed + optional)}"
        )
    return value
