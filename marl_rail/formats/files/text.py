"""Read text as people save it."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require, require_one_of
from marl_rail.formats.files.code_pages import OTHER_SCRIPTS, SAMPLE_BYTES, code_pages, decoded
from marl_rail.formats.files.safekeeping import note_input
from marl_rail.notices import each_once

MAX_FILE_BYTES = 200_000_000  # bytes; a week of a busy main line is about one million
DATE_ORDERS = ("auto", "day_first", "month_first")
SAMPLE_FILES = 20


class ReadOptions(NamedTuple):
    """The keys `dates` and `encoding`, which settle what a file does not tell."""

    dates: str = "auto"
    encoding: str | None = None  # of files that are not Unicode


_options: ContextVar[ReadOptions | None] = ContextVar("read_options", default=None)


def read_options() -> ReadOptions:
    """Return the options that the enclosing `reading` block has set."""
    return _options.get() or ReadOptions()


@contextmanager
def reading(dates: str | None, encoding: str | None) -> Iterator[None]:
    """Read files with this order of dates and this code page within the block. None changes nothing."""
    require_one_of("dates", dates or "auto", DATE_ORDERS)
    try:
        b"a".decode(encoding or "ascii", "ignore")
    except (LookupError, ValueError):
        raise InputError(f"encoding={encoding} is unknown; give a code page, such as cp1250") from None
    token = _options.set(ReadOptions(dates or read_options().dates, encoding or read_options().encoding))
    try:
        with each_once():
            yield
    finally:
        _options.reset(token)


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Read a regular file of at most `max_bytes` bytes, and note it as an input."""
    require("\0" not in str(path), f"{str(path)!r} is not the name of a file")
    try:
        size = path.stat().st_size
        require(size <= max_bytes, f"{path}: it has {size / 1e6:,.1f} MB, and the limit is {max_bytes // 10**6} MB")
        require(path.is_file() or path.is_dir(), f"{path}: not a regular file")
        note_input(path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Read a text file in Unicode or in a Windows code page, with any kind of line ends."""
    data = read_bytes(path, max_bytes)
    text = decoded(data, _unicode_form(data))
    if text is None and b"\0" not in data:
        _refuse_damaged_utf8(path, data)
        page = read_options().encoding
        text = decoded(data, page) if page else _guessed(path, data)
        require(text is not None or not page, f"{path}: it is neither UTF-8 nor encoding={page}")
    if text is None and b"\0" in data and not _has_many_nuls(data) and decoded(data.replace(b"\0", b""), "utf-8"):
        row = data.count(b"\n", 0, data.index(0)) + 1
        raise InputError(f"{path}, row {row}: there is a NUL byte, which no text has; remove it")
    if text is None:
        raise InputError(f"{path}: not a text file; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")


def _guessed(path: Path, data: bytes) -> str | None:
    """Decode the data in its likeliest code page, and warn with a name by which the user can check the guess."""
    page, *others = code_pages(data + b" " + _legacy_text_beside(path))
    text = decoded(data, page)
    mark = re.search(r"[^\0-\x7f]", text or "")
    if text and mark:
        before = text[max(0, mark.start() - 20) : mark.start()]
        after = text[mark.start() : mark.start() + 20]
        name = re.split(r'[,;|\t\r\n"]', before)[-1] + re.split(r'[,;|\t\r\n"]', after)[0]
        others = others or [script for script in OTHER_SCRIPTS[4:] if script != page]
        choices = " or ".join(f"encoding={other}" for other in others[:3])
        remedy = f"If names such as {name} look wrong, save it as UTF-8 or give {choices}."
        assume(path, f"it is read as {page.replace('cp', 'Windows-')}", "It is not UTF-8.", remedy, doubtful=True)
    return text


def _refuse_damaged_utf8(path: Path, data: bytes) -> None:
    """Refuse UTF-8 with a few stray bytes. Read as a code page, every other name in it would be garbled."""
    text = data[: 10 * SAMPLE_BYTES].decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if not read_options().encoding and 0 < 2 * damaged <= len(re.findall("[\xc0-\u024f]", text)):
        line = 1 + text.count("\n", 0, text.index("\ufffd"))
        raise InputError(
            f"{path}, row {line}: a byte here is not UTF-8, although the rest is; retype it, or give encoding="
        )


def _has_many_nuls(data: bytes) -> bool:
    """Tell whether the data has as many NUL bytes as UTF-16 has, in any script, for its digits and delimiters."""
    start = data[:1000]
    return start.count(0) > max(2, len(start) // 20)


def _unicode_form(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if _has_many_nuls(data):
        return "utf-16-be" if data[:1000:2].count(0) > data[1:1000:2].count(0) else "utf-16-le"
    return "utf-8"


def _legacy_text_beside(path: Path) -> bytes:
    """Return the text of like files in the folder that are not UTF-8. All get one guess, so that their names match."""
    if not path.suffix.isascii():
        return b""
    samples = []
    for other in sorted(path.parent.glob(f"*{path.suffix}"))[:SAMPLE_FILES]:
        try:
            data = other.read_bytes() if other.is_file() and other.stat().st_size < 10 * SAMPLE_BYTES else b""
        except OSError:
            continue
        if b"\0" not in data and decoded(data, "utf-8") is None:
            samples.append(data)
    return b" ".join(samples)
