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

from marl_rail.errors import InputError, require
from marl_rail.formats.files.archives import open_archive

LARGEST_FEED = 8_000_000_000  # bytes once unpacked; all of Germany's transport takes about half
HIGHEST_RATIO, SMALL_FILE = 150, 20_000_000  # real tables pack about ten to one
LONGEST_ROW = 1_000_000  # characters
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class Feed:
    def __init__(self, path: Path) -> None:
        require(path.exists(), f"source={path} is no file or folder")
        self.path = path
        self.overlong: dict[str, list[int]] = {}  # by file, the rows with more cells than its header
        if path.is_dir():
            names = [each.relative_to(path).as_posix() for pattern in ("*", "*/*") for each in path.glob(pattern)]
            size = sum(
                (path / name).stat().st_size for name in names if name.endswith(".txt") and (path / name).exists()
            )
            require(
                size <= LARGEST_FEED,
                f"{path}: it has {size // 10**6:,} MB, and the limit is {LARGEST_FEED // 10**6:,} MB",
            )
        else:
            with open_archive(path, LARGEST_FEED) as archive:
                names = archive.namelist()
                for member in archive.infolist():
                    huge = member.file_size > max(SMALL_FILE, HIGHEST_RATIO * member.compress_size)
                    require(not huge, f"{path}: {member.filename} unpacks to over {HIGHEST_RATIO} times its size")
        # Many feeds are packed with their folder.
        folders = [PurePosixPath(name).parent for name in names if PurePosixPath(name).name.lower() == "stop_times.txt"]
        require(folders, f"{path}: not a GTFS feed, since it has no stop_times.txt")
        folder = min(folders, key=lambda each: len(each.parts))
        self._files = {PurePosixPath(name).name.lower(): name for name in names if PurePosixPath(name).parent == folder}

    def has(self, name: str) -> bool:
        return name in self._files

    def rows(self, name: str, required: str, optional: str = "") -> Iterator[tuple[int, list[str]]]:
        """The line number and the named columns. Large feeds do not fit in memory, so this is no `Table`."""
        require(self.has(name), f"{self.path}: {name} is missing")
        try:
            with ExitStack() as stack:
                file = stack.enter_context(self._open(name, stack))
                reader = csv.reader(self._lines(name, file), skipinitialspace=True)
                header = [cell.strip().lower() for cell in next((row for row in reader if any(row)), [])]
                missing = [column for column in required.split() if column not in header]
                require(not missing or not header, f"{self.path}, {name}: there is no column {', '.join(missing)}")
                wanted = [header.index(each) if each in header else None for each in f"{required} {optional}".split()]
                for column in f"{required} {optional}".split():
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

    def _lines(self, name: str, file: IO[str]) -> Iterator[str]:
        while line := file.readline(LONGEST_ROW):
            if len(line) == LONGEST_ROW:
                raise InputError(f"{self.path}, {name}: a row has more than {LONGEST_ROW:,} characters")
            yield line

    def _open(self, name: str, stack: ExitStack) -> IO[str]:
        if self.path.is_dir():
            return (self.path / self._files[name]).open(encoding="utf-8-sig", newline="")
        archive = stack.enter_context(zipfile.ZipFile(self.path))
        return io.TextIOWrapper(archive.open(self._files[name]), "utf-8-sig", newline="")

    def problem(self, name: str, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, {name}, row {line}: {cause}")


class ServiceDays:
    """Days are ordinals."""

    def __init__(self, feed: Feed, trains: Mapping[str, int]) -> None:
        """`trains` counts those of each service."""
        require(feed.has("calendar.txt") or feed.has("calendar_dates.txt"), f"{feed.path}: the feed has no calendar")
        self.trains = trains
        self.weekly = dict[str, tuple[int, int, list[bool]]]()
        self.exceptions: dict[int, dict[str, bool]] = defaultdict(dict)
        columns = "service_id start_date end_date " + " ".join(WEEKDAYS)
        for line, (service, start, end, *days) in (
            feed.rows(name := "calendar.txt", columns) if feed.has("calendar.txt") else ()
        ):
            if service in trains:
                if not set(days) <= {"0", "1", ""}:
                    raise feed.problem(name, line, f"each weekday is 0 or 1, not {min(set(days) - {'0', '1', ''})!r}")
                self.weekly[service] = (
                    _day(feed, name, line, start),
                    _day(feed, name, line, end),
                    [day == "1" for day in days],
                )
        name = "calendar_dates.txt"
        for line, (service, day, kind) in feed.rows(name, "service_id date exception_type") if feed.has(name) else ():
            if service in trains:
                if kind not in ("1", "2"):
                    raise feed.problem(name, line, f"exception_type is 1 or 2, not {kind!r}")
                self.exceptions[_day(feed, name, line, day)][service] = kind == "1"
        self.known = set(self.weekly).union(*self.exceptions.values())

    def _usually_runs(self, service: str, day: int) -> bool:
        start, end, weekdays = self.weekly.get(service, (0, -1, []))
        return start <= day <= end and weekdays[(day - 1) % 7]

    def running(self, day: int) -> set[str]:
        changed = self.exceptions.get(day, {})
        return {service for service in self.known if changed.get(service, self._usually_runs(service, day))}

    def counts(self) -> Counter[int]:
        """Trains on every day that could be the first with its number: those within a week of any change."""
        changes = {*self.exceptions, *(day for start, end, _ in self.weekly.values() for day in (start, end))}
        days = np.array(sorted({day + k for day in changes for k in range(8) if day + k <= date.max.toordinal()}), int)
        usual = np.zeros(len(days), int)
        for service, (start, end, weekdays) in self.weekly.items():
            usual += self.trains[service] * ((start <= days) & (days <= end) & np.array(weekdays)[(days - 1) % 7])
        counts = Counter(dict(zip(days.tolist(), usual.tolist(), strict=True)))
        for day, services in self.exceptions.items():
            counts[day] += sum(
                self.trains[each] * (runs - self._usually_runs(each, day)) for each, runs in services.items()
            )
        return +counts


def _day(feed: Feed, name: str, line: int, text: str) -> int:
    try:
        return date.fromisoformat(text).toordinal()
    except ValueError:
        raise feed.problem(name, line, f"{text!r} is not a date, such as 20240131") from None
