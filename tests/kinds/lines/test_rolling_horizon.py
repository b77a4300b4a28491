"""On a line whose trains lose time at random, the search plans again and again, and foresees nothing."""

import random
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.kinds.lines.planners.dispatching import is_safe
from marl_rail.sim.events.movement import breakdown_at
from railways import networks

DISTURBED = {
    "headway": st.integers(0, 3),
    "breakdown_rate": st.sampled_from([0.05, 0.4]),
    "slow_rate": st.sampled_from([0.0, 0.3]),
}


def searching(iterations):
    return load_policy("search", search={"iterations": iterations, "warm_start": False, "chains": 1})


def played(policy, railway, seed=0):
    simulation = Simulation(railway, seed)
    policy.play(simulation)
    return simulation


@pytest.mark.parametrize("rules", [{"breakdown_rate": 0.02}, {"slow_rate": 0.2}])
def test_search_beats_safe_under_disturbances(rules):
    railway = load_railway("line60", rules=rules)
    for seed in range(2):
        found = played(searching(30_000), railway, seed).result()
        assert found.solved
        assert found.delay < 0.85 * played(load_policy("safe"), railway, seed).result().delay


def test_without_a_budget_it_is_safe():
    railway = load_railway("line60", rules={"breakdown_rate": 0.02})
    assert played(searching(0), railway).result().delay == played(load_policy("safe"), railway).result().delay


def test_all_searches_share_one_budget(monkeypatch):
    budgets = []
    monkeypatch.setattr(
        "marl_rail.planners.search.annealing.Annealer.run", lambda _, budget, stop: budgets.append(budget)
    )
    played(searching(5000), load_railway("line60", rules={"breakdown_rate": 0.02}))
    assert len(budgets) > 50
    assert 4000 < sum(budget.moves for budget in budgets) <= 5000


def test_iterations_and_a_seed_reproduce_a_disturbed_episode():
    railway = load_railway("line60", trains=20, rules={"breakdown_rate": 0.05})
    first, again = (played(searching(3000), railway).state.journal for _ in range(2))
    assert np.array_equal(first, again)


def first_breakdown(simulation):
    """Return the tick at which a train of a finished episode first entered a place where it broke down."""
    rulebook = simulation.rulebook
    readable = rulebook._replace(rules=rulebook.rules.view(np.recarray))  # as compiled code reads it
    seed = int(simulation.state.clock["seed"][0])
    with np.errstate(over="ignore"):
        ticks = [
            simulation.state.journal["entered"][first + move]
            for train, (first, last) in enumerate(rulebook.services[["first_leg", "last_leg"]].tolist())
            for move in range(last - first + 1)
            if breakdown_at(readable, seed, train, move)
        ]
    return min(ticks, default=simulation.now)


def test_moves_are_the_same_until_a_breakdown_shows():
    railway = load_railway("line60", rules={"breakdown_rate": 0.003})
    episodes = [Simulation(railway) for _ in range(5)]
    for number, episode in enumerate(episodes):
        episode.state.clock["seed"] += number  # which draws the breakdowns, and nothing else
    searching(10_000).play(episodes)
    compared = 0
    for pair in combinations(episodes, 2):
        shown_at = min(map(first_breakdown, pair))
        one, other = (each.state.journal["entered"] for each in pair)
        assert np.array_equal(np.minimum(one, shown_at), np.minimum(other, shown_at))
        assert not np.array_equal(one, other)
        compared += np.count_nonzero(one < shown_at)
    assert compared > 1000


@settings(max_examples=150)
@given(networks(max_trains=10, rules=DISTURBED), st.sampled_from([3, 300]), st.integers(0, 20))
def test_every_train_comes_through_from_any_state_that_safe_can_finish(railway, iterations, decisions):
    simulation = Simulation(railway)
    for _ in range(decisions):
        if not simulation.done:
            simulation.act(1)
    can_finish = is_safe(simulation) and simulation.outcome != "deadlock"
    searching(iterations).play(simulation)
    assert simulation.outcome == "solved" or not can_finish


@settings(max_examples=150)
@given(networks(max_trains=10, rules=DISTURBED), st.integers(0, 1000))
def test_the_mask_finishes_from_any_state_that_is_called_safe_and_keeps_it_so(railway, seed):
    chance = random.Random(seed)
    simulation = Simulation(railway, seed)
    while not simulation.done:
        if is_safe(simulation):
            masked = simulation.copy()
            masked.set_safety(True)
            while not masked.done:
                assert is_safe(masked)
                masked.act(1)
            assert masked.outcome == "solved"
        simulation.act(int(chance.random() < 0.8))
