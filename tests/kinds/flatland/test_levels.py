"""Flatland levels: files, the generator, policies and commands."""

import gzip
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

import marl_rail
from levels import generated, played, replayed, saved, shuttle, troubled
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.jobs.policies import KindPlanner, named_policy
from marl_rail.kinds.flatland.driver.server import stepwise
from marl_rail.kinds.flatland.formats.saving import level_content
from marl_rail.kinds.flatland.kind import run_of
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.search.planner import SearchOptions

SEARCH = KindPlanner("search", SearchOptions(300), None)


@pytest.mark.parametrize("target", [[0, 1], [0, 3]])
def test_a_train_that_faces_no_exit_costs_nothing(target):
    result = played(SEARCH, shuttle(heading=0, target=target)).result()
    assert (result.score, result.arrived) == (1, 0)


def test_dispatching_nobody_costs_each_train_its_journey():
    idle, going = (replayed(shuttle(), np.full((20, 1), action)) for action in (0, 2))
    assert (idle.score, idle.arrived) == (1 - 6 / 20, 0)
    assert (going.steps, going.score, going.arrived) == (8, 1 - 3 / 20, 1)


@pytest.mark.parametrize("name", ["random", "greedy", "safe", "search"])
def test_the_recorded_actions_give_the_same_result(name):
    railway = saved(troubled(generated()))
    simulation = played(SEARCH if name == "search" else load_policy(name), railway)
    own, again = simulation.result(), replayed(railway, run_of(simulation).actions)
    assert (own.score, own.arrived, own.steps) == (again.score, again.arrived, again.steps)


@pytest.mark.parametrize("policy", [SEARCH, load_policy("safe")])
def test_step_by_step_a_policy_takes_the_same_actions(policy):
    railway = saved(troubled(generated()))
    simulation = StepByStep(railway, 0, policy.masked(railway, False))
    next_actions = stepwise(policy, simulation)
    while not simulation.done:
        simulation.step(next_actions())
    whole = StepByStep(railway) if policy is SEARCH else Simulation(railway, safety=True)  # the plan is made at step 0
    policy.play(whole)
    assert np.array_equal(run_of(simulation).actions, run_of(whole).actions)


@pytest.mark.parametrize("name", ["search", "mcts"])
@pytest.mark.parametrize("step", [1, 40, 90])
def test_later_breakdowns_change_no_earlier_action(name, step):
    policy = SEARCH if name == "search" else named_policy("mcts", None, MCTSOptions(iterations=4))
    level = troubled(generated(size=1 if name == "mcts" else 2))
    # The action of a step is chosen before that step's breakdowns begin.
    others = [row for row in level.breakdowns if row[0] < step]
    others += [row for row in troubled(level, seed=1).breakdowns if row[0] >= step]
    one, other = (run_of(played(policy, saved(each))).actions for each in (level, replace(level, breakdowns=others)))
    assert np.array_equal(one[:step], other[:step])
    assert not np.array_equal(one, other)


@pytest.mark.parametrize("seed", range(6))
def test_the_mask_and_the_plan_bring_every_train_through_given_time(seed):
    level = troubled(generated(size=3 + seed % 2, seed=seed), seed, 200)
    railway = saved(replace(level, max_steps=30_000))
    for policy in (load_policy("safe"), SEARCH):
        result = played(policy, railway).result()
        assert (result.deadlocked, result.waiting) == ((), ())
        assert result.arrived > 0.98


def test_random_moves_under_the_mask_never_deadlock():
    for seed in range(10):
        simulation = Simulation(saved(replace(generated(3, seed), max_steps=3000)), seed, safety=True)
        load_policy("random").play(simulation)
        assert not simulation.result().deadlocked
        assert simulation.result().arrived > 0.2


def test_search_beats_safe_and_improves_with_effort():
    railway = load_railway("flatland", size=4)
    safe, first, longer = (
        sum(played(policy, railway, seed).result().score for seed in range(3))
        for policy in (
            load_policy("safe"),
            KindPlanner("search", SearchOptions(0), None),
            KindPlanner("search", SearchOptions(1500), None),
        )
    )
    assert max(safe, first) < longer


def test_search_takes_over_in_mid_episode():
    simulation = Simulation(saved(replace(generated(), max_steps=2000)), safety=True)
    while simulation.now < 60:
        simulation.act(load_policy("safe").decide(simulation))
    assert np.count_nonzero(simulation.state.trains["status"] == 1) > 3
    SEARCH.play(simulation)
    assert simulation.outcome == "solved"


@pytest.mark.parametrize("choices_only", [False, True])
@pytest.mark.parametrize("obs", ["local", "vector", "image", "flatland", "routes", "tree"])
def test_every_observation_serves_pettingzoo(obs, choices_only):
    env = marl_rail.parallel_env("flatland", obs, size=0, choices_only=choices_only)
    parallel_api_test(env, 60)
    assert env.action_space("train_0").n == (3 if choices_only else 5)
    seen, _ = env.reset(seed=1)
    assert all(env.observation_space(agent).contains(own) for agent, own in seen.items())


def test_the_dense_reward_adds_up_to_flatlands():
    totals = []
    for reward in ("flatland", "delay"):
        env = marl_rail.parallel_env("flatland", "tree", size=2, rules={"reward": reward})
        env.reset(seed=0)
        paid = [env.simulation.scores().sum() if reward == "delay" else 0]
        while env.agents:
            paid.append(sum(env.step(dict.fromkeys(env.agents, 2))[1].values()))
        totals.append((sum(paid), np.count_nonzero(paid)))
    assert totals[0][0] == pytest.approx(totals[1][0])
    assert totals[0][1] < totals[1][1]


def test_splits_of_the_generator_share_no_level():
    railway = load_railway("flatland", size=0)
    grids = [str(Simulation(railway, 3, split=split).railway.level.grid) for split in ("train", "validation", "test")]
    assert len(set(grids)) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3 is unknown"),
        ({"version": 2}, "lacks level_free"),
        ({"max_steps": 10**9}, "max_steps"),
        ({"max_steps": "90"}, "max_steps"),
        ({"grid": [[0, 1], [0]]}, r"grid\[1\]"),
        ({"grid": [[0] * 2000]}, r"grid\[0\]"),
        ({"grid": [[0xFFFF]]}, "over two exits"),
        ({"trains": []}, "trains"),
        ({"breakdowns": [[1, 99, 5]]}, r"breakdowns\[0\]: the train"),
        ({"breakdowns": [[1, 0, 5], [1, 0, 6]]}, r"breakdowns\[1\] repeats"),
        ({"breakdown_rate": -1}, "breakdown_rate"),
        ({"colour": "red"}, "colour"),
        ({"train": {"heading": 4}}, r"trains\[0\].heading"),
        ({"train": {"heading": True}}, r"trains\[0\].heading"),
        ({"train": {"start": [-1, 0]}}, r"trains\[0\].start"),
        ({"train": {"target": [0, 0]}}, r"trains\[0\].target: there is no track"),
        ({"train": {"steps_per_cell": 0.5}}, r"trains\[0\].steps_per_cell"),
    ],
)
def test_a_damaged_level_is_refused_by_its_field(change, message):
    content = level_content(generated(0))
    content["trains"][0] |= change.get("train", {})
    Path("bad.json").write_text(json.dumps(content | {key: change[key] for key in change if key != "train"}))
    with pytest.raises(InputError, match=f"bad.json.*{message}"):
        load_railway("bad.json")


@pytest.mark.parametrize(
    "content", [b"", b"[" * 10**5, gzip.compress(b"{}")[:-6], gzip.compress(b" " * 10**8, 1)], ids=len
)
def test_a_broken_file_is_refused(content):
    Path("bad.json.gz").write_bytes(content)
    with pytest.raises(InputError, match=r"bad\.json\.gz"):
        load_railway("bad.json.gz")


def test_evaluate_runs_each_level_of_a_folder_and_writes_its_actions(command):
    for k, size in enumerate((1, 0, 2)):
        saved(generated(size), f"levels/test_{8 + k}.json.gz")
    done = command("evaluate", "env=levels", "policy=search,greedy", "search.iterations=100", "out=out")
    results = json.loads(Path("out/results.json").read_text())
    assert results["levels"] == ["test_8", "test_9", "test_10"]
    assert {"score", "arrived"} <= set(done.stdout.split())
    for policy, own in results["policies"].items():
        actions = [np.loadtxt(f"out/actions/{policy}/{name}.csv", int, delimiter=",") for name in results["levels"]]
        railways = [load_railway(f"levels/{name}.json.gz") for name in results["levels"]]
        again = list(map(replayed, railways, actions))
        assert own["score"] == pytest.approx(np.mean([each.score for each in again]))
        assert own["arrived"] == pytest.approx(np.mean([each.arrived for each in again]))
    assert results["policies"]["greedy"]["paired"]["wins"] == 0 < results["policies"]["greedy"]["paired"]["losses"]
    assert "several levels" in command("schedule", "env=levels", status=2).stderr


def test_schedule_writes_a_generated_level_with_its_actions(command):
    command("schedule", "env=flatland", "size=2", "search.iterations=100", "out=out")
    again = replayed(load_railway("out/level.json.gz"), np.loadtxt("out/actions.csv", int, delimiter=","))
    own = json.loads(Path("out/results.json").read_text())["policies"]["search"]
    assert (own["score"], own["arrived"]) == (again.score, again.arrived)


def test_a_learner_trains_on_levels():
    algo = {"name": "ppo", "envs": 4, "hidden": [8]}
    run = marl_rail.train_policy(
        env="flatland", size=0, obs="tree", algo=algo, steps=2, episodes=2, figures=[], out="run"
    )
    assert all(0 < own["score"] <= 1 and 0 <= own["arrived"] <= 1 for own in run.results.values())
    assert "validation/arrived" in Path("run/metrics.jsonl").read_text()
