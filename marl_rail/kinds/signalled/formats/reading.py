"""A folder or a workbook with the tables of a signalled railway."""

from dataclasses import replace
from pathlib import Path

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.formats.line_tables import find_table
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import Table
from marl_rail.kinds.signalled.formats.routes import read_route_table
from marl_rail.kinds.signalled.formats.stock import read_stock
from marl_rail.kinds.signalled.formats.timetable import TimetableReader, read_connections, read_stops, read_trains
from marl_rail.kinds.signalled.formats.track import read_track_plan
from marl_rail.kinds.signalled.model import RouteTable, SignalledRailway, Stock, TrackLayout
from marl_rail.notices import some_of


def read_signalled(source: Path) -> SignalledRailway:
    """Read all tables. Whether each train can reach its stops shows only when the railway is compiled."""
    trains = read_trains(_table(source, "train"))
    read = _with_routes if find_table(source, "route") else _with_track
    infrastructure, stock = read(source, trains)
    stops = read_stops(find_table(source, "stop"))
    reader = TimetableReader(trains, stops, stock, infrastructure.ends, infrastructure.platforms)
    services = reader.services()
    connections = read_connections(find_table(source, "connection"), services)
    return SignalledRailway(infrastructure, services, reader.epoch, connections)


def _table(source: Path, name: str) -> Location:
    where = find_table(source, name)
    if where is None:
        needs = "track, signals, stock and trains, or routes and trains"
        missing = name if name in ("track", "stock") else f"{name}s"
        raise InputError(f"{source}: the table {missing} is missing. A signalled railway needs {needs}")
    return where


def _with_track(source: Path, trains: Table) -> tuple[TrackLayout, dict[str, Stock]]:
    plan = read_track_plan(_table(source, "track"), _table(source, "signal"))
    stock = read_stock(_table(source, "stock"), trains.names_in("stock"))
    steady = [name for name, each in stock.items() if not each.effort]
    if steady and any(track.gradient for track in plan.tracks):
        taken = f"gradients change the energy of {some_of(steady)}, but not the running times"
        assume(source, taken, "The stock has a constant acceleration.", "Give it a railtoolkit file.")
    return plan, stock


def _with_routes(source: Path, trains: Table) -> tuple[RouteTable, dict[str, Stock]]:
    """A type of stock is then only a name, and an end is any node where a train begins or ends without a platform."""
    for name in ("track", "signal", "stock"):
        other = find_table(source, name)
        require(
            not other, f"{other}: it would have no effect beside a table of routes, which states all times; keep one"
        )
    table = read_route_table(_table(source, "route"))
    stock = {row.text("stock"): Stock(row.text("stock")) for row in trains.rows if row.has("stock")}
    nodes = {node for route in table.routes for node in (route.start, route.end)}
    named = {row.text(column) for row in trains.rows for column in ("from", "to") if row.has(column)}
    ends = (named & nodes) - {platform.name for platform in table.platforms}
    return replace(table, ends=frozenset(ends)), stock
