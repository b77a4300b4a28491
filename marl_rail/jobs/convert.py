"""Turn a GTFS feed into line tables, or a Flatland drawing into a level."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from pathlib import Path

import networkx as nx

from marl_rail.assumptions import Assumption, assume, collecting_assumptions
from marl_rail.errors import InputError, naming, require
from marl_rail.formats.environments.json_railways import read_json_file
from marl_rail.formats.files.json_files import is_json
from marl_rail.formats.files.safekeeping import backup_of, files_as_input, write_atomically, writing
from marl_rail.formats.results import write_assumptions
from marl_rail.formats.tables.times import HOUR, MINUTE
from marl_rail.jobs.loading import load_railway
from marl_rail.kinds.flatland.formats.drawings import is_drawing, level_in
from marl_rail.kinds.flatland.formats.saving import level_bytes
from marl_rail.kinds.lines.formats.schedule import csv_text
from marl_rail.kinds.lines.gtfs.service_day import ServiceDay, read_service_day
from marl_rail.kinds.lines.inference.network import Run, infer_network, overlaid
from marl_rail.notices import each_once, warn

ASSUMPTIONS = "feed_assumptions.csv"  # `schedule` may write its own into the same folder


@dataclass
class ConvertConfig:
    source: str = ""
    date: str | None = None
    route: str | None = None
    out: str = ""


def convert(config: ConvertConfig) -> Path:
    """Convert the source, and return what was written."""
    require(config.source and config.out, "give a feed or a drawing as source=PATH, and where to write as out=DIR")
    if is_json(Path(config.source)):
        return _write_level(config)
    with collecting_assumptions() as assumptions:
        return _write_tables(config, assumptions)


def _write_level(config: ConvertConfig) -> Path:
    """Write a drawing or a level as a level: to `out` if that names a JSON file, and otherwise into that folder."""
    require(config.date is None and config.route is None, "date and route apply only to a GTFS feed")
    with files_as_input():
        file = read_json_file(Path(config.source).expanduser())
    with naming(file.path):
        level = level_in(file.content, file.name)
    out = Path(config.out).expanduser()
    path = out if is_json(out) else out / f"{file.name}.json.gz"
    require(not (path.exists() and path.samefile(file.path)), f"out={out} would replace the source; choose another")
    content = level_bytes(path, level)
    _keep_earlier(path, content)
    write_atomically(path, content)
    stops = sum(len(train.stops) for train in level.trains)
    print(f"{len(level.trains)} trains, {stops} stops, {level.points} cells of track, {level.max_steps} ticks")
    if is_drawing(file.content):
        print("A drawing has no weights or events. The level has the ECML 2026 challenge's weights, and no events.")
    print(f"Wrote {path}. Use it as env={path}")
    return path


def _write_tables(config: ConvertConfig, assumptions: list[Assumption]) -> Path:
    folder = Path(config.out).expanduser()
    routes = (config.route or "").strip("[]").split(",")
    require(not folder.is_file(), f"out={folder}: cannot write there: it is a file")
    service = read_service_day(Path(config.source).expanduser(), _day(config.date), [r.strip() for r in routes if r])
    with naming(config.source):
        graph, runs = _network(config.source, service)
    written = _clock(config.source, service, runs)
    calls = [
        (run.name, stop.station, written(stop.arrival), written(stop.departure), stop.min_halt, stop.min_run, 1)
        for run in runs
        for stop in run.stops
    ]
    tables = {
        "stations": csv_text(("station", "tracks"), graph.nodes(data="tracks")),
        "sections": csv_text(("from", "to", "tracks"), graph.edges(data="tracks")),
        "timetable": csv_text(("train", "station", "arrival", "departure", "min_halt", "min_run", "priority"), calls),
    }
    _require_loadable(config.source, tables)
    changed = any(
        path.is_file() and path.read_bytes() != text.encode()
        for name, text in tables.items()
        for path in [folder / f"{name}.csv"]
    )
    if changed and (folder / "results.json").exists():
        warn(f"The results in {folder} are those of the earlier tables.")
    for name, text in tables.items():
        _keep_earlier(folder / f"{name}.csv", text.encode())
        write_atomically(folder / f"{name}.csv", text)

    write_assumptions(folder / ASSUMPTIONS, assumptions)

    print(f"Service day {service.day}" + ", the busiest in the feed" * (config.date is None))
    passes = len(calls) - sum(len(run.stops) for own in service.runs.values() for run in own)
    print(
        f"{len(runs)} trains, {len(graph)} stations, {graph.number_of_edges()} sections, {passes} passes interpolated"
    )
    for reason in service.left_out:
        print(reason)
    print(f"Wrote {folder}. All that was assumed is in {ASSUMPTIONS}. Use it as env={folder}")
    return folder


def _network(source: str, service: ServiceDay) -> "tuple[nx.Graph[str], list[Run]]":
    """Infer the track of each mode by itself. Return the whole network, and the runs with their passes."""
    graphs = []
    runs = []
    for own_runs in service.runs.values():
        graph, with_passes = infer_network(source, own_runs, service.positions, service.lengths)
        graphs.append(graph)
        runs += with_passes
    taken = "each station and section gets the fewest tracks that the timetable needs"
    assume(source, taken, "GTFS has no track counts.", "Edit them in stations.csv and sections.csv.")
    return overlaid(graphs), runs


def _clock(source: str, service: ServiceDay, runs: list[Run]) -> Callable[[int], str]:
    """Return a function that writes a minute by the stations' clocks, with their offset if that changes."""
    require(1800 < service.day.year < 2999, f"the service day {service.day} lies centuries away; give date=")
    zone = service.zone or UTC
    noon = datetime.combine(service.day, time(12), zone)
    minutes = {minute for run in runs for stop in run.stops for minute in stop[1:3]}

    def local(minute: int) -> datetime:
        return (noon.astimezone(UTC) - 12 * HOUR + minute * MINUTE).astimezone(zone)

    changes = len({local(minute).utcoffset() for minute in minutes}) > 1
    if changes:
        reason = f"The clocks of {zone} change while these trains run."
        assume(source, "each time has its offset from UTC", reason, "Another date= avoids that.")
    return lambda minute: local(minute).isoformat(" ", "minutes")[: None if changes else len("2024-01-31 08:05")]


def _require_loadable(source: str, tables: dict[str, str]) -> None:
    with tempfile.TemporaryDirectory() as folder, each_once(silent=True), collecting_assumptions():
        for name, text in tables.items():
            write_atomically(Path(folder, f"{name}.csv"), text)
        try:
            load_railway(folder)
        except InputError as error:
            cause = str(error).replace(folder, "").lstrip("/\\")
            raise InputError(f"{source} gives no usable line, so nothing is written: {cause}") from None


def _day(text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"date={text} is not a date; write it as 2024-01-31") from None


def _keep_earlier(path: Path, content: bytes) -> None:
    """Move a file that differs out of the way, since it may hold the user's edits."""
    if path.is_file() and path.read_bytes() != content:
        with writing(kept := backup_of(path)):
            path.rename(kept)
        print(f"The earlier {path.name} is kept as {kept.name}")
