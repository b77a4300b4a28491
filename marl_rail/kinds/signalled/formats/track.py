"""The tables `track` and `signals`, from which the sections and the platforms follow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, require
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import read_table
from marl_rail.kinds.signalled.formats.cells import figure, require_units
from marl_rail.kinds.signalled.model import KMH, Platform, Track, TrackLayout
from marl_rail.railway.model import EAST, WEST

MAX_TRACKS = 5000
MAX_METRES = 200_000  # of one track
MIN_KMH = 5
MAX_KMH = 600
MAX_GRADIENT = 100  # per mille
DIRECTIONS = {"east": EAST, "eastbound": EAST, "e": EAST, "west": WEST, "westbound": WEST, "w": WEST}
METRES = {"metres": ("meters", "length")}
SPEED_LIMIT = {"kmh": ("km/h", "kph", "speed", "speed limit", "max speed")}
TRACK_COLUMNS = {"from": ("from node",), "to": ("to node",), **METRES, **SPEED_LIMIT}


class TrackRow(NamedTuple):
    """A row of the table `track`, in its own units."""

    west: str
    east: str
    metres: float
    kmh: float
    gradient: float = 0.0
    section: str = ""
    platform: str = ""
    station: str = ""
    source: str = ""


def read_track_plan(track_at: Location, signals_at: Location) -> TrackLayout:
    """Read both tables."""
    rows = _read_tracks(track_at)
    nodes = {node for row in rows for node in (row.west, row.east)}
    table = read_table(signals_at, {"node": ("signal",), "direction": ()}, may_be_empty=True)
    table.choose_by_names("node", nodes)
    table.tidy_names("node")
    signals = set()
    for row in table.rows:
        with table.checking(row):
            row.require("node", row.text("node") in nodes, f"the signal at {row.text('node')} is on no track")
            direction = row.text("direction")
            row.require(
                "direction", direction.casefold() in DIRECTIONS, f"a direction is east or west, not {direction}"
            )
            signals.add((row.text("node"), DIRECTIONS[direction.casefold()]))
    table.finish()
    return track_plan(rows, frozenset(signals))


def _read_tracks(where: Location) -> list[TrackRow]:
    names = ("section", "platform", "station")
    table = read_table(where, TRACK_COLUMNS, dict.fromkeys(("gradient", *names), ()))
    require(len(table.rows) <= MAX_TRACKS, f"{table.where}: more than {MAX_TRACKS:,} tracks")
    require_units(table, {"metres": "metres", "kmh": "km/h", "gradient": "per mille"})
    for columns in (("from", "to"), ("section",), ("platform",), ("station",)):
        table.tidy_names(*columns)
    rows = []
    for row in table.rows:
        with table.checking(row):
            require(row.text("from") != row.text("to"), f"the track joins {row.text('to')} to itself")
            metres = figure(row, "metres", 1, MAX_METRES)
            kmh = figure(row, "kmh", MIN_KMH, MAX_KMH)
            gradient = figure(row, "gradient", -MAX_GRADIENT, MAX_GRADIENT, 0)
            section, platform, station = (row.text(name) if row.has(name) else "" for name in names)
            figures = metres, kmh, gradient
            rows.append(
                TrackRow(row.text("from"), row.text("to"), *figures, section, platform, station, table.place(row))
            )
    table.finish()
    graph: nx.DiGraph[str] = nx.DiGraph([(row.west, row.east) for row in rows])
    if not nx.is_directed_acyclic_graph(graph):
        circle = [edge[:2] for edge in nx.find_cycle(graph)]
        last = [row for row in rows if (row.west, row.east) in circle][-1]
        nodes = ", ".join(west for west, _ in circle)
        raise InputError(f"{last.source}: the tracks through {nodes} lead round in a circle; each row must point east")
    return rows


def track_plan(rows: Sequence[TrackRow], signals: frozenset[tuple[str, int]]) -> TrackLayout:
    """Return the plan of these tracks, which all point east."""
    names = _section_names(rows)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    tracks = tuple(
        Track(row.west, row.east, row.metres, row.kmh * KMH, row.gradient / 1000, numbers[name], row.source)
        for row, name in zip(rows, names, strict=True)
    )
    return TrackLayout(tuple(numbers), _platforms(rows, names), tracks, signals)


def _section_names(rows: Sequence[TrackRow]) -> list[str]:
    """Return each track's section. Tracks without one that meet on one side of a node are a switch, and share one."""
    names = [row.section or f"{row.west}-{row.east}" for row in rows]
    meeting = defaultdict[tuple[str, str], list[int]](list)
    for number, row in enumerate(rows):
        if not row.section:
            meeting[row.west, "east"].append(number)
            meeting[row.east, "west"].append(number)
    switches = {side: tracks for side, tracks in meeting.items() if len(tracks) > 1}
    joined: nx.Graph[int] = nx.Graph(pair for tracks in switches.values() for pair in pairwise(tracks))
    for (node, side), tracks in reversed(switches.items()):
        has_two = (node, "east") in switches and (node, "west") in switches
        for number in nx.node_connected_component(joined, tracks[0]):
            names[number] = f"switch {side} of {node}" if has_two else f"switch {node}"
    return names


def _platforms(rows: Sequence[TrackRow], sections: Sequence[str]) -> tuple[Platform, ...]:
    """Join the tracks that follow each other and name the same platform."""
    with_platforms = {row.station for row in rows if row.platform}
    groups = defaultdict[tuple[str, str], list[int]](list)
    for number, row in enumerate(rows):
        if row.platform:
            groups[row.station or row.platform, row.platform].append(number)
        elif row.station and row.station not in with_platforms:
            groups[row.station, sections[number]].append(number)
            taken = f"track {row.west}-{row.east} is a platform of {row.station}"
            assume(row.source, taken, "That station names no platform.", "Fill in the column platform.")
    platforms = []
    for (station, name), tracks in groups.items():
        by_west = {rows[track].west: track for track in tracks}
        eastern_nodes = {rows[track].east for track in tracks}
        chain = [track for track in tracks if rows[track].west not in eastern_nodes][:1]
        while rows[chain[-1]].east in by_west:
            chain.append(by_west[rows[chain[-1]].east])
        for track in tracks:
            advice = "its tracks must follow each other, and every other platform needs a name of its own"
            require(track in chain, f"{rows[track].source}: platform {name} of {station} is in two places; {advice}")
        platforms.append(Platform(station, name, tuple(chain), sum(rows[track].metres for track in chain)))
    return tuple(platforms)
