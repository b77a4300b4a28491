"""The stations of a GTFS feed: which stops belong together, what they are called, and where they lie."""

import re
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass, field

from marl_rail.errors import require
from marl_rail.formats.gtfs.feed import Feed
from marl_rail.formats.tables.cells import FORMULA_MARKS, flaw, normal
from marl_rail.railway.inference.positions import Position, kilometres

SAME_STATION_KILOMETRES = 1.0
MOST_STOPS, MOST_COMPARED = 3_000_000, 200  # namesakes
_PLATFORM = re.compile(r"(?<=\S)[ ,(-]+(platform|track|gleis|voie|spoor) \w{1,3}\)?$", re.IGNORECASE)


@dataclass
class Stations:
    of_stop: dict[str, str] = field(default_factory=dict)
    positions: dict[str, Position] = field(default_factory=dict)
    parts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # the parents or lone stops of each


def read_stations(feed: Feed) -> Stations:
    """Stops with one name are one station, unless they are far apart or the feed declares two."""
    stops: dict[str, list[str]] = {}
    for line, (stop, *row) in feed.rows(
        "stops.txt", "stop_id", "stop_name parent_station stop_lat stop_lon location_type"
    ):
        if stops.setdefault(stop, row)[:2] != row[:2]:
            raise feed.problem("stops.txt", line, f"stop_id {stop} is given twice")
        require(len(stops) <= MOST_STOPS, f"{feed.path}: more than {MOST_STOPS:,} stops")
    parents = {row[1] for row in stops.values()} | {stop for stop, row in stops.items() if row[4] == "1"}
    found = Stations()
    of_part = dict[str, str]()
    namesakes = defaultdict[str, list[str]](list)
    declared = set()
    platforms = Counter(_PLATFORM.sub("", table_name(row[0])) for row in stops.values() if not row[1])
    for stop in stops:
        top = stop
        for _ in range(2):  # a boarding area has a platform, and that has a station
            top = stops[top][1] if stops[top][1] in stops else top
        part = stops[top][1] or top  # platforms belong together even if their station is missing
        if part not in of_part:
            name = table_name(stops[top][0]) or table_name(top)
            position = _position(stops[top]) or _position(stops[stop])
            name = name if part in parents or platforms[_PLATFORM.sub("", name)] < 2 else _PLATFORM.sub("", name)
            near = (
                other
                for other in namesakes[name][:MOST_COMPARED]
                if not (part in parents and other in declared) and _are_near(position, found.positions.get(other))
            )
            station = next(near, None) or unused_name(name, table_name(part), found.parts)
            if station not in found.parts:
                namesakes[name].append(station)
            of_part[part] = station
            found.parts[station].append(part)
            declared.update([station] * (part in parents))
            if position:
                found.positions.setdefault(station, position)
        found.of_stop[stop] = of_part[part]
    return found


def table_name(text: str) -> str:
    """As our tables will read it back."""
    name = " ".join(re.sub(r"[\0-\x1f]", " ", normal(text)).split())[:200].strip()
    return name[1:] if name[:1] == "'" and name[1:2] in FORMULA_MARKS else name


def unused_name(name: str, code: str, taken: Container[str]) -> str:
    unusable = not re.search(r"\w", name) or flaw(name) or name in ("do.", "ditto")
    name = f"{name} ({code or 'no id'})".strip() if name in taken or unusable else name
    while name in taken:
        name += "+"
    return name


def _are_near(one: Position | None, other: Position | None) -> bool:
    return not one or not other or kilometres(one, other) < SAME_STATION_KILOMETRES


def _position(stop: list[str]) -> Position | None:
    latitude = decimal(stop[2])
    longitude = decimal(stop[3])
    if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 180:
        return None
    return (latitude, longitude) if latitude or longitude else None


def decimal(text: str) -> float | None:
    return (
        float(text)
        if len(text) < 40 and re.fullmatch(r"[-+]?(\d{0,12}\.?\d+|\d{1,12}\.)([eE][-+]?\d)?", text)
        else None
    )
