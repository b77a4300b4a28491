"""Read text as people save it."""

import codecs
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from marl_rail.errors import InputError, require, require_one_of

LARGEST_FILE = 200_000_000  # bytes; a week of a busy main line is about one million
DATE_ORDERS = ("auto", "day_first", "month_first")
SAMPLE_BYTES, SAMPLE_FILES = 200_000, 20
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp936", "cp949", "cp950", "cp874"]
LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257")


class Habits(NamedTuple):
    """What the user has said about things that a file does not tell."""

    dates: str = "auto"
    encoding: str | None = None  # of files that are not Unicode


_habits: ContextVar[Habits | None] = ContextVar("habits", default=None)


def habits() -> Habits:
    return _habits.get() or Habits()


@contextmanager
def reading(dates: str | None, encoding: str | None) -> Iterator[None]:
    """Within the block, files are read this way. None changes nothing."""
    require_one_of("dates", dates or "auto", DATE_ORDERS)
    try:
        b"a".decode(encoding or "ascii", "ignore")
    except (LookupError, ValueError):
        raise InputError(f"encoding={encoding} is unknown; give a code page, such as cp1250") from None
    token = _habits.set(Habits(dates or habits().dates, encoding or habits().encoding))
    try:
        yield
    finally:
        _habits.reset(token)


def read_bytes(path: Path) -> bytes:
    try:
        require(path.stat().st_size <= LARGEST_FILE, f"{path}: larger than {LARGEST_FILE // 10**6} MB")
        require(path.is_file() or path.is_dir(), f"{path}: not a regular file")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    data = read_bytes(path)
    text = _decoded(data, _unicode_form(data))
    if text is None and b"\0" not in data:
        _refuse_damaged_utf8(path, data)
        page = habits().encoding or _code_page(data + b" " + _legacy_text_beside(path))
        text = _decoded(data, page)
        if text is not None and not habits().encoding:
            notice = "%s is not UTF-8 and is read as %s. If names look wrong, save it as UTF-8 or give encoding=."
            logging.getLogger("marl_rail").warning(notice, path, page.replace("cp", "Windows-"))
    if text is None:
        raise InputError(f"{path}: not a text file; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")


def _refuse_damaged_utf8(path: Path, data: bytes) -> None:
    """Read as a code page, one stray byte would garble every other name."""
    text = data[: 10 * SAMPLE_BYTES].decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if not habits().encoding and 0 < 2 * damaged <= len(re.findall("[\xc0-\u024f]", text)):
        line = 1 + text.count("\n", 0, text.index("\ufffd"))
        raise InputError(
            f"{path}, row {line}: a byte here is not UTF-8, although the rest is; retype it, or give encoding="
        )


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding)
    except UnicodeError:
        return None
    return None if "\0" in text else text


def _unicode_form(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:1000]:
        return "utf-16-be" if data[:1000:2].count(0) > data[1:1000:2].count(0) else "utf-16-le"
    return "utf-8"


def _legacy_text_beside(path: Path) -> bytes:
    """The tables of a folder get one guess, or their names would not match."""
    samples = []
    for other in sorted(path.parent.glob(f"*{path.suffix}"))[:SAMPLE_FILES] if path.suffix.isascii() else []:
        try:
            data = other.read_bytes() if other.is_file() and other.stat().st_size < 10 * SAMPLE_BYTES else b""
        except OSError:
            continue
        if b"\0" not in data and _decoded(data, "utf-8") is None:
            samples.append(data)
    return b" ".join(samples)


def _code_page(data: bytes) -> str:
    words = {word for word in re.findall(rb"[@-\xff]+", data) if not word.isascii()}
    sample = b" ".join(sorted(words))[:SAMPLE_BYTES]
    # Latin scripts have an accent here and there. In the others, whole words lie outside ASCII.
    if 2 * sum(byte > 127 for byte in sample) > len(sample) and re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        guesses = {match.encoding: match for match in from_bytes(sample, cp_isolation=OTHER_SCRIPTS, threshold=0.5)}
        words_as_cyrillic = (_decoded(sample, "cp1251") or "-").split()
        if all(word.isalpha() and (word.istitle() or word.islower()) for word in words_as_cyrillic):
            # On a few names the statistics are weak, and Greek is the only other script with these capitals.
            return next((page for page in guesses if page in ("cp1251", "cp1253")), "cp1251")
        if guesses:
            return next(iter(guesses))
    return min(LATIN_PAGES, key=lambda page: _oddities(_decoded(sample, page)))


def _oddities(text: str | None) -> float:
    """Signs within words, and letters that hardly any name has, betray the wrong page."""
    if text is None:
        return float("inf")
    return sum(
        not (mark.isascii() or mark.isalpha() or mark in "\u2018\u2019\u2013\u2014\xa0°") or mark in "Ÿªºƒ"
        for mark in text
    )
