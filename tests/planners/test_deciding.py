"""Every policy answers for a single decision, even one that plans whole episodes."""

import numpy as np
import pytest

from marl_rail import InputError, Simulation, load_policy, load_railway
from railways import call_at, make_line, timetabled

MOVES = {"iterations": 300, "warm_start": False}


def decided(policy, simulation):
    while not simulation.done:
        simulation.act(policy.decide(simulation))
    return simulation.result()


def played(policy, simulation):
    policy.play(simulation)
    return simulation.result()


@pytest.mark.needs("lines")
@pytest.mark.parametrize("name", ["forced_wait", "path_to_destination", "tah_fp", "tah_cf"])
def test_a_rule_decides_as_it_plays(name):
    railway = load_railway("toy")
    policy = load_policy(name)
    for seed in range(3):
        assert decided(policy, Simulation(railway, seed)) == played(policy, Simulation(railway, seed))


@pytest.mark.needs("stations")
def test_exact_decides_for_the_optimum():
    railway = load_railway("station")
    exact = load_policy("exact")
    for seed in range(20):
        assert decided(exact, Simulation(railway, seed)).steps == played(exact, Simulation(railway, seed)).steps


@pytest.mark.needs("lines")
def test_search_holds_a_goods_train_for_an_express():
    line = make_line([2, 2, 2])
    goods = call_at(line, "goods", "AB", run=30, priority=3)
    railway = timetabled(line, goods, call_at(line, "express", "ABC", start=1))
    assert decided(load_policy("search", search=MOVES), Simulation(railway)).delay == pytest.approx(2 * 12 / 3 / 5)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("safety", [False, True])
def test_search_plans_once_if_followed_and_again_if_not(monkeypatch, safety):
    from marl_rail.kinds.stations.planners.search import RouteSearch

    plans = []
    plan = RouteSearch.plan
    monkeypatch.setattr(RouteSearch, "plan", lambda *arguments: plans.append(plan(*arguments)))
    railway = load_railway("station")
    search = load_policy("search", search=MOVES)
    followed = 0
    for seed in range(10):
        free = Simulation(railway, seed)
        load_policy("search", search=MOVES).play(free)
        plans.clear()
        result = decided(search, Simulation(railway, seed, safety))
        assert result.solved
        followed += len(plans) == 1 and result.steps == free.result().steps
    assert followed == 10
    plans.clear()

    random = np.random.default_rng(0)
    for seed in range(10):
        simulation = Simulation(railway, seed, safety=True)
        for _ in range(6):
            search.decide(simulation)
            simulation.act(int(random.choice(np.flatnonzero(simulation.mask))))
        simulation.set_safety(safety)
        assert decided(search, simulation).solved
    assert len(plans) > 10  # more than one for each episode


@pytest.mark.needs("displib", "stations", "flatland")
def test_search_decides_on_a_level_and_on_a_problem(request):
    search = load_policy("search", search={"iterations": 50})
    level = load_railway("flatland", size=1, rules={"breakdown_rate": 0.003})
    result = decided(search, Simulation(level, 1))
    assert not result.deadlocked
    assert result.score > played(load_policy("greedy"), Simulation(level, 1)).score
    problem = load_railway(request.config.rootpath / "examples" / "meet.json")
    assert decided(search, Simulation(problem)).objective == played(search, Simulation(problem)).objective


@pytest.mark.needs("stations")
def test_deciding_changes_nothing_and_needs_a_turn():
    simulation = Simulation(load_railway("station"), 3)
    before = simulation.memory.copy()
    search = load_policy("search", search=MOVES)
    assert simulation.mask[search.decide(simulation)]
    assert np.array_equal(simulation.memory, before)
    search.play(simulation)
    with pytest.raises(InputError, match="the episode is over"):
        search.decide(simulation)
