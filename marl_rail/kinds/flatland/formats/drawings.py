"""Read the JSON that the Flatland Environment Drawing Tool saves."""

from collections import defaultdict
from typing import Any

from marl_rail.errors import naming, require
from marl_rail.formats.files.json_files import as_int, as_list, describe
from marl_rail.kinds.flatland.formats.levels import (
    MAX_STEPS,
    MAX_STOPS,
    MAX_TRACK,
    MAX_TRAINS,
    Grid,
    cell_of,
    cells_of,
    checked_speed,
    grid_of,
    level_of,
    require_within_limits,
)
from marl_rail.kinds.flatland.railway.level import (
    ECML_WEIGHTS,
    LATEST,
    Level,
    LevelStop,
    LevelTrain,
    Position,
    Station,
    speed_from,
)
from marl_rail.kinds.stations.railway.transitions import exits

OWN_KEYS = "flatlandLine", "flatlandTimetable", "gridDimensions", "overpasses"
LISTS = {
    "flatlandLine": ("agent_positions", "agent_directions", "agent_targets", "agent_speeds"),
    "flatlandTimetable": ("earliest_departures", "latest_arrivals"),
}
NO_ROUTE = -1  # the heading that the tool writes where it has found none


def is_drawing(content: Any) -> bool:
    """Tell whether a JSON file's content comes from the drawing tool."""
    return isinstance(content, dict) and "format" not in content and any(key in content for key in OWN_KEYS)


def map_in(content: Any, name: str) -> Level:
    """Return the level that a level's file or a drawing holds. A drawing may have no trains."""
    return _drawn_level(content, name) if is_drawing(content) else level_of(content, name)


def level_in(content: Any, name: str) -> Level:
    """Return the level that a level's file or a drawing holds, with its trains."""
    level = map_in(content, name)
    require(level.trains, "the drawing has no trains; add a timetable in the tool, or have some drawn with trains=N")
    return level


def _drawn_level(content: dict[str, Any], name: str) -> Level:
    """The file holds no weights, so the level gets those of the ECML 2026 challenge."""
    grid = grid_of(_field(content, "grid", "the drawing"))
    trains = []
    max_steps = 1
    if content.get("flatlandLine") is not None:
        for number, entry in enumerate(_entries(content)):
            with naming(f"train {number}"):
                trains.append(_train(entry, grid))
    if trains:
        last_step = _field(content["flatlandTimetable"], "max_episode_steps", "flatlandTimetable")
        max_steps = as_int(last_step, "flatlandTimetable.max_episode_steps", 1, MAX_STEPS)
    level = Level(
        name,
        grid,
        max_steps,
        tuple(trains),
        version=2,
        level_free=cells_of(content.get("overpasses", []), "overpasses", grid),
        weights=ECML_WEIGHTS,
        known_stations=_stations(content.get("stations", []), grid),
    )
    require_within_limits(level)
    return level


def _field(holder: Any, key: str, what: str) -> Any:
    require(isinstance(holder, dict), f"{what} must be an object, not {describe(holder)}")
    require(key in holder, f"{what} lacks {key}")
    return holder[key]


def _entries(content: dict[str, Any]) -> list[dict[str, Any]]:
    """Return for each train its entry in each of the lists."""
    lists = {}
    for group, keys in LISTS.items():
        for key in keys:
            lists[key] = as_list(_field(_field(content, group, "the drawing"), key, group), key, 0, MAX_TRAINS)
    count = len(lists["agent_positions"])
    for key, entries in lists.items():
        require(len(entries) == count, f"{key} has {len(entries)} trains, but agent_positions has {count}")
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _train(entry: dict[str, Any], grid: Grid) -> LevelTrain:
    """The groups of cells are the start, the platforms of each stop, and the target, which has no headings."""
    groups = as_list(entry["agent_positions"], "agent_positions", 2, MAX_STOPS)
    headings = as_list(entry["agent_directions"], "agent_directions", len(groups) - 1, len(groups))
    departures = as_list(entry["earliest_departures"], "earliest_departures", len(groups) - 1, len(groups))
    arrivals = as_list(entry["latest_arrivals"], "latest_arrivals", len(groups), len(groups))
    start, *calls = (_positions(groups[k], headings[k], k, grid) for k in range(len(groups) - 1))
    stops = [
        LevelStop(platforms, _step(arrivals, "latest_arrivals", k), _step(departures, "earliest_departures", k))
        for k, platforms in enumerate(calls, 1)
    ]
    row, column = cell_of(entry["agent_targets"], "agent_targets", grid)
    speed = entry["agent_speeds"]
    require(
        type(speed) in (int, float) and 1e-9 < speed <= 1,
        f"agent_speeds must be above 0 and at most 1, not {describe(speed)}",
    )
    return LevelTrain(
        start=start[0][:2],
        heading=start[0][2],
        targets=tuple((row, column, heading) for heading in range(4) if exits(grid[row][column], heading)),
        speed=checked_speed(speed_from(speed), "agent_speeds"),
        earliest_departure=_step(departures, "earliest_departures", 0),
        latest_arrival=_step(arrivals, "latest_arrivals", len(groups) - 1),
        stops=tuple(stops),
    )


def _positions(cells: Any, headings: Any, group: int, grid: Grid) -> tuple[Position, ...]:
    cells = as_list(cells, f"agent_positions[{group}]", 1, MAX_STOPS)
    headings = as_list(headings, f"agent_directions[{group}]", len(cells), len(cells))
    where = f"stop {group}" if group else "its start"
    require(NO_ROUTE not in headings, f"the drawing tool has found no route from {where}; mend the line there")
    return tuple(
        (*cell_of(cell, f"agent_positions[{group}]", grid), as_int(heading, f"agent_directions[{group}]", 0, 3))
        for cell, heading in zip(cells, headings, strict=True)
    )


def _step(steps: list[Any], key: str, group: int) -> int:
    return as_int(steps[group], f"{key}[{group}]", 0, LATEST)


def _stations(value: Any, grid: Grid) -> tuple[Station, ...]:
    """The file has an entry for each platform. Those with one `id` make a station."""
    cells = defaultdict(list)
    for k, entry in enumerate(as_list(value, "stations", 0, MAX_TRACK)):
        name, row, column = (_field(entry, key, f"stations[{k}]") for key in ("id", "r", "c"))
        cells[describe(name)].append(cell_of([row, column], f"stations[{k}]", grid, needs_track=False))
    return tuple(map(tuple, cells.values()))
