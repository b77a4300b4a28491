"""The stations of a GTFS feed: which stops belong together, what they are called, and where they lie."""

import re
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

from marl_rail.errors import require
from marl_rail.formats.tables.cells import FORMULA_MARKS, cell_error, normalised
from marl_rail.kinds.lines.gtfs.feed import Feed
from marl_rail.kinds.lines.inference.positions import Position, kilometres

SAME_STATION_KILOMETRES = 1.0
MAX_STOPS = 3_000_000
MAX_COMPARED = 200  # stations of the same name
_PLATFORM = re.compile(r"(?<=\S)[ ,(-]+(platform|track|gleis|voie|spoor) \w{1,3}\)?$", re.IGNORECASE)


class _StopRow(NamedTuple):
    """A row of stops.txt, without its id."""

    name: str
    parent: str
    latitude: str
    longitude: str
    location_type: str
    platform_code: str


@dataclass
class FeedStations:
    """The stations of a feed by name, with the stops that belong to each."""

    of_stop: dict[str, str] = field(default_factory=dict)
    platforms: dict[str, str] = field(default_factory=dict)  # of each stop, or "" if the feed tells of none
    positions: dict[str, Position] = field(default_factory=dict)
    parts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # the parents or lone stops of each


def read_stations(feed: Feed) -> FeedStations:
    """Group the stops into stations. Namesakes are one, unless they are far apart or the feed declares two."""
    stops = _read_stops(feed)
    parents = {row.parent for row in stops.values()} | {stop for stop, row in stops.items() if row.location_type == "1"}
    found = FeedStations()
    of_part = dict[str, str]()
    namesakes = defaultdict[str, list[str]](list)
    declared = set()
    platforms = Counter(_PLATFORM.sub("", table_name(row.name)) for row in stops.values() if not row.parent)
    for stop in stops:
        top = _topmost(stop, stops)
        part = stops[top].parent or top  # platforms belong together even if their station is missing
        if part not in of_part:
            name = table_name(stops[top].name) or table_name(top)
            position = _position(stops[top]) or _position(stops[stop])
            without_platform = _PLATFORM.sub("", name)
            if part not in parents and platforms[without_platform] > 1:
                name = without_platform
            near = (
                other
                for other in namesakes[name][:MAX_COMPARED]
                if not (part in parents and other in declared) and _are_near(position, found.positions.get(other))
            )
            station = next(near, None) or unused_name(name, table_name(part), found.parts)
            if station not in found.parts:
                namesakes[name].append(station)
            of_part[part] = station
            found.parts[station].append(part)
            if part in parents:
                declared.add(station)
            if position:
                found.positions.setdefault(station, position)
        found.of_stop[stop] = of_part[part]
        found.platforms[stop] = _platform(stop, stops[stop])
    return found


def _platform(stop: str, row: _StopRow) -> str:
    if row.platform_code:
        return row.platform_code
    return stop if row.parent or _PLATFORM.search(row.name) else ""


def _read_stops(feed: Feed) -> dict[str, _StopRow]:
    stops: dict[str, _StopRow] = {}
    optional = "stop_name parent_station stop_lat stop_lon location_type platform_code"
    for line, (stop, *cells) in feed.rows("stops.txt", "stop_id", optional):
        row = _StopRow(*cells)
        first = stops.setdefault(stop, row)
        if first.name != row.name or first.parent != row.parent:
            raise feed.problem("stops.txt", line, f"stop_id {stop} is given twice")
        require(len(stops) <= MAX_STOPS, f"{feed.path}: more than {MAX_STOPS:,} stops")
    return stops


def _topmost(stop: str, stops: dict[str, _StopRow]) -> str:
    """Follow a stop's parents upwards: a boarding area has a platform, and that has a station."""
    for _ in range(2):
        if stops[stop].parent in stops:
            stop = stops[stop].parent
    return stop


def table_name(text: str) -> str:
    """Return a name as our tables will read it back."""
    name = " ".join(re.sub(r"[\0-\x1f]", " ", normalised(text)).split())[:200].strip()
    return name[1:] if name[:1] == "'" and name[1:2] in FORMULA_MARKS else name


def unused_name(name: str, code: str, taken: Container[str]) -> str:
    """Return the name, with `code` added if it is taken or if a table could not hold it."""
    unusable = not re.search(r"\w", name) or cell_error(name) or name in ("do.", "ditto")
    name = f"{name} ({code or 'no id'})".strip() if name in taken or unusable else name
    while name in taken:
        name += "+"
    return name


def _are_near(one: Position | None, other: Position | None) -> bool:
    return not one or not other or kilometres(one, other) < SAME_STATION_KILOMETRES


def _position(stop: _StopRow) -> Position | None:
    latitude = decimal(stop.latitude)
    longitude = decimal(stop.longitude)
    if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 180:
        return None
    return (latitude, longitude) if latitude or longitude else None


def decimal(text: str) -> float | None:
    """Return the number in a cell, or None if it holds none."""
    if len(text) < 40 and re.fullmatch(r"[-+]?(\d{0,12}\.?\d+|\d{1,12}\.)([eE][-+]?\d)?", text):
        return float(text)
    return None
