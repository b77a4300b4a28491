"""Zip files, within limits."""

import zipfile
from pathlib import Path

from marl_rail.errors import InputError


def open_archive(path: Path, max_bytes: int) -> zipfile.ZipFile:
    """Open a zip file that unpacks to at most `max_bytes` bytes.

    A member never unpacks to more than the size that it declares, so the sum is a true bound.
    """
    try:
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path}: not a {path.suffix} file, or a damaged or password-protected one") from None
    size = sum(member.file_size for member in archive.infolist())
    if size > max_bytes:
        archive.close()
        raise InputError(f"{path}: it unpacks to {size // 10**6:,} MB, and the limit is {max_bytes // 10**6:,} MB")
    return archive
