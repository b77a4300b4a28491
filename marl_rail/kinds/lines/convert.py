"""`convert` for a GTFS feed, which becomes the tables of a line."""

import tempfile
from collections.abc import Callable
from datetime import UTC, date, datetime, time
from pathlib import Path

import networkx as nx

from marl_rail.assumptions import Assumption, assume, collecting_assumptions
from marl_rail.errors import InputError, naming, require
from marl_rail.formats.files.json_files import is_json
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.formats.results import write_assumptions
from marl_rail.formats.tables.csv_files import csv_text
from marl_rail.formats.tables.times import HOUR, MINUTE
from marl_rail.jobs.convert import ConvertConfig, keep_earlier
from marl_rail.jobs.loading import load_railway
from marl_rail.kinds.lines.gtfs.service_day import ServiceDay, read_service_day
from marl_rail.kinds.lines.inference.network import TrainRun, infer_network, overlaid
from marl_rail.notices import each_once, warn

ASSUMPTIONS = "feed_assumptions.csv"  # `schedule` may write its own into the same folder


def converts(source: Path) -> bool:
    return not is_json(source)


def convert(config: ConvertConfig) -> Path:
    """Write one service day of the feed as tables, and return their folder."""
    with collecting_assumptions() as assumptions:
        return _write_tables(config, assumptions)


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
    files = {folder / f"{name}.csv": text for name, text in tables.items()}
    changed = any(path.is_file() and path.read_bytes() != text.encode() for path, text in files.items())
    if changed and (folder / "results.json").exists():
        warn(f"The results in {folder} are those of the earlier tables.")
    for path, text in files.items():
        keep_earlier(path, text.encode())
        write_atomically(path, text)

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


def _network(source: str, service: ServiceDay) -> "tuple[nx.Graph[str], list[TrainRun]]":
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


def _clock(source: str, service: ServiceDay, runs: list[TrainRun]) -> Callable[[int], str]:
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
