"""The kernel against the plain-Python reference, and the safety mask against exhaustive search."""

import random
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marl_rail import Simulation, load_railway
from marl_rail.planners import rules
from railways import networks, yards
from reference import GONE, OUTSIDE, Reference

RULES = {"headway": st.integers(0, 2), "wait": st.integers(1, 2), "time_limit": st.just(10_000)}
SEEDS = st.integers(0, 10**6)
STATIONS = st.sampled_from(["station", "station_grid_mirror"]).map(cache(load_railway))


def reference_of(simulation):
    """For a railway with random starts, a reference that begins where the kernel did."""
    railway, trains = simulation.railway, simulation.state.trains
    ends = [None] * len(trains)
    if railway.kind == "routing":
        from marl_rail.kinds.stations.sim.rulebook import destinations_of

        ends = [destinations_of(railway)[row] for row in trains["destination"]]
    return Reference(railway, ends, trains["place"].tolist() if railway.random_starts else None)


def kernel_positions(simulation):
    trains, first = simulation.state.trains, simulation.rulebook.services["first_leg"]
    inside = trains["leg"] - first if simulation.railway.kind != "routing" else trains["place"]
    return [(OUTSIDE, at, GONE)[status] for at, status in zip(inside.tolist(), trains["status"], strict=True)]


def play_both(simulation, seed, allowed=None):
    """Random decisions, blocked ones too. Every turn, mask and track must agree."""
    reference, chance = reference_of(simulation), random.Random(seed)
    rule = (lambda train, action: allowed(reference, train, action)) if allowed else (lambda *_: True)
    while turn := reference.next_turn(rule):
        train, moves = turn
        assert (simulation.now, simulation.turn) == (reference.now, train)
        assert np.flatnonzero(simulation.mask).tolist() == [0, *moves]
        assert kernel_positions(simulation) == reference.at
        for other, at in enumerate(reference.at):
            if at not in (OUTSIDE, GONE):
                first = simulation.rulebook.resources["first_track"][reference.resource(other, at)]
                assert simulation.state.trains["track"][other] - first == reference.track[other]
        action = chance.choice([*moves, *moves, chance.randrange(simulation.railway.actions)])
        simulation.act(action)
        reference.act(train, action if action in moves else 0)
    assert (simulation.outcome, simulation.now) == (reference.outcome, reference.now)
    return reference


@pytest.mark.needs("stations", "lines")
@settings(max_examples=500)
@given(networks(max_trains=8, rules=RULES) | yards(RULES) | STATIONS, SEEDS)
def test_kernel_follows_the_reference(railway, seed):
    simulation = Simulation(railway, seed)
    reference, result = play_both(simulation, seed), simulation.result()
    assert result.deadlocked == tuple(railway.trains[k].name for k in reference.deadlocked(reference.at))
    if result.solved and railway.kind != "routing":
        assert result.delay == pytest.approx(np.mean(reference.delays))


def leaves_a_way_to_finish(reference, train, action):
    after = list(reference.at)
    after[train] = reference.moves(train, after[train])[action]
    return reference.solvable(tuple(after))


@pytest.mark.needs("stations", "lines")
@settings(max_examples=200)
@given(yards(RULES) | STATIONS | networks(min_tracks=2, max_trains=7, rules=RULES), SEEDS)
def test_mask_is_exact_for_free_routing_and_for_multi_track_itineraries(railway, seed):
    simulation = Simulation(railway, seed, safety=True)
    play_both(simulation, seed, leaves_a_way_to_finish)
    assert simulation.outcome == "solved"


@pytest.mark.needs("lines")
@settings(max_examples=300)
@given(networks(max_trains=7, rules=RULES), SEEDS)
def test_mask_is_sound_on_single_track(railway, seed):
    simulation, chance = Simulation(railway, seed, safety=True), random.Random(seed)
    search = reference_of(simulation)
    while not simulation.done:
        assert search.solvable(tuple(kernel_positions(simulation)))
        simulation.act(int(chance.random() < 0.7))
    assert simulation.outcome == "solved"


@pytest.mark.needs("stations")
def test_random_starts_are_solvable_and_on_distinct_circuits():
    railway = load_railway("station")
    for seed in range(300):
        reference = reference_of(Simulation(railway, seed))
        assert len({reference.resource(k, at) for k, at in enumerate(reference.at)}) == 4
        assert reference.solvable(tuple(reference.at))


@pytest.mark.needs("stations")
def test_about_a_quarter_of_unfiltered_station_starts_is_unsolvable():
    railway, chance = load_railway("station"), np.random.default_rng(0)
    starts = Simulation(railway).rulebook.own.starts
    chances, solvable = np.diff(starts["up_to"], prepend=0) / starts["up_to"][-1], []
    while len(solvable) < 1500:
        drawn = chance.choice(starts, 4, p=chances)
        if len({railway.layout.places[k].resource for k in drawn["place"]}) == 4:
            ends = [railway.layout.ends[row] for row in drawn["destination"]]
            solvable.append(Reference(railway, ends).solvable(tuple(drawn["place"].tolist())))
    assert 0.22 < 1 - np.mean(solvable) < 0.33


@pytest.mark.needs("lines")
@pytest.mark.parametrize("trains", [24, 60])
def test_safe_gives_the_references_delay(trains):
    simulation = Simulation(load_railway("line60", trains=trains, rules={"shift": 0}), safety=True)
    delay = reference_of(simulation).play_safe()
    rules.RULES["safe"].play([simulation])
    assert 0 < delay == pytest.approx(simulation.result().delay)
