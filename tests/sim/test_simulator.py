"""Each rule on a case small enough to work out by hand."""

import copy
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from marl_rail import InputError, Simulation, load_railway
from marl_rail.railway.line import Line, Stop
from marl_rail.railway.model import Leg, Train
from marl_rail.railway.splits import TEST_START, TRAINING_START
from railways import call_at, make_line, played, run_greedy, station_with, timetabled, visits


@pytest.mark.needs("lines")
def test_a_train_may_arrive_early_but_never_leaves_early():
    line = make_line([2, 2])
    train = line.train("T", 1, [Stop("A", 5, 10, 2, 6), Stop("B", 20, 22, 1, 0)])
    simulation = played(timetabled(line, train))
    assert visits(simulation, 0) == [(5, 10, 0), (10, 16, 0), (16, 22, 0)]
    assert simulation.result().delay == 0


@pytest.mark.needs("lines")
@pytest.mark.parametrize("headway", [0, 1, 3])
def test_headway_priority_and_delay(headway):
    line = make_line([2, 2])
    trains = call_at(line, "slow", "AB", halt=1, priority=2), call_at(line, "express", "AB", halt=1)
    simulation = played(timetabled(line, *trains, headway=headway))
    assert visits(simulation, 1)[1][:2] == (1, 11)
    assert visits(simulation, 0)[1][:2] == (11 + headway, 21 + headway)
    assert simulation.result().delay == 2 * (10 + headway) / 2 / 4


@pytest.mark.needs("lines")
def test_the_more_congested_resource_decides_before_the_higher_priority():
    line = make_line([2, 4])
    trains = call_at(line, "express", "BA", halt=1), call_at(line, "goods", "AB", halt=1, priority=3)
    simulation = played(timetabled(line, *trains))
    assert visits(simulation, 1)[1][0] == 1
    assert visits(simulation, 0)[1][0] == 12


def ring(stations):
    graph = nx.cycle_graph([f"S{k}" for k in range(stations)])
    return Line(graph), [f"S{k % stations}" for k in range(2 * stations)]


@pytest.mark.needs("lines")
@pytest.mark.parametrize("stations", [3, 6])
def test_a_long_cycle_deadlocks_and_the_fates_are_told_apart(stations):
    line, round_trip = ring(stations)
    trains = [
        call_at(line, f"{wave}-{k}", round_trip[k : k + 3], start=wave) for wave in (0, 1) for k in range(stations)
    ]
    railway = timetabled(line, *trains, call_at(line, "late", round_trip[:2], start=500))
    result = played(railway).result()
    assert result.outcome == "deadlock"
    assert result.deadlocked == tuple(train.name for train in trains)
    assert (result.waiting, result.never_departed) == ((), ("late",))
    assert played(railway, safety=True).outcome == "solved"


@pytest.mark.needs("lines")
def test_a_bystander_is_waiting_not_deadlocked():
    line = make_line([1, 1, 2, 2])
    trains = call_at(line, "east", "AB"), call_at(line, "west", "BA", start=1), call_at(line, "far", "CD", run=50)
    result = played(timetabled(line, *trains)).result()
    assert (result.deadlocked, result.waiting) == (("east", "west"), ("far",))


@pytest.mark.needs("stations", "lines")
def test_waiting_for_ever_and_the_time_limit_both_time_out():
    simulation = Simulation(load_railway("station", rules={"patience": 7}))
    while not simulation.done:
        simulation.act(0)
    assert (simulation.outcome, simulation.now) == ("timed_out", 7)
    assert played(load_railway("toy", rules={"time_limit": 40})).result().outcome == "timed_out"


@pytest.mark.needs("lines")
def test_a_circuit_repeats_without_deadlock_under_the_mask():
    line = make_line([2, 1, 2])
    there_and_back = call_at(line, "", "ABCBA", halt=2).itinerary[:-1]
    legs = tuple(Leg(leg.place, leg.duration) for leg in there_and_back)
    trains = [Train(str(k), itinerary=legs, repeats=True) for k in range(3)]
    simulation = played(timetabled(line, *trains, time_limit=2000), safety=True)
    assert (simulation.outcome, simulation.now) == ("timed_out", 2000)
    assert simulation.state.trains["moves"].min() > 3 * len(legs)


@pytest.mark.needs("stations")
def test_the_station_takes_steps_or_the_matrix_seconds():
    assert played(station_with("station", ("1", "17"))).now == 8
    assert played(station_with("station_seconds", ("1", "17"))).now == 1 + 60 + 80 + 70 + 80 + 60 + 80 + 1


@pytest.mark.needs("stations")
def test_a_branch_is_taken_on_request_and_a_wrong_exit_is_masked():
    simulation = Simulation(station_with("station", ("1", "18")))
    points, signals, masks = simulation.railway.layout.points, [], []
    for action in (1, 1, 2, 2, 1, 1, 2, 1):
        masks.append(simulation.mask.tolist())
        simulation.act(action)
        signals.append(points[simulation.rulebook.places["point"][simulation.state.trains["place"][0]]].name)
    assert signals == ["3", "5", "7", "9", "12", "14", "16", "18"]
    assert (masks[2], masks[6]) == ([1, 1, 1], [1, 0, 1])


@pytest.mark.needs("lines")
def test_disturbances_follow_the_seed_and_not_the_decisions():
    line = make_line([2] * 9)
    railway = timetabled(line, call_at(line, "T", "ABCDEFGHI"), breakdown_rate=0.3, slow_rate=0.5)

    def running_times(seed, dawdle):
        simulation = Simulation(railway, seed)
        for _ in range(dawdle):
            simulation.act(0)
        return [left - entered for entered, left, _ in visits(run_greedy(simulation), 0)[1::2]]

    assert running_times(0, 0) == running_times(0, 3) != running_times(1, 0)
    times = [time for seed in range(100) for time in running_times(seed, 0)]
    assert min(times) == 10
    assert max(times) <= 10 + 20 + 5
    assert np.mean(times) == pytest.approx(10 + 0.3 * 12.5 + 0.5 * 3, rel=0.05)


@pytest.mark.needs("lines")
def test_shifts_cover_the_whole_range():
    railway = load_railway("line60")
    shifts = np.concatenate([Simulation(railway, seed).state.trains["shift"] for seed in range(20)])
    assert set(shifts) == set(range(-30, 31))


@pytest.mark.needs("lines")
@pytest.mark.parametrize("duplicate", [Simulation.copy, copy.deepcopy])
def test_a_copy_has_the_same_future_and_shares_nothing(duplicate):
    original = run_greedy(Simulation(load_railway("line60", rules={"breakdown_rate": 0.1}), 3, safety=True), until=900)
    twin, before = duplicate(original), original.memory.copy()
    run_greedy(twin)
    assert np.array_equal(original.memory, before)
    assert run_greedy(original).result() == twin.result()


@pytest.mark.needs("stations")
def test_training_never_meets_a_test_start():
    def starts(split):
        simulation, seen = Simulation(load_railway("station"), split=split), set()
        for seed in range(4000):
            simulation.reset(seed)
            seen.add(frozenset(simulation.state.trains[["place", "destination"]].tolist()))
        return seen

    test, training = starts(TEST_START), starts(TRAINING_START)
    assert min(len(test), len(training)) > 2000
    assert not test & training


@pytest.mark.needs("stations")
def test_crowded_free_routing_always_finishes_under_the_mask():
    """Here the search for a witness can run out of budget."""
    railway = load_railway("station_grid", trains=10)
    assert {played(railway, seed, safety=True).outcome for seed in range(30)} == {"solved"}


@pytest.mark.needs("stations")
def test_too_many_trains_are_refused():
    with pytest.raises(InputError, match="14 trains do not fit on 13 tracks"):
        Simulation(load_railway("station", trains=14))


@pytest.mark.needs("lines")
def test_trains_must_be_of_one_kind():
    railway = load_railway("toy")
    with pytest.raises(InputError, match="all trains need"):
        replace(railway, trains=(*railway.trains, Train("stray")))
