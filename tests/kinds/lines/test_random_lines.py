"""`env=lines`."""

import networkx as nx
import pytest

from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.railway.splits import SPLITS


def graph_of(layout):
    places = layout.places
    graph = nx.Graph((place.resource, places[onward].resource) for place in places for onward in place.successors)
    nx.set_node_attributes(
        graph, {k: str(each.tracks * (2 * each.is_station - 1)) for k, each in enumerate(layout.resources)}, "tracks"
    )
    return graph


def test_no_track_is_in_two_splits():
    railway = load_railway("lines", size=5, trains=2)
    tracks = [
        {
            nx.weisfeiler_lehman_graph_hash(
                graph_of(railway.of_episode(seed, split).layout), node_attr="tracks", iterations=6
            )
            for seed in range(60)
        }
        for split in SPLITS.values()
    ]
    assert len(set.union(*tracks)) == sum(map(len, tracks))


def test_lines_vary_fit_their_frame_and_are_solved_by_safe():
    railway = load_railway("lines")
    simulations = [Simulation(railway, seed, safety=True, split="train") for seed in range(40)]
    load_policy("safe").play(simulations)
    assert all(each.outcome == "solved" for each in simulations)
    layouts = [each.railway.layout for each in simulations]
    assert all(len(layout.points) <= railway.family.points for layout in layouts)
    assert all(own <= most for layout in layouts for own, most in zip(layout.shape, railway.family.shape, strict=True))
    assert {len(layout.ends) > 2 for layout in layouts} == {True, False}
    assert {each.railway.rules.disturbed for each in simulations} == {True, False}
    delays = sorted(each.result().delay for each in simulations)
    assert delays[-1] > 10 * delays[3]  # some are saturated


def test_a_seed_fixes_the_line_and_keys_set_its_size():
    first, second = (load_railway("lines", size=8, trains=5).of_episode(7) for _ in range(2))
    assert (first.layout, first.trains) == (second.layout, second.trains)
    assert len(first.trains) == 5
    assert sum(each.is_station for each in first.layout.resources) <= 8
    with pytest.raises(InputError, match="size"):
        load_railway("lines", size=2)


def test_early_departures_hold_on_every_generated_line():
    def unbound_stops(**rules):
        trains = load_railway("lines", rules=rules).of_episode(3).trains
        return sum(leg.due is not None and leg.earliest is None for train in trains for leg in train.itinerary)

    assert unbound_stops(early_departures=True) > unbound_stops() == 0
