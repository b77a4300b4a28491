"""The kernel and the planner against plain Python, on random problems."""

import math
import random
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import displib_reference
from displib_reference import Reference, cost_of, random_problem
from marl_rail import Simulation, load_policy
from marl_rail.errors import NoScheduleError
from marl_rail.jobs.policies import KindPlanner
from marl_rail.kinds.displib.files import problem_of
from marl_rail.kinds.displib.kind import DEFAULT_RULES
from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.problem import problem_parts
from marl_rail.kinds.displib.sim.operations import events_of
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.railway.model import Railway
from remembered import remembered

WAIT = 2


def episode_of(problem, safety=False, seed=0, in_turn=True, **rules):
    parts = problem_parts(problem_of(problem, "random"))._asdict()
    railway = Railway(**parts, rules=replace(DEFAULT_RULES, **{"wait": WAIT} | rules), kind="displib")
    return Simulation(railway, seed, safety, logged=True, in_turn=in_turn)


def checked_cost(problem, simulation):
    events = events_of(simulation.rulebook, simulation.passages())
    events = [dict(zip(("time", "train", "operation"), event, strict=True)) for event in events]
    return cost_of(problem, {"objective_value": simulation.result().objective, "events": events})


def test_every_turn_and_mask_is_that_of_the_reference():
    outcomes = set()
    for seed in range(600):
        problem, chance = random_problem(seed, trains=4, operations=7), random.Random(seed)
        simulation, reference, told, resting = episode_of(problem), Reference(problem), 0, {}
        while True:
            for time, train, operation in events_of(simulation.rulebook, simulation.passages())[told:]:
                reference.start(time, train, operation)
                told += 1
            assert set(np.flatnonzero(simulation.deadlocked())) == reference.deadlocked()
            if simulation.done:
                break
            for train in range(4):  # no chance to move has been passed over
                times = [reference.earliest(train, way) for way in reference.ways(train)]
                assert train in resting or min([t for t in times if t is not None], default=math.inf) >= simulation.now
            reference.now, train = simulation.now, simulation.turn
            expected = [reference.earliest(train, way) == simulation.now for way in reference.ways(train)]
            assert simulation.mask.tolist() == [1, *expected] + [0] * (simulation.actions - 1 - len(expected))
            action = chance.choice([0, *np.repeat(np.flatnonzero(simulation.mask)[1:], 4)])
            resting = {k: until for k, until in resting.items() if k != train} | ({} if action else {train: True})
            simulation.act(action)
        outcomes.add(simulation.outcome)
        assert reference.finished == (simulation.outcome == "solved")
        assert simulation.outcome != "deadlock" or reference.deadlocked()
        assert not reference.finished or simulation.result().objective == reference.cost
    assert outcomes == {"solved", "deadlock", "timed_out"}


@pytest.mark.parametrize("in_turn", [True, False])
def test_under_the_mask_random_play_finishes_wherever_a_witness_was_found(in_turn):
    proved = failures_without = 0
    for seed in range(300):
        problem = random_problem(seed, trains=5, operations=8, resources=5, bounds=False)
        masked, free = episode_of(problem, True, seed, in_turn), episode_of(problem, False, seed, in_turn)
        if masked.state.clock["witnessed"][0] >= 0:
            load_policy("random").play([masked, free])
            checked_cost(problem, masked)
            proved, failures_without = proved + 1, failures_without + (free.outcome != "solved")
    assert proved > 250
    assert failures_without > 30


def test_search_keeps_the_rules_and_nearly_always_finds_the_optimum(monkeypatch):
    # The infeasible problems would take most of the time. Fewer tries only make the others harder.
    monkeypatch.setattr("marl_rail.kinds.displib.planners.annealing.ORDERS_PER_TRAIN", 20)
    feasible = optimal = 0
    problems = [random_problem(seed) for seed in range(300)]
    reference = Path(displib_reference.__file__)
    optima = remembered("optima", [reference, problems], lambda: [Reference(each).optimum() for each in problems])
    for seed, (problem, optimum) in enumerate(zip(problems, optima, strict=True)):
        simulation = episode_of(problem)
        KindPlanner("search", SearchOptions(iterations=1500, chains=1), None).play(simulation)
        assert (simulation.outcome == "solved") == (optimum < math.inf), seed
        if optimum < math.inf:
            assert simulation.lower_bound is None or simulation.lower_bound <= optimum
            assert checked_cost(problem, simulation) >= optimum
            feasible, optimal = feasible + 1, optimal + (simulation.result().objective == optimum)
    assert 200 < feasible < 300
    assert optimal >= 0.97 * feasible


def test_search_goes_on_from_any_moment_of_a_delayed_episode():
    for seed in range(150):
        problem = random_problem(seed, trains=6, operations=10, resources=6, bounds=False)
        simulation, chance = episode_of(problem, True, seed, shift=seed % 5), random.Random(seed)
        proved = simulation.state.clock["witnessed"][0] >= 0
        for _ in range(seed % 20):
            if not simulation.done:
                simulation.act(chance.choice(np.flatnonzero(simulation.mask)))
        KindPlanner("search", SearchOptions(iterations=200), None).play(simulation)
        assert simulation.outcome == "solved" or not proved
        if proved:
            checked_cost(problem, simulation)


def test_search_improves_on_first_come_where_the_trains_cannot_be_inserted_one_by_one(monkeypatch):
    monkeypatch.setattr(OrderAnnealer, "find_first_plan", Mock(side_effect=NoScheduleError))
    savings = []
    for seed in range(20):
        problem = random_problem(seed, trains=6, operations=10, resources=6, bounds=False)
        simple, planned = episode_of(problem, True), episode_of(problem, True)
        load_policy("first_come").play(simple)
        KindPlanner("search", SearchOptions(iterations=200), None).play(planned)
        if simple.outcome == "solved":
            savings.append(simple.result().objective - checked_cost(problem, planned))
    assert 0 <= min(savings) < max(savings)


def test_first_come_is_the_same_whether_or_not_routine_moves_are_asked():
    for seed in range(100):
        problem = random_problem(seed, trains=5, operations=8, resources=6)
        episodes = [episode_of(problem, True, routine_rate=rate) for rate in (1.0, 0.3, 0.0)]
        load_policy("first_come").play(episodes)
        assert len({each.passages().tobytes() for each in episodes}) == 1
