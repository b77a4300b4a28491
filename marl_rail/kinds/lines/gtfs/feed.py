"""The files of a GTFS feed, row by row, and its calendar."""

import csv
import io
import lzma
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from datetime import date
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from marl_rail.assumptions import name_unused
from marl_rail.errors import InputError, require
from marl_rail.formats.files.archives import open_archive

MAX_BYTES = 8_000_000_000  # bytes once unpacked; all of Germany's transport takes about half
MAX_COMPRESSION_RATIO = 150  # real tables pack about ten to one
SMALL_FILE = 20_000_000  # bytes, up to which any ratio is allowed
MAX_ROW_CHARACTERS = 1_000_000
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _names_in_folder(path: Path) -> list[str]:
    """Return the names in a feed's folder and in the folders directly within it, unless the feed is too large."""
    names = [file.relative_to(path).as_posix() for pattern in ("*", "*/*") for file in path.glob(pattern)]
    size = sum((path / name).stat().st_size for name in names if name.endswith(".txt") and (path / name).exists())
    require(size <= MAX_BYTES, f"{path}: it has {size // 10**6:,} MB, and the limit is {MAX_BYTES // 10**6:,} MB")
    return names


def _names_in_archive(path: Path) -> list[str]:
    """Return the names in a feed's zip file, unless it unpacks to too much."""
    with open_archive(path, MAX_BYTES) as archive:
        for member in archive.infolist():
            huge = member.file_size > max(SMALL_FILE, MAX_COMPRESSION_RATIO * member.compress_size)
            require(not huge, f"{path}: {member.filename} unpacks to over {MAX_COMPRESSION_RATIO} times its size")
        return archive.namelist()


class Feed:
    """A feed is a folder or a zip file of GTFS tables."""

    def __init__(self, path: Path) -> None:
        require(path.exists(), f"source={path} is no file or folder")
        self.path = path
        self.overlong: dict[str, list[int]] = {}  # by file, the rows with more cells than its header
        self._unread: dict[str, list[str]] = {}  # by file, the columns that no reader has asked for
        names = _names_in_folder(path) if path.is_dir() else _names_in_archive(path)
        # Many feeds are packed with their folder.
        folders = [PurePosixPath(name).parent for name in names if PurePosixPath(name).name.lower() == "stop_times.txt"]
        require(folders, f"{path}: not a GTFS feed, since it has no stop_times.txt")
        folder = min(folders, key=lambda candidate: len(candidate.parts))
        self._files = {PurePosixPath(name).name.lower(): name for name in names if PurePosixPath(name).parent == folder}

    def has(self, name: str) -> bool:
        return name in self._files

    def rows(self, name: str, required: str, optional: str = "") -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and its cells in the named columns, whose names are separated by spaces.

        Large feeds do not fit in memory, so this is no `Table`.
        """
        require(self.has(name), f"{self.path}: {name} is missing")
        try:
            with ExitStack() as stack:
                file = stack.enter_context(self._open(name, stack))
                reader = csv.reader(self._lines(name, file), skipinitialspace=True)
                header = [cell.strip().lower() for cell in next((row for row in reader if any(row)), [])]
                missing = [column for column in required.split() if column not in header]
                require(not missing or not header, f"{self.path}, {name}: there is no column {', '.join(missing)}")
                columns = f"{required} {optional}".split()
                wanted = [header.index(column) if column in header else None for column in columns]
                self._unread[name] = [column for column in header if column and column not in columns]
                for column in columns:
                    require(header.count(column) < 2, f"{self.path}, {name}: there are two columns {column}")
                for row in filter(any, reader):
                    if len(row) > len(header) and any(row[len(header) :]):
                        self.overlong.setdefault(name, []).append(reader.line_num)
                    yield reader.line_num, [row[k].strip() if k is not None and k < len(row) else "" for k in wanted]
        except InputError:
            raise
        except UnicodeError:
            raise InputError(f"{self.path}, {name}: not UTF-8, which GTFS requires") from None
        except (
            csv.Error,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
            EOFError,
            RuntimeError,
            OSError,
            ValueError,
        ) as error:
            raise InputError(f"{self.path}, {name}: cannot be read: {error}") from None

    def rows_if_any(self, name: str, required: str, optional: str = "") -> Iterator[tuple[int, list[str]]]:
        """Yield the `rows` of a file that a feed may lack."""
        if self.has(name):
            yield from self.rows(name, required, optional)

    def name_unused(self) -> None:
        """Name the columns and the files that have not been read. Nearly every feed has some, so it is no warning."""
        for name, columns in self._unread.items():
            name_unused(f"{self.path}, {name}", "column", columns, "The tables have no place for such data.", False)
        files = sorted(name for name in self._files if name.endswith(".txt") and name not in self._unread)
        name_unused(self.path, "file", files, "The tables have no place for such data.", doubtful=False)

    def _lines(self, name: str, file: IO[str]) -> Iterator[str]:
        while line := file.readline(MAX_ROW_CHARACTERS):
            if len(line) == MAX_ROW_CHARACTERS:
                raise InputError(f"{self.path}, {name}: a row has more than {MAX_ROW_CHARACTERS:,} characters")
            yield line

    def _open(self, name: str, stack: ExitStack) -> IO[str]:
        if self.path.is_dir():
            return (self.path / self._files[name]).open(encoding="utf-8-sig", newline="")
        archive = stack.enter_context(zipfile.ZipFile(self.path))
        return io.TextIOWrapper(archive.open(self._files[name]), "utf-8-sig", newline="")

    def problem(self, name: str, line: int, cause: str) -> InputError:
        """Return an error that names the file and the row, for the caller to raise."""
        return InputError(f"{self.path}, {name}, row {line}: {cause}")


class ServiceDays:
    """The days on which each service of a feed runs. Days are ordinals, as of `date.toordinal`."""

    def __init__(self, feed: Feed, trains: Mapping[str, int]) -> None:
        """Read the calendar of the services in `trains`, which has the number of trains of each."""
        require(feed.has("calendar.txt") or feed.has("calendar_dates.txt"), f"{feed.path}: the feed has no calendar")
        self.trains = trains
        self.weekly = dict[str, tuple[int, int, list[bool]]]()
        self.exceptions: dict[int, dict[str, bool]] = defaultdict(dict)
        self._read_weeks(feed)
        self._read_exceptions(feed)
        self.known = set(self.weekly).union(*self.exceptions.values())

    def _read_weeks(self, feed: Feed) -> None:
        name = "calendar.txt"
        columns = "service_id start_date end_date " + " ".join(WEEKDAYS)
        for line, (service, start, end, *days) in feed.rows_if_any(name, columns):
            if service in self.trains:
                odd = set(days) - {"0", "1", ""}
                if odd:
                    raise feed.problem(name, line, f"each weekday is 0 or 1, not {min(odd)!r}")
                first_day = _day(feed, name, line, start)
                last_day = _day(feed, name, line, end)
                self.weekly[service] = first_day, last_day, [day == "1" for day in days]

    def _read_exceptions(self, feed: Feed) -> None:
        name = "calendar_dates.txt"
        for line, (service, day, kind) in feed.rows_if_any(name, "service_id date exception_type"):
            if service in self.trains:
                if kind not in ("1", "2"):
                    raise feed.problem(name, line, f"exception_type is 1 or 2, not {kind!r}")
                self.exceptions[_day(feed, name, line, day)][service] = kind == "1"

    def _runs_by_weekday(self, service: str, day: int) -> bool:
        start, end, weekdays = self.weekly.get(service, (0, -1, []))
        return start <= day <= end and weekdays[(day - 1) % 7]

    def running(self, day: int) -> set[str]:
        """Return the services that run on a day."""
        changed = self.exceptions.get(day, {})
        return {service for service in self.known if changed.get(service, self._runs_by_weekday(service, day))}

    def counts(self) -> Counter[int]:
        """Count the trains on each day that could be the first with its number: those within a week of any change."""
        changes = {*self.exceptions, *(day for start, end, _ in self.weekly.values() for day in (start, end))}
        days = np.array(sorted({day + k for day in changes for k in range(8) if day + k <= date.max.toordinal()}), int)
        weekly_counts = np.zeros(len(days), int)
        for service, (start, end, weekdays) in self.weekly.items():
            runs = (start <= days) & (days <= end) & np.array(weekdays)[(days - 1) % 7]
            weekly_counts[runs] += self.trains[service]
        counts = Counter(dict(zip(days.tolist(), weekly_counts.tolist(), strict=True)))
        for day, services in self.exceptions.items():
            for service, is_added in services.items():
                if is_added != self._runs_by_weekday(service, day):
                    counts[day] += self.trains[service] if is_added else -self.trains[service]
        return +counts


def _day(feed: Feed, name: str, line: int, text: str) -> int:
    try:
        return date.fromisoformat(text).toordinal()
    except ValueError:
        raise feed.problem(name, line, f"{text!r} is not a date, such as 20240131") from None
