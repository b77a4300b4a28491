"""Lessons, imitation, going on with another learner, and AlphaZero."""

from pathlib import Path

import numpy as np
import pytest
import torch

from marl_rail import (
    InputError,
    Lessons,
    Policy,
    Simulation,
    batch_env,
    collect,
    load_policy,
    load_railway,
    train_policy,
)
from marl_rail.planners.policy import POLICIES

QUIET = {"episodes": 50, "compare": [], "figures": [], "wandb": {"mode": "disabled"}, "rules": {"patience": 5}}
CLONE = {"name": "imitation", "teacher": "safe", "hidden": [64], "batch_size": 64, "fresh": 16, "learning_rate": 0.01}


@pytest.mark.needs("stations")
def test_lessons_hold_what_the_teacher_saw_and_did():
    lessons = collect("station", "routes", "general", decisions=200, seed=0)
    assert len(lessons) == len(lessons.observations) == len(lessons.masks) == 200
    assert np.array_equal(load_policy("general").choose(lessons.observations, lessons.masks), lessons.actions)
    assert set(np.diff(lessons.episodes)) == {0, 1}
    assert set(lessons.trains) == {0, 1, 2, 3}
    assert np.array_equal(collect("station", "routes", "general", 200, seed=0).observations, lessons.observations)
    assert not np.array_equal(collect("station", "routes", "general", 200, seed=1).observations, lessons.observations)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("obs", ["graph", "vector"])
def test_lessons_are_saved_without_pickle(obs):
    lessons = collect("generated", obs, "search", decisions=40, seconds=0.01, size=2)
    assert lessons.masks[np.arange(40), lessons.actions].all()
    lessons.save("lessons")
    np.testing.assert_equal(vars(Lessons.load("lessons")), vars(lessons))
    with np.load("lessons", allow_pickle=False) as stored:
        assert stored["format"] == 1


@pytest.mark.needs("stations")
def test_other_files_are_not_taken_for_lessons():
    collect("station", "vector", "safe", decisions=5).save("good.npz")
    good = dict(np.load("good.npz"))
    np.savez("newer.npz", **good | {"format": 2})
    np.savez("uneven.npz", **good | {"actions": good["actions"][1:]})
    np.savez("pickled.npz", **good | {"actions": np.array([{}] * 5)})
    np.savez("other.npz", x=1)
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:-40])
    causes = {"newer": "format 2", "uneven": "differ in length", "pickled": "pickle", "other": "has no format"}
    for name, cause in (causes | {"cut": "damaged", "absent": "no such file"}).items():
        with pytest.raises(InputError, match=f"{name}.npz: .*{cause}"):
            Lessons.load(f"{name}.npz")


@pytest.mark.needs("stations", "lines")
def test_a_teacher_that_does_not_fit_is_named():
    with pytest.raises(InputError, match="teacher=tah_fp: it needs"):
        collect("station", "vector", "tah_fp")
    with pytest.raises(InputError, match=r"algo\.teacher=nobody is no run's folder"):
        train_policy(obs="vector", algo=CLONE | {"teacher": "nobody"}, **QUIET)
    with pytest.raises(InputError, match=r"algo\.rounds is only for obs=routes"):
        train_policy(obs="vector", algo=CLONE | {"rounds": 2}, **QUIET)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    return train_policy(obs="vector", algo=CLONE, trains=2, steps=200, out=tmp_path_factory.mktemp("clone"), **QUIET)


def agreement(policy, lessons):
    return np.mean(policy.choose(lessons.observations, lessons.masks) == lessons.actions)


@pytest.mark.needs("stations")
def test_a_clone_chooses_as_its_teacher(clone):
    assert agreement(clone.policy, collect("station", "vector", "safe", 300, split="test", trains=2)) > 0.9


@pytest.mark.needs("stations")
@pytest.mark.parametrize("share", [0, 1])
def test_the_teacher_is_asked_about_the_pupils_states(monkeypatch, share):
    followed = []

    class Watching(Policy):
        expected = None

        def begin_episode(self, episode=0):
            self.expected = None

        def decide(self, simulation):
            followed.append(self.expected in (None, simulation.state.trains["place"].tolist()))
            action = load_policy("safe").decide(simulation)
            simulation.act(action)
            self.expected = simulation.state.trains["place"].tolist()
            return action

    monkeypatch.setitem(POLICIES._entries, "watching", Watching)
    algo = CLONE | {"teacher": "watching", "pupil_share": share, "learning_rate": 0}
    train_policy(obs="vector", algo=algo, steps=8, **QUIET)
    assert all(followed) == (share == 0)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("algo", ["ppo", "dqn", "alphazero"])
def test_another_learner_goes_on_from_the_clone(clone, algo):
    keys = {"name": algo, "envs": 8, "learning_rate": 0} | ({"warm_up": 32} if algo == "dqn" else {})
    run = train_policy(init=clone.folder, algo=keys, trains=2, steps=1, **QUIET)
    assert run.policy.checkpoint.algo["hidden"] == [64]
    assert agreement(run.policy, collect("station", "vector", clone.policy, 300, trains=2)) == 1
    guided = load_policy("mcts", mcts={"guide": str(run.folder), "iterations": 6})
    assert guided.visits(Simulation(load_railway("station", trains=2))).sum() == 6


@pytest.mark.needs("stations")
def test_a_network_that_does_not_fit_is_refused(clone):
    with pytest.raises(InputError, match="its weights do not fit"):
        train_policy(init=clone.folder, algo={"name": "ppo", "hidden": [32], "envs": 4}, steps=1, **QUIET)
    with pytest.raises(InputError, match="algo was imitation, and cannot change to ppo"):
        train_policy(init="general", algo="ppo", steps=1, **QUIET)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("central", [False, True])
def test_the_actor_and_the_critic_are_public(central):
    algo = {"name": "ppo", "hidden": [16], "envs": 16, "central_critic": central}
    run = train_policy(obs="vector", algo=algo, trains=1, steps=3, **QUIET)
    modules = load_policy(run.folder).modules()
    batch = batch_env("station", "vector", size=32, trains=1)
    observations = torch.from_numpy(batch.observations)
    logits = modules["actor"](observations).masked_fill(torch.from_numpy(batch.masks == 0), -torch.inf)
    assert np.array_equal(logits.argmax(dim=1), run.policy.choose(batch.observations, batch.masks))
    returns = modules["critic"](observations, torch.from_numpy(batch.states()) if central else None)
    assert returns.shape == (32,)
    assert 0.2 < returns.mean() < 1.2
    assert load_policy("safe").modules() == {}


@pytest.mark.needs("stations")
def test_alphazero_learns_to_bring_trains_home_and_resumes():
    algo = {"name": "alphazero", "hidden": [64], "envs": 32, "batch_size": 64, "fresh": 32, "learning_rate": 0.01}
    first = train_policy(algo=algo, trains=3, steps=1, **QUIET)
    later = train_policy(resume=first.folder, steps=200)
    assert first.results["trained"]["success_rate"] < 0.3
    assert later.results["trained"]["success_rate"] > 0.7
