"""Read text as people save it, and write files so that a crash never leaves half of one."""

import codecs
import logging
import os
from pathlib import Path

from marl_rail.errors import InputError, require

LARGEST_FILE = 200_000_000  # bytes; a week of a busy main line is about one million


def read_text(path: Path) -> str:
    try:
        require(path.stat().st_size <= LARGEST_FILE, f"{path}: larger than {LARGEST_FILE // 10**6} MB")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":  # any code page decodes as this one, rightly or not
                notice = "%s is not UTF-8 and is read as Windows-1252. If names look wrong, save it as UTF-8."
                logging.getLogger("marl_rail").warning(notice, path)
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path}: not a text file; save it as UTF-8")


def _encodings(data: bytes) -> tuple[str, ...]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ("utf-32",)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ("utf-16",)
    if b"\0" in data[:2]:
        return ("utf-16-be",) if data[0] == 0 else ("utf-16-le",)
    return "utf-8-sig", "cp1252"


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
