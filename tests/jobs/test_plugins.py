"""Policies, networks, rewards and learners of a user's own, and the commands as functions."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import marl_rail
from marl_rail import InputError, Simulation, evaluate_policies, load_policy, load_railway, train_policy
from marl_rail.plugins import RESERVED, Registry, import_plugins
from railways import call_at, make_line, timetabled

QUICK = {
    "episodes": 4,
    "compare": [],
    "figures": [],
    "wandb.mode": "disabled",
    "rules": {"patience": 3},
    "obs": "vector",
}
TINY_PPO = {"name": "ppo", "envs": 8, "rollout": 4, "hidden": [8]}


class Goes(marl_rail.Policy):
    obs = "vector"

    def choose(self, observations, masks):
        return masks[:, 1:].argmax(axis=1) + 1


class GoesToo(marl_rail.Policy):
    def decide(self, simulation):
        action = int(simulation.mask[1:].argmax() + 1)
        simulation.act(0)  # it is a copy
        return action


@pytest.mark.needs("stations")
@pytest.mark.parametrize("in_turn", [True, False])
def test_choosing_and_deciding_give_the_same_episodes(in_turn):
    marl_rail.register_policy("goes", Goes)
    results = evaluate_policies(
        ["goes", GoesToo(), Goes(), Goes()], episodes=40, in_turn=in_turn, figures=[], out="out"
    )
    assert list(results) == ["goes", "GoesToo", "Goes", "Goes_2"]
    assert results["goes"]["by_episode"] == results["GoesToo"]["by_episode"]
    assert 0 < results["goes"]["success_rate"] < 1
    assert results["goes"]["in_turn"] is in_turn
    assert results == json.loads(Path("out/results.json").read_text())["policies"]
    stored = yaml.safe_load(Path("out/config.yaml").read_text())
    assert (stored["format"], stored["episodes"], stored["in_turn"], stored["policy"]) == (
        1,
        40,
        in_turn,
        list(results),
    )


@pytest.mark.needs("lines")
def test_a_planner_cannot_see_the_breakdowns_to_come():
    class Peeks(marl_rail.Policy):
        def __init__(self):
            self.foreseen = set()

        def decide(self, simulation):
            load_policy("greedy").play(simulation)
            self.foreseen.add(simulation.now)
            return 1

    line, policy = make_line([2] * 6), Peeks()
    simulation = Simulation(timetabled(line, call_at(line, "T", "ABCDEF"), breakdown_rate=0.5))
    twin = simulation.copy()
    policy.play(simulation)
    load_policy("greedy").play(twin)
    assert twin.now == simulation.now
    assert len(policy.foreseen) > 5


@pytest.mark.needs("stations")
@pytest.mark.parametrize("name", ["mcts", "safe", "exact", "station"])
def test_load_policy_takes_built_in_names(name):
    simulation = Simulation(load_railway("station"), seed=3)
    load_policy(name).play(simulation)
    assert simulation.outcome == "solved"


@pytest.mark.needs("stations")
@pytest.mark.parametrize("name", ["mcts", "safe", "station"])
def test_built_in_policies_decide_one_at_a_time(name):
    simulation, policy = Simulation(load_railway("station"), seed=3), load_policy(name)
    while not simulation.done:
        simulation.act(policy.decide(simulation))
    assert simulation.outcome == "solved"


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "needs the method choose, or decide"),
        ({"choose": Goes.choose}, "must name its observation"),
        ({"obs": "vector", "choose": lambda self, seen, masks: masks}, "one whole number for each of 3 rows"),
        ({"obs": "vector", "choose": lambda self, seen, masks: np.ones(len(masks))}, "float64"),
        (
            {"obs": "vector", "choose": lambda self, seen, masks: np.full(len(masks), 7)},
            "gave 7; actions run from 0 to 2",
        ),
        ({"decide": lambda self, simulation: None}, "Mine.decide: an action is a whole number from 0 to 2, not None"),
    ],
)
def test_a_wrong_policy_is_told_why(members, message):
    with pytest.raises(InputError, match=message):
        evaluate_policies([type("Mine", (marl_rail.Policy,), members)()], episodes=3)


def test_built_in_names_cannot_be_taken():
    class Idle(marl_rail.Learner):
        pass

    class Nothing(marl_rail.Reward):
        pass

    for register, arguments in [
        (marl_rail.register_policy, ("mcts", Goes)),
        (marl_rail.register_policy, ("station", Goes)),
        (marl_rail.register_network, ("layers", lambda shape, outputs: None)),
        (marl_rail.register_reward, ("delay", Nothing)),
        (marl_rail.register_learner, ("sarsa", Idle, marl_rail.TrainedPolicy)),
    ]:
        with pytest.raises(InputError, match="is built in"):
            register(*arguments)


def test_a_file_that_another_module_hides_is_refused(tmp_path):
    (tmp_path / "json.py").write_text("")
    with pytest.raises(InputError, match="another module is already called json"):
        import_plugins([str(tmp_path / "json.py")])


class Lateness(marl_rail.Reward):
    """`delay`, as a user would write it for a station."""

    def score(self, snapshot, train):
        return -snapshot.delay[train] - 1000 * (snapshot.outcome == "deadlock" and snapshot.deadlocked[train])


@pytest.mark.parametrize("env", ["station", "generated"])
def test_a_reward_in_python_pays_as_the_compiled_one(env):
    marl_rail.register_reward("lateness", Lateness)
    ours, theirs = (marl_rail.batch_env(env, None, size=12, rules={"reward": name}) for name in ("delay", "lateness"))
    random, first, paid = np.random.default_rng(0), np.ones(12, bool), 0
    while first.any():
        np.testing.assert_allclose(theirs.rewards[first], ours.rewards[first])
        actions = (random.random(ours.masks.shape) + ours.masks).argmax(axis=1)
        ours.step(actions)
        theirs.step(actions)
        ended = first & (ours.outcomes > 0)
        for column in ("outcomes", "final_rewards", "terminated"):
            np.testing.assert_allclose(getattr(theirs, column)[ended], getattr(ours, column)[ended])
        first, paid = first & ~ended, paid + ours.final_rewards[ended].sum()
        assert (theirs.turns >= 0).all()
    assert paid < -1000


@pytest.mark.needs("stations", "lines")
def test_a_reward_must_be_finite_and_must_have_an_effect():
    marl_rail.register_reward("broken", type("Broken", (marl_rail.Reward,), {"score": lambda *_: float("nan")}))
    with pytest.raises(InputError, match=r"Broken\.score gave nan"):
        marl_rail.parallel_env(rules={"reward": "broken"})
    marl_rail.register_reward("lateness", Lateness)
    with pytest.raises(InputError, match="would have no effect"):
        train_policy(env="toy", algo="q_table", rules={"reward": "lateness"})


@pytest.mark.needs("stations")
@pytest.mark.parametrize("algo", [TINY_PPO, {"name": "dqn", "warm_up": 64}])
def test_a_network_with_dropout_and_no_stored_buffer_plays_the_same_after_loading(algo):
    class Noisy(torch.nn.Sequential):
        def __init__(self, shape, outputs):
            super().__init__(torch.nn.Dropout(0.5), torch.nn.LazyLinear(outputs))
            self.register_buffer("scale", torch.full((), 2.0), persistent=False)

        def forward(self, observations):
            return self.scale * super().forward(observations)

    marl_rail.register_network("noisy", Noisy)
    run = train_policy(algo=algo | {"network": "noisy"}, steps=1, **QUICK)
    batch = marl_rail.batch_env(obs="vector", size=200)
    first, second = (each.choose(batch.observations, batch.masks) for each in (run.policy, load_policy(run.folder)))
    assert first.tolist() == second.tolist()


@pytest.mark.needs("stations")
def test_a_network_of_the_wrong_shape_is_refused():
    marl_rail.register_network("wide", lambda shape, outputs: torch.nn.Linear(shape[0], outputs + 1))
    with pytest.raises(InputError, match=r"algo.network=wide must turn the shape \(2, \d+\) into \(2, 3\)"):
        train_policy(algo=TINY_PPO | {"network": "wide"}, steps=1, **QUICK)


@pytest.mark.needs("stations")
def test_train_policy_does_what_the_command_does(command):
    run = train_policy(algo=TINY_PPO, steps=3, seed=2, out=Path("a ${b}"), **QUICK)
    words = "algo=ppo", "algo.envs=8", "algo.rollout=4", "algo.hidden=[8]", "obs=vector", "rules.patience=3", "steps=3"
    command("train", *words, "seed=2", "episodes=4", "compare=[]", "figures=[]", "wandb.mode=disabled", "out=b")
    assert run.folder == Path("a ${b}")
    assert (run.folder / "config.yaml").read_text() == Path("b/config.yaml").read_text()
    np.testing.assert_equal(run.policy.checkpoint.weights, load_policy("b").checkpoint.weights)
    results = evaluate_policies({"mine": run.policy, "again": run.folder}, episodes=4, seed=2, rules={"patience": 3})
    assert results["mine"]["by_episode"] == results["again"]["by_episode"] == run.results["trained"]["by_episode"]
    assert train_policy(resume=run.folder, steps=5).policy.checkpoint.steps == 5
    evaluate_policies(["safe"], episodes=1, figures=[], out=run.folder)
    assert yaml.safe_load((run.folder / "config.yaml").read_text())["steps"] == 5


@pytest.mark.needs("lines")
def test_train_policy_takes_a_railway_and_a_learners_own_observation():
    run = train_policy(
        env=load_railway("toy"), algo="q_table", steps=2, compare={"rule": "safe"}, wandb={"mode": "disabled"}
    )
    assert (run.policy.obs, list(run.results)) == ("local", ["trained", "rule"])
    with pytest.raises(InputError, match="pass it as env again"):
        train_policy(resume=run.folder, steps=3)


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minuets": 1}, "unknown key minuets"),
        ({"steps": "many"}, "steps"),
        ({"algo": {"name": "ppo", "env": 3}}, "algo=ppo has no option env"),
        ({"algo": {"name": "ppo", "envs": 0.5}}, "algo.envs"),
        ({"algo": "a2c"}, "algo=a2c is unknown"),
        ({"mcts": {"iteration": 3}}, "iteration"),
    ],
)
def test_wrong_keys_from_python(keys, message):
    with pytest.raises(InputError, match=message):
        train_policy(**keys)


@pytest.mark.needs("stations")
def test_a_learner_gets_its_options_and_only_training_episodes():
    tasks = []

    @dataclass(frozen=True)
    class Options:
        rate: float = 1.0

    class Still(marl_rail.Learner):
        def __init__(self, options, task):
            tasks.append((options, task))

        def learn(self, progress):
            pass

        def weights(self):
            return {"nothing": np.zeros(1)}

    marl_rail.register_learner("still", Still, type("Go", (marl_rail.TrainedPolicy,), {"choose": Goes.choose}), Options)
    train_policy(algo={"name": "still", "rate": "0.5"}, steps=1, **QUICK)
    ((options, task),) = tasks
    assert options == Options(0.5)
    assert {(each.split, each.in_turn) for each in task.batch(20).simulations} == {(1, True), (1, False)}


@pytest.mark.parametrize("key", RESERVED)
def test_a_plug_in_keeps_any_name_that_is_not_reserved_even_if_ours_is_imported_later(key):
    registry = Registry(key)
    registry.add("newer", "theirs", Goes)
    registry.add("newer", "ours", marl_rail.Policy)
    assert registry["newer"] == "theirs"
    for name in RESERVED[key].split():
        with pytest.raises(InputError, match="is built in"):
            registry.add(name, "theirs", Goes)
