"""Why trains waited, and after which choice they had to deadlock."""

import json
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.scheduler import Inputs
from marl_rail.railway.line import Stop
from marl_rail.railway.model import NONE
from marl_rail.render.recording import record
from marl_rail.render.waits import (
    BLOCKED,
    BROKEN,
    CHOSEN,
    DEADLOCKED,
    MASKED,
    QUEUED,
    RULED,
    UNKNOWN,
    Wait,
    waiting_caused,
)
from marl_rail.sim.reader import stays_from_log
from railways import call_at, make_line, played, timetabled
from reference import GONE, Positions

A, B, SECTION = range(3)


def recorded(railway, policy, seed=0, safety=False):
    simulation = Simulation(railway, seed, safety, logged=True)
    load_policy(policy).play(simulation)
    return simulation, kind_of(railway).record(simulation)


@pytest.mark.needs("lines")
def test_a_wait_is_divided_among_the_trains_that_pass():
    line = make_line([2, 3])
    trains = [
        call_at(line, "up", "AB"),
        call_at(line, "fast", "BA", start=5),
        call_at(line, "slow", "BA", 4, priority=2),
    ]
    waits = record(played(timetabled(line, *trains))).waits
    assert waits == [
        Wait(2, B, 4, 11, 7, BLOCKED, 0, SECTION, left=10, freed=11),
        Wait(1, B, 5, 11, 6, BLOCKED, 0, SECTION, left=10, freed=11),
        Wait(2, B, 11, 22, 11, BLOCKED, 1, SECTION, left=21, freed=22),
    ]
    assert waiting_caused(waits, 3).tolist() == [0, 0, 24]


@pytest.mark.needs("lines")
def test_a_timetable_that_is_too_tight_makes_a_train_late_without_any_wait():
    line = make_line([2, 2])
    tight = line.train("tight", 1, [Stop("A", 0, 0, 0, 10), Stop("B", 7, 7, 0, 10)])
    recording = record(played(timetabled(line, tight, call_at(line, "easy", "BA", start=30))))
    assert (recording.waits, recording.late_alone) == ([], {0: 3})
    assert recording.lateness == {0: 3, 1: 0}


@pytest.mark.needs("lines")
def test_a_train_waits_outside_a_full_station():
    line = make_line([1, 3])
    trains = [call_at(line, "first", "AB"), call_at(line, "second", "AB", 1), call_at(line, "third", "AB", 3)]
    assert Wait(2, NONE, 3, 12, 9, BLOCKED, 1, A, left=11, freed=12) in record(played(timetabled(line, *trains))).waits


@pytest.mark.needs("lines")
def test_a_train_that_lets_another_overtake_is_held_for_it_and_only_then_blocked():
    line = make_line([2, 2])
    simulation = Simulation(timetabled(line, call_at(line, "slow", "AB"), call_at(line, "fast", "AB", start=5)))
    while not simulation.done:
        is_held = simulation.turn == 0 and simulation.state.trains["moves"][0] == 1 and simulation.now <= 5
        simulation.act(0 if is_held else 1)
    recording = record(simulation)
    assert recording.waits == [
        Wait(0, A, 0, 5, 5, CHOSEN, 1, SECTION),
        Wait(0, A, 5, 16, 11, BLOCKED, 1, SECTION, left=15, freed=16),
    ]
    assert recording.lateness == {0: 16, 1: 0}


@pytest.mark.needs("lines")
@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_train_whose_way_is_free_but_unsafe_is_held_by_the_mask(from_the_start):
    line = make_line([2, 1, 2])
    railway = timetabled(line, call_at(line, "up", "ABC"), call_at(line, "down", "CBA", start=4))
    _, recording = recorded(railway, "safe", safety=from_the_start)
    names = [resource.name for resource in railway.layout.resources]
    waits = [(wait.since, wait.until, wait.cause, wait.other, names[wait.wanted]) for wait in recording.waits]
    assert waits == [(4, 10, MASKED, 0, "B-C"), (10, 21, BLOCKED, 0, "B-C")]


@pytest.mark.needs("lines")
def test_a_closed_track_blocks_a_train():
    railway = load_railway("line60")
    timetable = Simulation(railway)
    load_policy("safe").play(timetable)
    train, resource, entered = timetable.stays()[["train", "resource", "entered"]][1].item()
    west, east = railway.layout.resources[resource].name.split("-")
    period = ",".join(railway.timestamp(entered + minutes) for minutes in (0, 60))
    Path("closed.csv").write_text(f"kind,station,to_station,start,end\nclosed,{west},{east},{period}\n")
    scheduler = kind_of(railway).scheduler(railway, Inputs(None, Path("closed.csv"), None, None))
    waits = record(scheduler.play(load_policy("safe"), 0, True)).waits
    assert UNKNOWN not in {wait.cause for wait in waits}
    assert (train, BLOCKED, len(railway.trains)) in {(wait.train, wait.cause, wait.other) for wait in waits}


@pytest.mark.needs("lines")
def test_a_deadlocked_train_waits_for_the_one_in_its_way():
    line = make_line([1, 1])
    recording = record(played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4))))
    waits = {(wait.train, wait.stands_in, wait.cause, wait.other, wait.wanted) for wait in recording.waits}
    assert waits == {(0, SECTION, DEADLOCKED, 1, B), (1, B, DEADLOCKED, 0, SECTION)}


def crossing_problem():
    """Six trains cross a single track with a loop, from both sides. Its sections are released late."""

    def train(number):
        first, last = ("west", "east") if number % 2 else ("east", "west")
        names = [first], ["loop 1"], ["loop 2"], [last, "bridge"]
        uses = [[{"resource": name, "release_time": 5 * len(name)} for name in each] for each in names]
        operations = [
            {"min_duration": 40, "resources": each, "successors": successors}
            for each, successors in zip(uses, ([2, 3], [4], [4], [5]), strict=True)
        ]
        entry = {"start_lb": 25 * number, "min_duration": 0, "successors": [1]}
        return [entry, *operations, {"min_duration": 0, "successors": []}]

    Path("problem.json").write_text(json.dumps({"trains": list(map(train, range(6))), "objective": []}))
    return "problem.json"


DISTURBED = {"breakdown_rate": 0.05, "slow_rate": 0.1}
RAILWAYS = [
    pytest.param("station", {"rules": DISTURBED}, marks=pytest.mark.needs("stations")),
    pytest.param("line60", {}, marks=pytest.mark.needs("lines")),
    pytest.param("line60", {"rules": DISTURBED}, marks=pytest.mark.needs("lines")),
    pytest.param("circuits", {"rules": {"days": 2}}, marks=pytest.mark.needs("circuits")),
    pytest.param(crossing_problem, {}, marks=pytest.mark.needs("displib")),
    pytest.param("flatland", {"size": 2}, marks=pytest.mark.needs("stations", "flatland")),
    pytest.param("signalled", {}, marks=pytest.mark.needs("displib", "signalled")),
]


def is_covered(stays, since, until):
    """Tells whether these stays together last from one time to the other."""
    for entered, left, still_there in sorted(stays[["entered", "left", "open"]].tolist()):
        if entered <= since:
            since = max(since, np.inf if still_there else left)
    return since >= until


def check_against_the_log(wait, stays):
    own = stays[stays["train"] == wait.train]
    if wait.stands_in != NONE:
        assert is_covered(own[own["resource"] == wait.stands_in], wait.since, wait.until)
    if wait.other == NONE:
        assert wait.cause in (MASKED, CHOSEN, RULED, BROKEN)
        return
    assert wait.other != wait.train
    theirs = stays[(stays["train"] == wait.other) & (stays["resource"] == wait.wanted)]
    later = own[own["entered"] >= wait.until]
    if wait.cause == BLOCKED:
        assert wait.left <= wait.freed <= wait.until
        assert is_covered(theirs, wait.since, wait.left)
        assert wait.left == wait.until or wait.left in theirs["left"]
    elif wait.cause == DEADLOCKED:
        assert is_covered(theirs, wait.since, np.inf)
    elif wait.cause == QUEUED:
        assert (theirs["entered"] <= wait.since).any()
    else:
        goes_at = later["entered"].min(initial=stays["left"].max())
        assert ((wait.until <= theirs["entered"]) & (theirs["entered"] <= goes_at)).any(), "it is expected, and comes"
    if wait.cause not in (QUEUED, DEADLOCKED) and len(later):
        assert wait.wanted in later["resource"][later["entered"] == later["entered"].min()], "it is wanted next"


@pytest.mark.parametrize(("policy", "safety"), [("safe", True), ("random", True), ("greedy", False)])
@pytest.mark.parametrize(("env", "keys"), RAILWAYS)
def test_each_named_train_is_where_the_wait_says_or_is_expected_there(env, keys, policy, safety):
    simulation, recording = recorded(load_railway(env() if callable(env) else env, **keys), policy, 3, safety)
    stays = simulation.stays()
    for wait in recording.waits:
        check_against_the_log(wait, stays)
    causes = {wait.cause for wait in recording.waits}
    assert causes & {BLOCKED, DEADLOCKED}
    assert UNKNOWN not in causes
    assert (CHOSEN in causes) == (policy == "random") or not simulation.safety
    assert MASKED not in causes or simulation.safety
    assert {wait.train for wait in recording.waits if wait.cause == DEADLOCKED} == recording.deadlocks.keys()
    for train in recording.departures:
        own = [wait for wait in recording.waits if wait.train == train]
        assert all(one.until <= following.since for one, following in pairwise(own))


@pytest.mark.parametrize(
    ("env", "keys"),
    [
        pytest.param("station", {}, marks=pytest.mark.needs("stations")),
        pytest.param("line60", {}, marks=pytest.mark.needs("lines")),
        pytest.param("flatland", {"size": 2}, marks=pytest.mark.needs("stations", "flatland")),
        pytest.param("signalled", {}, marks=pytest.mark.needs("displib", "signalled")),
    ],
)
def test_waits_add_up_to_the_log(env, keys):
    simulation, recording = recorded(load_railway(env, **keys), "safe", seed=3)
    visits = stays_from_log(simulation.rulebook, simulation.state) if env != "line60" else simulation.stays()
    visits = visits[visits["open"] == 0]
    logged = np.maximum(0, visits["left"] - visits["ready"]).sum()
    listed = sum(wait.length for wait in recording.waits if wait.stands_in != NONE or env == "signalled")
    assert listed == logged > 0


@pytest.mark.parametrize(("env", "keys"), RAILWAYS)
def test_a_train_waits_by_choice_only_after_it_was_asked_and_by_the_mask_only_if_it_was_not(env, keys):
    railway = load_railway(env() if callable(env) else env, **keys)
    simulation, rng = Simulation(railway, 3, safety=True, logged=True), np.random.default_rng(0)
    declined = defaultdict(list)
    while not simulation.done:
        action = rng.choice(np.flatnonzero(simulation.mask)) if rng.random() < 0.3 else simulation.mask[1:].argmax() + 1
        if action == 0:
            time = simulation.now + simulation.rulebook.ticks_to_move
            declined[simulation.turn].append(simulation.rulebook.reader.clock_time(time))
        simulation.act(action)
    waits = kind_of(railway).record(simulation).waits
    assert any(wait.cause == CHOSEN for wait in waits)
    for wait in waits:
        if wait.cause == CHOSEN:
            assert min(declined[wait.train]) <= wait.since
        if wait.cause in (MASKED, RULED):
            assert not [time for time in declined[wait.train] if wait.since <= time < wait.until]


@pytest.mark.needs("circuits")
def test_on_circuits_waits_and_switch_times_add_up_to_the_waiting_that_is_charged():
    simulation, recording = recorded(load_railway("circuits", rules={"days": 2}), "first_come", seed=3)
    assert not recording.is_excerpt
    assert {QUEUED, RULED} < {wait.cause for wait in recording.waits}
    duties = simulation.rulebook.own.duties
    longest_switch = (duties["switch_waiting"].max() + duties["switch_priority"].max()).item()
    meets = sum(wait.cause == BLOCKED for wait in recording.waits)
    switch_times = simulation.forecasts().sum() - sum(wait.length for wait in recording.waits)
    assert 0 < switch_times <= meets * longest_switch
    is_station = simulation.rulebook.resources["is_station"]
    assert all(wait.cause == BLOCKED for wait in recording.waits if not is_station[wait.stands_in])
    assert recording.markers.numbers[0] == simulation.railway.trains[0].name


@pytest.mark.needs("displib")
def test_a_release_time_is_blamed_on_the_train_that_has_left():
    def train(start):
        use = {"min_duration": 10, "resources": [{"resource": "bridge", "release_time": 50}], "successors": [2]}
        return [{"start_lb": start, "min_duration": 0, "successors": [1]}, use, {"min_duration": 0, "successors": []}]

    Path("problem.json").write_text(json.dumps({"trains": [train(0), train(20)], "objective": []}))
    _, recording = recorded(load_railway("problem.json"), "first_come")
    assert recording.waits == [Wait(1, NONE, 20, 60, 40, BLOCKED, 0, 0, left=10, freed=60)]


@pytest.mark.needs("displib", "signalled")
def test_braking_to_a_stand_belongs_to_the_wait_for_the_route():
    simulation, recording = recorded(load_railway("signalled"), "first_come", seed=3)
    assert [wait for wait in recording.waits if wait.cause == BLOCKED and wait.freed < wait.until]
    assert len({(wait.train, wait.stands_in) for wait in recording.waits}) >= simulation.result().unplanned_stops > 0


@pytest.mark.needs("stations", "flatland")
def test_no_train_is_blamed_for_a_breakdown():
    _, recording = recorded(load_railway("flatland", size=1, rules={"breakdown_rate": 0.02}), "safe")
    assert any(wait.cause == BROKEN for wait in recording.waits)
    for wait in recording.waits:
        # A move shows in the log one tick after it was chosen.
        periods = [(since + 1, until + 1) for since, until in recording.breakdowns[wait.train]]
        assert any(since < wait.until and wait.since < until for since, until in periods) == (wait.cause == BROKEN)


@pytest.mark.needs("lines")
def test_slow_running_is_no_wait_and_a_breakdown_is_its_own():
    line = make_line([2, 2, 2])
    railway = timetabled(line, call_at(line, "alone", "ABC"), breakdown_rate=0.5, slow_rate=1.0)
    _, recording = recorded(railway, "greedy", seed=1)
    assert [(wait.since, wait.until) for wait in recording.waits] == recording.breakdowns[0] != []
    assert {wait.cause for wait in recording.waits} == {BROKEN}


@pytest.mark.needs("stations")
def test_the_fatal_choice_on_a_station_is_the_first_after_which_the_reference_finds_no_way():
    railway = load_railway("station")
    early = 0
    for seed in range(100):
        simulation, recording = recorded(railway, "greedy", seed)
        if not recording.deadlocks:
            continue
        destinations = [
            railway.layout.places[goal].point for goal in simulation.rulebook.reader.last_goals(simulation.state)
        ]
        rules, positions = Positions(railway, destinations), {}
        for train, time, place in simulation.passages()[["train", "time", "place"]].tolist():  # noqa: B007
            positions[train] = place if place != NONE else GONE
            if len(positions) == len(destinations) and not rules.solvable(tuple(positions.values())):
                break
        assert recording.fatal_choice[:2] == (train, time)
        early += time < simulation.now
    assert early > 5


@pytest.mark.needs("lines")
def test_the_fatal_choice_on_a_line_comes_long_before_the_standstill():
    line = make_line([2, 1, 1, 2])
    recording = record(played(timetabled(line, call_at(line, "up", "ABCD"), call_at(line, "down", "DCBA", start=4))))
    assert recording.fatal_choice[:2] == (1, 4)
    assert recording.railway.layout.resources[recording.fatal_choice.resource].name == "C-D"
    assert recording.first_deadlock()[0] > 10
