"""Generated layouts, the optimum on stations, and the policies that run on any of them."""

import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

from marl_rail import InputError, Simulation, batch_env, load_policy, load_railway, parallel_env
from marl_rail.bundled import MODELS
from marl_rail.jobs.comparing.comparison import compare
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.kinds.stations.generators.families import RandomLayouts
from marl_rail.kinds.stations.learners.route_learner import RouteImitation
from marl_rail.kinds.stations.learners.route_teacher import FATAL, label_episode
from marl_rail.kinds.stations.observations import routes
from marl_rail.kinds.stations.planners.optimum import Optimum
from marl_rail.learners.base import Task
from marl_rail.learners.imitation import ImitationOptions
from marl_rail.observations import make_observation
from marl_rail.planners.rules import RULES
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TEST_START, TRAINING_START
from marl_rail.report.wandb_runs import WandbOptions
from railways import played, station_with, yards


def generated(**options):
    family = RandomLayouts(**options)
    return Railway(**family.build(family.pick(0, False, 1.0))._asdict(), family=family)


@pytest.mark.parametrize("form", ["graph", "grid"])
@pytest.mark.parametrize(("kind", "trains"), [("station", 4), ("junction", 4), ("corridor", 12)])
def test_every_generated_layout_is_seeded_and_solvable(kind, form, trains):
    railway = generated(kind=kind, form=form, trains=trains)
    simulations = play(RULES["safe"], [Episode(railway, seed) for seed in range(20)], safety=True)
    assert {each.outcome for each in simulations} == {"solved"}
    assert {each.railway.actions for each in simulations} == {3 if form == "graph" else 5}
    assert len({each.railway.layout for each in simulations}) >= 18
    again = generated(kind=kind, form=form, trains=trains).of_episode(3, TEST_START)
    assert (again.layout, again.trains) == (simulations[3].railway.layout, simulations[3].railway.trains)


def test_no_held_out_layout_is_isomorphic_to_a_training_one():
    def tracks(layout):
        places = layout.places
        return nx.Graph((place.point, places[k].point) for place in places for k in place.successors)

    railway = load_railway("generated", size=2, trains=2)  # so small that layouts often repeat
    training, held_out = ([tracks(railway.of_episode(k, out).layout) for k in range(120)] for out in (0, TEST_START))

    def meet(ones, others):
        return any(nx.faster_could_be_isomorphic(a, b) and nx.is_isomorphic(a, b) for a in ones for b in others)

    assert meet(training[:60], training[60:])
    assert not meet(training, held_out)


def test_size_trains_and_the_curriculum_change_the_layouts():
    def mean_size(railway, difficulty=1.0):
        return np.mean([len(railway.of_episode(seed, difficulty=difficulty).layout.resources) for seed in range(20)])

    large = load_railway("generated", size=6, trains=7)
    assert mean_size(large, difficulty=0) < mean_size(load_railway("generated")) < mean_size(large)
    assert [len(large.of_episode(1, difficulty=difficulty).trains) for difficulty in (0, 0.6, 1)] == [2, 5, 7]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("generated", {"size": 1}, "size must be a whole number from 2"),
        ("generated", {"trains": 90}, "too small for 90 trains"),
        ("generated", {"mirror": True}, "do not apply"),
        ("station", {"size": 3}, "only to generated layouts"),
    ],
)
def test_wrong_generator_options(env, options, message):
    with pytest.raises(InputError, match=message):
        load_railway(env, **options)


@pytest.mark.parametrize("obs", ["local", "vector", "image", "flatland", "routes"])
def test_each_episode_has_a_new_layout_and_the_same_spaces(obs):
    env, layouts = parallel_env("generated", obs), set()
    parallel_api_test(env, num_cycles=30)
    for seed in range(5):
        observations, _ = env.reset(seed=seed)
        assert env.observation_space("train_0").contains(observations["train_0"])
        layouts.add(env.railway.layout)
    assert len(layouts) == 5
    held_out = parallel_env("generated", obs, held_out=True)
    held_out.reset(seed=4)
    assert held_out.railway.layout not in layouts


@pytest.mark.parametrize("env", ["generated", "station_both"])
def test_a_batch_draws_layouts_and_agrees_with_single_episodes(env):
    batch, layouts, ended = batch_env(env, "vector", size=3), set(), 0
    for _ in range(150):
        twins = [simulation.copy() for simulation in batch.simulations]
        actions = 2 - batch.masks[:, ::-1].argmax(axis=1)
        batch.step(actions)
        for k, twin in enumerate(twins):
            twin.act(actions[k])
            assert bool(batch.outcomes[k]) == twin.done
            assert twin.done or (twin.turn, twin.mask.tolist()) == (batch.turns[k], batch.masks[k].tolist())
            assert batch.observations[k].reshape(4, -1)[0].sum() == 1
            layouts.add(twin.railway.layout)
            ended += twin.done
    assert ended > 10
    assert len(layouts) == 2 if env == "station_both" else len(layouts) > 10


def fewest_steps(simulation):
    """Breadth first through every sequence of decisions, with nothing pruned but exact repeats."""
    frontier, seen = [simulation], set()
    for tick in range(simulation.now, 100):
        while todo := [each for each in frontier if each.now == tick]:
            frontier = [each for each in frontier if each.now > tick]
            for each in todo:
                if each.outcome == "solved":
                    return tick
                for action in [] if each.done else np.flatnonzero(each.mask):
                    after = each.copy()
                    after.act(action)
                    state, clock = after.state, after.state.clock[0]
                    wake_ups = sorted([*state.queue[: clock["queued"]], *state.roster[: clock["rostered"]]])
                    parts = state.trains[["place", "status"]].tolist(), wake_ups
                    key = repr((after.now, parts, np.maximum(state.tracks["free_at"], after.now).tolist()))
                    if key not in seen:
                        seen.add(key)
                        frontier.append(after)
    return None


@settings(max_examples=15)
@given(yards({"headway": st.integers(0, 1)}), st.integers(0, 1000))
def test_exact_finds_the_optimum_of_plain_search(railway, seed):
    railway = replace(railway, trains=railway.trains[:3])
    (simulation,) = play(Optimum(30), [Episode(railway, seed)], safety=False)
    result = simulation.result()
    assert result.steps == result.lower_bound == fewest_steps(Simulation(railway, seed, split=TEST_START))


def test_exact_without_time_still_finishes_and_claims_no_proof():
    episodes = [Episode(load_railway("station"), seed) for seed in range(100)]
    hasty, exact = compare({"hasty": Optimum(0), "exact": Optimum(10)}, episodes, safety=False).values()
    assert hasty["success_rate"] == 1
    assert hasty["proven_optimal"] < exact["proven_optimal"] == 100
    assert hasty["lower_bound"] < exact["mean_steps"] < hasty["mean_steps"]


@pytest.mark.parametrize("form", ["graph", "grid"])
def test_the_mask_leaves_a_way_among_many_trains_whatever_they_do(form):
    railway = generated(kind="corridor", form=form, size=2, trains=11)
    for seed in range(5):
        simulation, chance = Simulation(railway, seed, safety=True), random.Random(seed)
        while not simulation.done:
            simulation.act(chance.choice([*np.flatnonzero(simulation.mask), simulation.mask[1:].argmax() + 1]))
        assert simulation.outcome == "solved"


def test_a_slow_train_takes_its_pace_in_every_place():
    railway = station_with("station", ("1", "17"))
    result = played(replace(railway, trains=(replace(railway.trains[0], pace=3),))).result()
    assert (result.steps, result.delay) == (24, 0)


def test_routes_show_a_head_on_meeting_and_the_loop_that_avoids_it(tmp_path):
    (tmp_path / "loop.txt").write_text("..+--+....\nW-+--+---E\n")
    simulation = Simulation(station_with("loop.txt", ("W", "E"), ("E", "W")))
    while simulation.now < 3 or simulation.turn:
        simulation.act(1 + simulation.mask[1:].argmax())
    observation = make_observation("routes", simulation.railway)
    seen = np.zeros((1, *observation.space.shape), np.float32)
    observation.fill(simulation.memory[None], np.zeros(1, int), np.zeros(1, int), seen)
    wait, north, east, south, west = seen[0]
    assert not south.any()
    assert not west.any()
    own_pair = slice(routes.SINGLES_END + routes.SHOWN * routes.PAIR_SIZE, None)  # the other's routes against us
    assert [row[own_pair][routes.THROUGH] for row in (wait, north, east)] == [1, 0.5, 0.5]
    others_run = routes.GENERAL_SIZE + routes.SINGLE_SIZE + routes.CLEAR
    assert [row[others_run] for row in (wait, north, east)] == [0, 1, 1]
    assert east[routes.DETOUR] == 0 < north[routes.DETOUR]


def test_the_route_network_learns_only_from_layouts_of_the_training_split(monkeypatch):
    railway = load_railway("generated")
    splits = []
    pick = type(railway.family).pick
    task = Task(make_observation("routes", railway), False, np.random.default_rng(0))
    learner = RouteImitation(ImitationOptions(hidden=8, rounds=1), task)
    monkeypatch.setattr(type(railway.family), "pick", lambda *given: splits.append(given[2]) or pick(*given))
    for _ in range(3):
        learner.learn(0)
    assert set(splits) == {TRAINING_START}


def test_the_teacher_marks_fatal_moves_and_its_best_moves_reach_the_optimum():
    railway, fatal = load_railway("station"), 0
    for seed in range(20):
        simulation = Simulation(railway, seed, split=TEST_START)
        labels = label_episode(simulation, 200, share=1.0, epsilon=0.0)
        assert simulation.result().steps == play(Optimum(10), [Episode(railway, seed)], False)[0].now
        assert (labels.costs == 0).any(axis=1).all()
        assert (labels.costs[:, 0] >= 0).all()
        fatal += (labels.costs == FATAL).sum()
    assert fatal > 10


@pytest.mark.parametrize(
    "algo", [{"name": "imitation", "also": ["junctions"]}, {"name": "dqn", "envs": 4, "warm_up": 8}]
)
def test_training_with_a_curriculum_is_reproducible(algo, monkeypatch):
    monkeypatch.setattr("marl_rail.kinds.stations.kind.MAX_DRAWN_VALIDATIONS", 1)
    obs = "routes" if algo["name"] == "imitation" else "vector"
    for out in "ab":
        quick = {"steps": 20, "episodes": 1, "compare": [], "figures": [], "rules": {"time_limit": 20}}
        train(
            TrainConfig(
                "generated", obs=obs, algo=algo, curriculum=0.5, wandb=WandbOptions("disabled"), out=out, **quick
            )
        )
    one, other = (load_policy(out).checkpoint.weights for out in "ab")
    assert all(np.array_equal(one[name], other[name]) for name in one)


@pytest.mark.parametrize(
    ("name", "env"), [("station", "station_both"), ("general", "generated"), ("general", "generated_grid")]
)
def test_the_shipped_policies_solve_without_the_mask_what_greedy_cannot(name, env):
    assert (MODELS / name / "checkpoint.safetensors").stat().st_size < 2_000_000
    railway = load_railway(env)
    episodes = [Episode(railway, seed) for seed in range(50)]
    learned, greedy = compare({name: load_policy(name), "greedy": RULES["greedy"]}, episodes, safety=False).values()
    assert not learned["safety"]
    assert learned["success_rate"] >= 0.98 > 0.9 > greedy["success_rate"]


def test_general_runs_through_pettingzoo_with_any_number_of_trains():
    policy = load_policy("general")
    env = parallel_env("corridors", policy.obs, size=2, trains=9, safety=True, in_turn=True)
    observations, infos = env.reset(seed=0)
    while env.agents:
        observations, *_, infos = env.step(policy.act(observations))
    assert infos["train_8"]["outcome"] == "solved"
