"""Trains that share no resource are dispatched as if each group of them had a problem to itself."""

import json
from pathlib import Path

import numpy as np
import pytest

from displib_reference import random_problem, single_track
from marl_rail import Simulation, load_policy, load_railway
from marl_rail.kinds.displib.sim.operations import events_of
from marl_rail.sim.state import open_scratch

BUSY = single_track([(60 * k, 1 - 2 * (k % 2), 1) for k in range(8)], stations=4, release=20)


def side_by_side(problems):
    """Return one problem in which each of these has resources of its own."""
    whole = {"trains": [], "objective": []}
    for number, problem in enumerate(problems):
        own = json.loads(json.dumps(problem).replace('"resource": "', f'"resource": "{number}/'))
        whole["objective"] += [
            charge | {"train": charge["train"] + len(whole["trains"])} for charge in own["objective"]
        ]
        whole["trains"] += own["trains"]
    return whole


def first_come(problem):
    Path("problem.json").write_text(json.dumps(problem))
    simulation = Simulation(load_railway("problem.json"), safety=True, logged=True)
    load_policy("first_come").play(simulation)
    return simulation


def plan_of(simulation, trains):
    events = events_of(simulation.rulebook, simulation.passages())
    return sorted((train - trains.start, operation, time) for time, train, operation in events if train in trains)


def walks(simulation):
    """Each walk of a search for a witness takes a new stamp."""
    return open_scratch(simulation.rulebook, simulation.state).marks["stamp"][0]


def test_ten_copies_get_the_plan_of_one_for_ten_times_the_work():
    one = first_come(BUSY)
    ten = first_come(side_by_side([BUSY] * 10))
    assert ten.result().objective == 10 * one.result().objective > 0
    for copy in range(10):
        assert plan_of(ten, range(8 * copy, 8 * copy + 8)) == plan_of(one, range(8))
    assert walks(one) > 100
    assert walks(ten) <= 10 * walks(one)


@pytest.mark.parametrize("seed", range(5))
def test_a_group_is_all_that_shared_resources_join(seed):
    problem = random_problem(seed, trains=12, operations=3, resources=40, bounds=False)
    groups = first_come(problem).rulebook.own.group_of
    held = [{use["resource"] for step in train for use in step.get("resources", ())} for train in problem["trains"]]
    shares = np.array([[bool(one & other) for other in held] for one in held]) | np.eye(12, dtype=bool)
    assert np.array_equal(groups[:, None] == groups, np.linalg.matrix_power(shares, 12))
    assert 1 < len(set(groups)) < 12
