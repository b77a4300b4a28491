"""Why trains waited, and after which choice they had to deadlock."""

import json
from pathlib import Path

import numpy as np
import pytest

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.jobs.kind import kind_of
from marl_rail.railway.line import Stop
from marl_rail.railway.model import NONE
from marl_rail.render.recording import record
from marl_rail.render.waits import BREAKDOWN, Wait, waiting_caused
from railways import call_at, make_line, played, timetabled
from reference import GONE, Positions

A, B, SECTION = range(3)


def recorded(railway, policy, seed=0):
    simulation = Simulation(railway, seed, logged=True)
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
        Wait(2, B, 4, 11, 7, 0, SECTION),
        Wait(1, B, 5, 11, 6, 0, SECTION),
        Wait(2, B, 11, 22, 11, 1, SECTION),
    ]
    assert waiting_caused(waits, 3).tolist() == [0, 0, 24]


@pytest.mark.needs("lines")
def test_a_timetable_that_is_too_tight_makes_a_train_late_without_any_wait():
    line = make_line([2, 2])
    tight = line.train("tight", 1, [Stop("A", 0, 0, 0, 10), Stop("B", 7, 7, 0, 10)])
    recording = record(played(timetabled(line, tight, call_at(line, "easy", "BA", start=30))))
    assert (recording.waits, recording.late_alone) == ([], {0: 3})


@pytest.mark.needs("lines")
def test_a_train_waits_outside_a_full_station():
    line = make_line([1, 3])
    trains = [call_at(line, "first", "AB"), call_at(line, "second", "AB", 1), call_at(line, "third", "AB", 3)]
    assert Wait(2, NONE, 3, 12, 9, 1, A) in record(played(timetabled(line, *trains))).waits


@pytest.mark.parametrize(
    ("env", "keys"), [("station", {}), ("line60", {}), ("circuits", {"rules": {"days": 2}}), ("flatland", {"size": 2})]
)
def test_waits_add_up_to_the_log_and_each_holder_was_there(env, keys):
    simulation, recording = recorded(load_railway(env, **keys), "safe", seed=3)
    ticks, stays = simulation.rulebook.reader.stays(simulation.state), simulation.stays()
    shown = (stays["left"] > recording.period[0]) & (stays["ready"] <= recording.period[1])
    logged = np.maximum(0, ticks["left"] - ticks["ready"])[shown].sum()
    assert sum(wait.length for wait in recording.waits if wait.stands_in != NONE) == logged > 0
    held_up = [wait for wait in recording.waits if wait.holder >= 0]
    assert len(held_up) > len(recording.waits) / 2
    for wait in held_up:
        own = stays[(stays["train"] == wait.holder) & (stays["resource"] == wait.wanted)]
        assert wait.holder != wait.train
        assert ((own["entered"] <= wait.until) & (own["left"] + 1 >= wait.since)).any()


@pytest.mark.needs("displib")
def test_a_release_time_is_blamed_on_the_train_that_has_left():
    def train(start):
        use = {"min_duration": 10, "resources": [{"resource": "bridge", "release_time": 50}], "successors": [2]}
        return [{"start_lb": start, "min_duration": 0, "successors": [1]}, use, {"min_duration": 0, "successors": []}]

    Path("problem.json").write_text(json.dumps({"trains": [train(0), train(20)], "objective": []}))
    assert recorded(load_railway("problem.json"), "first_come")[1].waits == [Wait(1, NONE, 20, 60, 40, 0, 0)]


@pytest.mark.needs("stations", "flatland")
def test_no_train_is_blamed_for_a_breakdown():
    _, recording = recorded(load_railway("flatland", size=1, rules={"breakdown_rate": 0.02}), "safe")
    broken = [wait for wait in recording.waits if wait.holder == BREAKDOWN]
    assert broken
    for wait in recording.waits:
        overlaps = [since < wait.until and wait.since < until for since, until in recording.breakdowns[wait.train]]
        assert any(overlaps) == (wait.holder == BREAKDOWN)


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
