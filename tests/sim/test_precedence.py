"""The actions of precedence, the timeline and the neighbourhood reward."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, parallel_api_test

import marl_rail
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.observations import timeline as features
from marl_rail.sim.state import GO, MAX_NEARBY
from paths import ROOT
from railways import call_at, make_line, meet, networks, timetabled, visits, yards

GIVE_WAY = 2  # to the first rival, on a line
RAILWAYS = {
    "line60": lambda: load_railway("line60", rules={"breakdown_rate": 0.02}),
    "corridors": lambda: load_railway("short_corridors"),
    "circuits": lambda: load_railway("circuits", rules={"days": 3}),
    "flatland": lambda: load_railway("flatland", size=2),
    "problem": lambda: load_railway(ROOT / "examples" / "meet.json", rules={"shift": 20}),
}


def by_precedence(railway, seed=0):
    return Simulation(railway, seed, safety=True, actions="precedence")


def in_stretch(row, stretch, feature):
    return row[features.FIRST_STRETCH + stretch * features.PER_STRETCH + feature]


def in_runs(runs):
    return pytest.approx(runs / (abs(runs) + features.HALF_SCALE))


def play_at_random(simulation, seed=0):
    random = np.random.default_rng(seed)
    while not simulation.done:
        yield simulation
        simulation.act(random.choice(np.flatnonzero(simulation.mask)))


@pytest.mark.needs("lines")
def test_giving_way_is_one_action_that_lasts_until_the_rival_has_come():
    simulation = by_precedence(meet())
    assert (simulation.now, simulation.turn) == (2, 0)
    assert simulation.mask.tolist() == [0, 1, 1] + [0] * (MAX_NEARBY - 1)
    going = simulation.copy()
    going.act(GO)
    simulation.act(GIVE_WAY)
    assert simulation.outcome == going.outcome == "solved"
    # The goods train's section follows its station, and the express has it as its fourth leg.
    assert [visits(going, 0)[1][0], visits(going, 1)[3][0]] == [2, 33]
    assert [visits(simulation, 0)[1][0], visits(simulation, 1)[3][0]] == [21, 10]


@pytest.mark.needs("lines")
def test_a_planner_gives_way_to_the_rival_that_its_plan_lets_go_first():
    simulation = by_precedence(meet())
    assert load_policy("search", search={"iterations": 50}).on(simulation.railway).decide(simulation) == GIVE_WAY


@pytest.mark.needs("lines")
def test_a_train_that_comes_after_the_section_is_clear_is_no_rival():
    assert by_precedence(meet(express_start=22)).mask[GIVE_WAY]
    too_late = by_precedence(meet(express_start=23))
    # Nobody has a choice, so only the first move is asked about.
    assert (too_late.now, too_late.mask.tolist()[:3]) == (0, [1, 1, 0])
    too_late.act(GO)
    assert too_late.outcome == "solved"


@pytest.mark.needs("lines")
def test_two_trains_cannot_give_way_to_each_other():
    line = make_line([2, 2])
    simulation = by_precedence(
        timetabled(line, call_at(line, "east", "AB", halt=1), call_at(line, "west", "BA", halt=1))
    )
    first = simulation.turn
    simulation.act(GIVE_WAY)
    assert simulation.outcome == "solved"
    assert visits(simulation, 1 - first)[1][0] == 1


@pytest.mark.needs("lines")
def test_a_train_stops_giving_way_to_a_rival_that_has_broken_down():
    line = make_line([2, 2, 2])
    trains = call_at(line, "goods", "AB", halt=2, run=30), call_at(line, "express", "CBA", start=4)
    railway = timetabled(line, *trains, breakdown_rate=0.3, breakdown_min=100, breakdown_max=100)
    departures = set()
    for seed in range(60):
        simulation = by_precedence(railway, seed)
        if simulation.now == 2 and simulation.mask[GIVE_WAY]:
            simulation.act(GIVE_WAY)
            departures.add(visits(simulation, 0)[1][0])
    # The express breaks down as it sets off at 4, or at B at 14, or in the section, or it passes in 10 minutes.
    assert departures == {5, 14, 125, 25}


@pytest.mark.parametrize("name", RAILWAYS)
def test_always_going_by_the_shortest_way_is_the_rule_safe(name):
    railway = RAILWAYS[name]()
    safe = Simulation(railway, 3, safety=True)
    load_policy("safe").play(safe)
    simulation = by_precedence(railway, 3)
    while not simulation.done:
        simulation.act(simulation.observe("timeline")[:, features.IS_DEFAULT].argmax())
    assert (simulation.now, simulation.result().delay) == (safe.now, safe.result().delay)


@pytest.mark.parametrize("name", RAILWAYS)
def test_a_train_that_is_asked_has_a_choice_and_the_timeline_shows_it(name):
    simulation = by_precedence(RAILWAYS[name](), 1)
    moves = simulation.railway.actions
    with_rivals = 0
    for _ in play_at_random(simulation):
        before = simulation.memory.copy()
        seen = simulation.observe("timeline", rival_ways=True)
        assert (simulation.memory == before).all()
        assert (seen[:, : features.FEATURES] == simulation.observe("timeline")).all()
        assert (seen[moves:, features.FEATURES :].any(axis=1) == simulation.mask[moves:]).all()
        assert simulation.mask.sum() > 1
        assert (seen[:, features.IS_OFFERED] == simulation.mask).all()
        assert seen[moves:, features.IS_OTHER][simulation.mask[moves:] == 1].all()
        assert np.abs(seen).max() <= 1
        with_rivals += int(simulation.mask[moves])
    assert with_rivals
    assert not simulation.deadlocked().any()


@pytest.mark.needs("lines", "stations")
@settings(max_examples=150)
@given(networks() | yards(), st.integers(0, 99))
def test_under_the_mask_any_choices_end_as_well_as_safe(railway, seed):
    try:
        safe = Simulation(railway, seed, safety=True)
    except InputError:
        return  # no solvable start
    load_policy("safe").play(safe)
    simulation = by_precedence(railway, seed)
    for _ in play_at_random(simulation, seed):
        rivals = simulation.state.rivals["train"][: simulation.mask[simulation.railway.actions :].sum()]
        assert (simulation.state.trains["waits_until"][rivals] < simulation.now).all()
    assert simulation.outcome == safe.outcome


@pytest.mark.needs("lines")
def test_the_timeline_says_when_each_train_is_expected_in_units_of_the_next_run():
    seen = by_precedence(meet()).observe("timeline")
    own, express = seen[0], seen[GIVE_WAY]
    assert in_stretch(own, 1, features.FREED) == in_runs(31 / 30)
    assert in_stretch(express, 1, features.ENTERED) == in_runs(8 / 30)
    assert in_stretch(express, 1, features.FREED) == in_runs(19 / 30)
    assert express[features.DIRECTION] == -1
    assert express[features.WEIGHT] == pytest.approx(np.log(2) / 2)
    assert not seen[GIVE_WAY + 1 :].any()


@pytest.mark.needs("lines")
def test_a_rivals_row_can_go_on_with_its_own_way():
    seen = by_precedence(meet()).observe("timeline", rival_ways=True)
    names = marl_rail.feature_names("timeline", env="toy", obs_options={"rival_ways": True})
    express = dict(zip(names, seen[GIVE_WAY], strict=True))
    # It is on its way to B, and wants the section to A from 8 minutes on. The goods train would free that after 31.
    assert express["rival_stretch_2.entered"] == in_runs(8 / 30)
    assert express["rival_stretch_2.freed"] == in_runs(19 / 30)
    assert express["rival_stretch_2.comes_before"] == in_runs(2 * (8 - 31) / 30)
    assert express["rival_stretch_2.direction_there"] == -1
    assert not express["rival_stretch_4.is_expected"]
    with pytest.raises(InputError, match="rival_ways must be true or false"):
        by_precedence(meet()).observe("timeline", rival_ways="no")


@pytest.mark.needs("lines")
def test_the_timeline_is_the_same_whatever_the_unit_of_time():
    def seen(scale):
        line = make_line([2, 2, 2])
        goods = call_at(line, "goods", "AB", halt=2 * scale, run=30 * scale, priority=2)
        railway = timetabled(line, goods, call_at(line, "express", "CBA", run=10 * scale), headway=scale, wait=scale)
        return by_precedence(railway).observe("timeline")

    assert seen(60) == pytest.approx(seen(1))


@pytest.mark.needs("displib")
def test_the_timeline_shows_no_delay_before_it_has_shown():
    railway = load_railway(ROOT / "examples" / "meet.json", rules={"shift": 500})
    hidden = 0
    for seed in range(40):
        simulation = Simulation(railway, seed, safety=True)
        known = simulation.copy()
        known.memory[: len(known.known_memory())] = known.known_memory()
        hidden += (known.state.trains["shift"] != simulation.state.trains["shift"]).any()
        assert (simulation.observe("timeline") == known.observe("timeline")).all()
    assert hidden


@pytest.mark.needs("lines")
@pytest.mark.parametrize(("action", "cost"), [(GO, 2 * 23), (GIVE_WAY, 2 * 19 / 2)])
def test_the_neighbourhood_reward_is_what_the_train_and_its_rival_lose(action, cost):
    env = marl_rail.aec_env(meet(), "timeline", safety=True, actions="precedence", rules={"reward": "neighbourhood"})
    env.reset(seed=0)
    env.step(action)
    # Each has two stops left at which a delay counts: the goods train with half the weight.
    run_of_an_average_member = 30 * (0.5 * 2 + 1 * 2) / 2
    assert env.rewards == {"train_0": pytest.approx(-np.log1p(cost / run_of_an_average_member)), "train_1": 0}


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"safety": True, "rules": {"reward": "neighbourhood"}}, "needs actions=precedence"),
        ({"actions": "precedence", "rules": {"reward": "neighbourhood"}}, "needs safety=true"),
        ({"safety": True, "actions": "precedence", "rules": {"reward": "counterfactual"}}, "needs actions=moves"),
        ({"actions": "yield"}, "moves, precedence"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        marl_rail.parallel_env("toy", "timeline", **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("env", "size"), [("toy", None), ("flatland", 1)])
def test_pettingzoo_accepts_the_actions(env, size):
    options = {"size": size, "safety": True, "actions": "precedence", "rules": {"reward": "neighbourhood"}}
    parallel_api_test(marl_rail.parallel_env(env, "timeline", **options), num_cycles=200)
    api_test(marl_rail.aec_env(env, "timeline", **options), num_cycles=20)


@pytest.mark.needs("lines")
def test_a_batch_and_a_vector_environment_have_the_further_actions():
    batch = marl_rail.batch_env("toy", "timeline", size=4, safety=True, actions="precedence")
    ended = 0
    for _ in range(60):
        assert (batch.observations[:, :, features.IS_OFFERED] == batch.masks).all()
        batch.step(batch.masks.shape[1] - 1 - batch.masks[:, ::-1].argmax(axis=1))
        assert set(batch.outcomes.tolist()) <= {0, 1}
        ended += batch.outcomes.sum()
    assert ended
    vector = marl_rail.vector_env("toy", "timeline", size=2, safety=True, actions="precedence")
    assert vector.reset(seed=0)[1]["action_mask"].shape == (2, vector.single_action_space.n) == (2, 2 + MAX_NEARBY)
