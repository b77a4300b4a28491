"""Dates and times as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from marl_rail.errors import InputError, require
from marl_rail.formats.files.text import read_options
from marl_rail.formats.tables.cells import NumberCell

MINUTE = timedelta(minutes=1)
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
SERIAL_ZERO = datetime(1899, 12, 30)
SERIALS = 20_000, 80_000  # a spreadsheet's numbers for 1954 to 2119
NEARBY = timedelta(days=7)
UNDATED = datetime(2024, 1, 1)  # the day of a timetable that names none

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?")
_PACKED = re.compile(r"(\d{8})[T ]?(\d\d)(\d\d)(\d\d)?(Z?)")
_CLOCK = re.compile(
    r"(?<![\d./:])(?P<hour>\d{1,3})(?:[:h時时](?P<minute>\d\d)分?(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"|\.(?P<dotted>\d\d)(?:\.(?P<dotted_second>\d\d))?(?= *(?:[ap]\.?m\.?)?$))"
    r" *(?:(?P<half>[ap])\.?m\b\.?)?"
    r" *(?P<zone>Z\b|(?:UTC|GMT)(?:[+-]\d\d?(?::?\d\d)?)?|[+-]\d\d:?\d\d(?![-/\d]))? *(?:\(?\+(?P<days>\d)d?\)?$)?",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b")
_BARE = re.compile(r"(?<![\d./:-])(\d{1,2})[:.h]?[0-5]\d(?::\d\d)? ?([a-z]?)\W*$", re.IGNORECASE)
_RANGE = re.compile(r"(\d\d?[:.]\d\d) ?[-\u2013/\n ] ?(\d\d?[:.]\d\d)")
_LATER_DAY = re.compile(r"[(\[ ,]*(?:[DJ]? ?\+ ?(\d)(?!\d) ?(?:d|days?)?|day (\d)|next day)[^\w:]*$", re.IGNORECASE)
_ZONE_NAME = re.compile(r"(?<=[\d ])(?!GMT)([A-Z]{2,3}T)\W*$")
_WORDS = r"arr\w*|dep\w*|pass\w*|approx|circa|about|uhr|hrs|hours|o'clock|(?![ap]m)[a-z]{1,2}|[着発到开發]"
_HALVES = {"am": r"上午|午前|오전|π\.?μ\.?|^[Aa][Mm] ", "pm": r"下午|午後|오후|μ\.?μ\.?|\bCH\b|^[Pp][Mm] "}
_MARKS = re.compile(rf"^(?:[^\w+-]|(?:{_WORDS})(?![^\W\d_]))+|(?:[\W_]|(?<![^\W\d_])(?:{_WORDS}))+$", re.IGNORECASE)
SHORTENED_TIME = re.compile(r"[12]?\d(\.[0-5])?")  # 7.50 or 8.00, as a spreadsheet saves them
MAX_CELL_CHARACTERS = 80


class Moment(NamedTuple):
    """A moment is a time as it is written, with or without its day."""

    day: datetime | None  # None where only a time is given
    clock: timedelta  # from its midnight; it may pass 24 hours


class Calendar:
    """A calendar reads the times of one table. All its cells, or a timetable `near` by, settle what 03/04 means."""

    def __init__(
        self, cells: Iterable[str], near: tuple[datetime, datetime] | None = None, zone: timedelta | None = None
    ) -> None:
        cells = {cell for cell in cells if len(cell) <= MAX_CELL_CHARACTERS and not _ISO.fullmatch(cell)}
        self.zone = zone  # the offset in which times are given back
        self.zones = set() if zone is None else {zone}  # all offsets that were met
        self.marked: list[str] = []  # cells whose marks were ignored
        self._short_halves = _has_short_halves(cells)
        zone_names = {name for cell in cells for name in re.findall(r"\b(?:[A-Z]{2,3}T|UTC)\b", cell)}
        self._one_zone_name = len(zone_names) == 1
        self.twelve_hours = _fits_twelve_hours(cells)
        self._day_first = _is_day_first(cells, near)

    def moment(self, text: str) -> Moment:
        """Read a time. Seconds are dropped, and so are marks around it, such as brackets and footnotes."""
        day, clock = self.exact_moment(text)
        return Moment(day, clock - clock % MINUTE)

    def exact_moment(self, text: str) -> Moment:
        """Read a time to the second."""
        shown = getattr(text, "shown", "")
        if re.fullmatch(r"\d\d?[.:]?[0-5]\d( [AP]M)?", shown):
            text = shown
        require(len(text) <= MAX_CELL_CHARACTERS, "is not a time; write it as 08:05 or 2024-01-31 08:05")
        try:
            return self._moment(text)
        except InputError as error:
            if isinstance(text, NumberCell) or "dates=" in str(error) or halt_in(text):
                raise
            bare, later, marked = self._unmarked(text)
            try:
                day, clock = self._moment(bare)
            except InputError as again:
                raise (again if "dates=" in str(again) else error) from None
            if marked:
                self.marked.append(text)
            return Moment(day, clock + later * DAY)

    def _unmarked(self, text: str) -> tuple[str, int, bool]:
        """Return the time alone, how many days later it is meant, and whether anything was dropped."""
        text = re.sub("\u207a([\xb9\xb2\xb3])", lambda match: unicodedata.normalize("NFKC", match[0]), text)
        text = "".join("*" if unicodedata.category(mark) == "No" else mark for mark in text)  # halves and footnotes
        text = re.sub(r"\[\w\]|\(\w\)", "*", unicodedata.normalize("NFKC", text))
        later = 0
        if match := _LATER_DAY.search(text):
            text = text[: match.start()]
            later = int(match[1] or int(match[2] or 2) - 1)
        text = re.sub(r"\b(12(:00)? )?noon\b", "12:00", text, flags=re.IGNORECASE)
        text = re.sub(r"\b(12(:00)? )?midnight\b", "00:00", text, flags=re.IGNORECASE)
        text = re.sub(r"(?<=[\d ])([ap])\. ?m\b\.?", r"\1m", text, flags=re.IGNORECASE)
        if self._short_halves:
            text = re.sub(r"(?<=\d) ?([ap])(?=\W*$)", r"\1m", text, flags=re.IGNORECASE)
        for half, words in _HALVES.items():
            if re.search(words, text):
                text = re.sub(r" ?\b(\d\d?:\d\d(:\d\d)?)", rf" \1 {half}", re.sub(words, " ", text), count=1).strip()
        bare = _MARKS.sub("", _ZONE_NAME.sub("", text).strip() if self._one_zone_name else text)
        # Between hours and minutes, British tables put a space, or a stroke for a train that passes.
        spelled = re.sub(r"^(\d\d?)(?: ?: ?|[ /]| ?h ?)([0-5]\d)$", r"\1:\2", bare)
        spelled = re.sub(
            r"^(\d\d?)(?::?([0-5]\d))?(?= ?[ap]m$)", lambda m: f"{m[1]}:{m[2] or '00'}", spelled, flags=re.I
        )
        return spelled, later, bare != text

    def _moment(self, text: str) -> Moment:
        require(not halt_in(text), "holds two times; give the arrival and the departure a column each")
        if _ISO.fullmatch(text):
            with suppress(ValueError):
                time = datetime.fromisoformat(text)
                day = datetime(time.year, time.month, time.day)
                return Moment(day, time - day)
        if packed := _PACKED.fullmatch(text):
            text = f"{packed[1]} {packed[2]}:{packed[3]}:{packed[4] or '00'}{packed[5]}"
        elif re.fullmatch(r"[012]?\d[0-5]\d", text):
            text = f"{text[:-2]}:{text[-2:]}"
        elif serial := _serial(text):
            return serial
        if SHORTENED_TIME.fullmatch(text):
            raise InputError("is not a time; with a point, a time needs two decimals, as in 7.50. Or write it as 07:50")
        match = _CLOCK.search(text)
        if not match or (isinstance(text, NumberCell) or (match["dotted"] and _YEAR_LAST.fullmatch(text))):
            raise InputError("is not a time; write it as 08:05 or 2024-01-31 08:05")
        hour = int(match["hour"])
        minute = int(match["minute"] or match["dotted"])
        second = int(match["second"] or match["dotted_second"] or 0)
        require(minute < 60 and second <= 60 and not (match["half"] and hour > 12), "is not a time of day")
        if match["half"]:
            hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
        clock = timedelta(days=int(match["days"] or 0), hours=hour, minutes=minute, seconds=min(second, 59))
        clock -= self._offset(match["zone"])
        rest = re.sub(r"(?<=\d)T$| at$", "", (text[: match.start()] + text[match.end() :]).strip(" ,;_-"))
        return Moment(self.day(rest) if rest else None, clock)

    def day(self, text: str) -> datetime:
        """Read a date, in digits, with a month's name, or as a spreadsheet's number."""
        require(len(text) <= MAX_CELL_CHARACTERS, "has no valid date; write it as 2024-01-31")
        text = text if isinstance(text, NumberCell) else re.sub(r"[ T](0?0:00(:00)?|12:00(:00)? AM)$", "", text)
        try:
            if match := _YEAR_FIRST.fullmatch(text):
                year, month, day = (int(part) for part in match.groups() if part)
                return datetime(year, month, day)
            if match := _YEAR_LAST.fullmatch(re.sub(r"^[^\W\d]+[.,]* ", "", text)):
                return self._year_last(match.groups())
            if serial := _serial(text):
                return serial.day or _named_month(text)
            return _named_month(text)
        except InputError:
            raise
        except (ValueError, OverflowError):
            raise InputError("has no valid date; write it as 2024-01-31") from None

    def _year_last(self, parts: tuple[str, ...]) -> datetime:
        if self._day_first is None and int(parts[0]) != int(parts[2]) and parts[1] != ".":
            raise InputError(
                f"could be {_date(parts, True):%d %B} or {_date(parts, False):%d %B};"
                " add dates=day_first or dates=month_first, or write the year first"
            )
        return _date(parts, self._day_first is not False)

    def _offset(self, zone: str | None) -> timedelta:
        """Return how far a zone is ahead of the table's, which is that of the first time that names any."""
        if not zone:
            return timedelta()
        digits = re.sub(r"\D", "", zone)
        digits = digits.zfill(4) if len(digits) > 2 else digits.zfill(2) + "00"
        offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:])) * (-1 if "-" in zone else 1)
        require(abs(offset) < 15 * HOUR, f"has no valid zone in {zone}")
        self.zone = offset if self.zone is None else self.zone
        self.zones.add(offset)
        return offset - self.zone


def _has_short_halves(cells: set[str]) -> bool:
    """Tell whether 8:05a is the morning, as in an American timetable, and not an arrival, as in a British one."""
    times = [match for match in map(_BARE.search, cells) if match]
    letters = {time[2].lower() for time in times}
    return ("p" in letters or letters == {"a"}) and all(1 <= int(time[1]) <= 12 for time in times)


def _fits_twelve_hours(cells: set[str]) -> bool:
    """Tell whether there are bare times, and all of them could be from a 12-hour clock."""
    matches = (re.match(r"\W*(\d\d?)[:.]\d\d(?![-/.]\d)", cell) for cell in cells)
    hours = [int(match[1]) for match in matches if match]
    return bool(hours) and all(1 <= hour <= 12 for hour in hours)


def _is_day_first(cells: set[str], near: tuple[datetime, datetime] | None) -> bool | None:
    """Tell whether 03/04 is the third of April. Return None if neither the user nor the dates settle it."""
    if read_options().dates in ("day_first", "month_first"):
        return read_options().dates == "day_first"
    dates = {match.groups() for match in map(_YEAR_LAST.search, cells) if match}
    possible = [day_first for day_first in (True, False) if all(_fits(date, day_first, near) for date in dates)]
    if not possible:
        return not any(int(second) > 12 >= int(first) for first, _, second, _ in dates)
    return possible[0] if len(possible) == 1 else None


def halt_in(text: str) -> tuple[str, str] | None:
    """Return the arrival and departure in a cell such as 08:05-08:07. 08:05-05:00 is one time with its zone."""
    match = _RANGE.fullmatch(text)
    if not match:
        return None
    first, second = (60 * int(time[:-3]) + int(time[-2:]) for time in match.groups())
    return (match[1], match[2]) if "-" not in text or (second - first) % (24 * 60) <= 180 else None


def zone_text(offset: timedelta) -> str:
    """Write an offset from UTC, as in +05:30."""
    sign = "-" if offset < timedelta() else "+"
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"{sign}{hours:02}:{minutes:02}"


def _date(parts: tuple[str, ...], day_first: bool) -> datetime:
    first = int(parts[0])
    second = int(parts[2])
    year = int(parts[3])
    if year < 100:
        year += 2000
    return datetime(year, second, first) if day_first else datetime(year, first, second)


def _fits(parts: tuple[str, ...], day_first: bool, near: tuple[datetime, datetime] | None) -> bool:
    try:
        day = _date(parts, day_first)
    except ValueError:
        return False
    return near is None or near[0] - NEARBY <= day <= near[1] + NEARBY


def _serial(text: str) -> Moment | None:
    """Read a spreadsheet's date or time that has lost its format. Return None for anything else."""
    if not re.fullmatch(r"\d{5}([.,]\d+)?|[01][.,]\d{3,}", text) and not isinstance(text, NumberCell):
        return None
    days = float(text.replace(",", "."))
    if not (0 <= days < 2 or SERIALS[0] <= days <= SERIALS[1]):
        return None
    if days < 2 and re.fullmatch(r"\d\.\d\d?", text):
        return None  # 0.30 may have been typed for half past midnight
    whole = int(days) if days >= 2 else 0
    day = SERIAL_ZERO + (whole + getattr(text, "days_late", 0)) * DAY
    return Moment(day if whole else None, timedelta(seconds=round((days - whole) * 86400)))


def _named_month(text: str) -> datetime:
    from dateutil import parser

    if not re.search("[A-Za-z]{3}", text):
        raise ValueError(text)
    # Two defaults show up any part that the text leaves out.
    defaults = datetime(2000, 1, 1), datetime(2004, 3, 3)
    one, other = (parser.parse(text, default=default, dayfirst=True, ignoretz=True) for default in defaults)
    if one != other or one.hour or one.minute:
        raise ValueError(text)
    return one


def nearest(clock: timedelta, expected: datetime) -> datetime:
    """Return the time of day `clock` on the day that brings it closest to `expected`."""
    time = expected.replace(hour=0, minute=0) + clock % DAY
    return min((time - DAY, time, time + DAY), key=lambda candidate: abs(candidate - expected))
