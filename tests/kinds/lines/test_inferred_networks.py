"""A random network, written as a feed or as a printed timetable, is read back, or each difference is named."""

import csv
from itertools import pairwise
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marl_rail.assumptions import collecting_assumptions
from marl_rail.jobs.convert import ConvertConfig, convert
from marl_rail.kinds.lines.formats.timetable import read_timetable


@st.composite
def networks(draw):
    """Gives track on a lattice, with junctions and rings, and journeys as the minute at each stop."""
    track = nx.Graph()
    track.add_node((0, 0))
    for _ in range(draw(st.integers(3, 20))):
        row, column = draw(st.sampled_from(sorted(track)))
        down, right = draw(st.sampled_from([(0, 1), (1, 0), (0, -1), (-1, 0)]))
        track.add_edge((row, column), (row + down, column + right))
    journeys = []
    unserved = nx.Graph(track)
    while unserved.number_of_edges():
        one, other = draw(st.sampled_from(sorted(unserved.edges)))
        onward = nx.single_source_shortest_path(nx.restricted_view(track, [one], []), other)
        way = [one, *draw(st.sampled_from(sorted(onward.values(), key=len, reverse=True)))]
        unserved.remove_edges_from(pairwise(way))
        journeys.append({spot: 6 * k for k, spot in enumerate(way)})
    for _ in range(draw(st.integers(0, 3))):
        way = nx.shortest_path(track, *draw(st.permutations(sorted(track)))[:2])
        journeys.append({spot: 4 * k for k, spot in enumerate(way) if k in (0, len(way) - 1) or draw(st.booleans())})
    return track, journeys


def name_of(spot):
    return "Halt" + "".join(chr(ord("m") + step) if abs(step) < 12 else "z" * abs(step) for step in spot)


def clock(number, minute):
    hours, minutes = divmod(60 + 31 * number + minute, 60)
    return f"{hours}:{minutes:02}:00"


def through_a_feed(track, journeys):
    calls = [
        f"T{number},{name_of(spot)},{minute},{clock(number, minute)}"
        for number, journey in enumerate(journeys)
        for spot, minute in journey.items()
    ]
    files = {
        "routes": ["route_id,route_type", "r,2"],
        "calendar_dates": ["service_id,date,exception_type", "once,20240605,1"],
        "stops": [
            "stop_id,stop_lat,stop_lon",
            *(f"{name_of(spot)},{2 + spot[0] / 20},{2 + spot[1] / 20}" for spot in track),
        ],
        "trips": ["route_id,service_id,trip_id", *(f"r,once,T{number}" for number in range(len(journeys)))],
        "stop_times": ["trip_id,stop_id,stop_sequence,departure_time", *calls],
    }
    Path("feed").mkdir(exist_ok=True)
    for name, lines in files.items():
        Path("feed", f"{name}.txt").write_text("\n".join(lines))
    convert(ConvertConfig("feed", out="line"))
    sections, assumptions = (
        list(csv.reader(Path("line", f"{name}.csv").read_text().splitlines()))[1:]
        for name in ("sections", "feed_assumptions")
    )
    return [row[:2] for row in sections], [row[1] for row in assumptions]


def through_a_page(track, journeys):
    lines = []
    for number, journey in enumerate(journeys):
        lines.append(f"Station,T {number}")
        lines += [f"{name_of(spot)},{clock(number, minute)}" for spot, minute in journey.items()]
    Path("page.csv").write_text("\n".join(lines))
    with collecting_assumptions() as assumptions:
        line = read_timetable(Path("page.csv"), None).line
    return line.sections, [assumption.taken for assumption in assumptions]


@pytest.mark.parametrize("read_back", [through_a_feed, through_a_page])
@settings(max_examples=60)
@given(network=networks())
def test_a_network_is_read_back_or_its_differences_are_named(read_back, network):
    track, journeys = network
    found, assumed = read_back(track, journeys)
    true = {frozenset(map(name_of, section)) for section in track.edges}
    for section in true ^ set(map(frozenset, found)):
        assert any(section <= set(taken.replace(",", " ").split()) for taken in assumed), (section, assumed)
