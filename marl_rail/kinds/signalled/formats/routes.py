"""The table `routes`, which states blocking times in place of track, signals and physics."""

import math

from marl_rail.errors import require
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import read_table
from marl_rail.kinds.signalled.formats.cells import in_seconds, require_units, seconds
from marl_rail.kinds.signalled.model import Platform, RouteTable, TabledRoute

MAX_ROWS = 100_000
ROUTE_COLUMNS = {"route": (), "from": (), "to": (), "seconds": (), "section": (), "released": in_seconds("released")}


def read_route_table(where: Location) -> RouteTable:
    """Read a row for each route and section. All rows of a route agree on its other columns."""
    table = read_table(where, ROUTE_COLUMNS, {"stock": (), "station": ()})
    require(len(table.rows) <= MAX_ROWS, f"{table.where}: more than {MAX_ROWS:,} rows")
    require_units(table, {"seconds": "seconds", "released": "seconds"})
    table.tidy_names("from", "to")
    sections = dict[str, int]()
    routes = dict[tuple[str, str], TabledRoute]()
    stations = dict[str, str]()
    for row in table.rows:
        with table.checking(row):
            stock, start, station = (row.text(name) if row.has(name) else "" for name in ("stock", "from", "station"))
            stated = TabledRoute(row.text("route"), stock, start, row.text("to"), seconds(row, "seconds"), ())
            route = routes.setdefault((stated.name, stock), stated)
            require(route[:-1] == stated[:-1], f"route {route.name} has another from, to or seconds in an earlier row")
            section = sections.setdefault(row.text("section"), len(sections))
            is_new = section not in dict(route.releases)
            row.require("section", is_new, f"route {route.name} lists section {row.text('section')} twice")
            released = seconds(row, "released") if row.has("released") else None
            routes[route.name, stock] = route._replace(releases=(*route.releases, (section, released)))
            if station:
                known = stations.setdefault(route.end, station)
                row.require("station", known == station, f"{route.end} is a platform of {known} in an earlier row")
    table.finish()
    platforms = tuple(Platform(station, node, (), math.inf) for node, station in stations.items())
    return RouteTable(tuple(sections), platforms, tuple(routes.values()))
