"""Zip files, within limits."""

import zipfile
from pathlib import Path

from marl_rail.errors import InputError


def open_archive(path: Path, largest: int) -> zipfile.ZipFile:
    """Open a zip file that unpacks to at most `largest` bytes.

    A member never unpacks to more than the size that it declares, so the sum is a true bound.
    """
    try:
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path}: not a {path.suffix} file, or a damaged or password-protected one") from None
    size = sum(member.file_size for member in archive.infolist())
    if size > largest:
        archive.close()
        raise InputError(f"{path}: it unpacks to {size // 10**6:,} MB, and the limit is {largest // 10**6:,} MB")
    return archive
