"""Validation during training: what it logs and shows, when it gives up, and how a signal ends it."""

import json
import os
import signal
import time
from pathlib import Path

import pytest

import marl_rail
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs.training.validation import Validator

BRIEF = {"episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}, "out": "run"}
PPO = {"name": "ppo", "hidden": [8], "envs": 4, "rollout": 8}


def last_row():
    return json.loads(Path("run", "metrics.jsonl").read_text().splitlines()[-1])


@pytest.mark.needs("lines")
@pytest.mark.parametrize(("reward", "is_logged"), [("delay", True), ("counterfactual", False)])
def test_lines_a_return_that_would_leave_the_credit_out_is_not_logged(reward, is_logged):
    rules = {"reward": reward, "patience": 3}
    marl_rail.train_policy(env="toy", obs="traffic", algo=PPO, safety=True, rules=rules, steps=1, **BRIEF)
    assert "validation/success_rate" in last_row()
    assert ("validation/episode_return" in last_row()) == is_logged


@pytest.mark.needs("stations")
def test_stations_the_progress_bar_says_what_its_figures_cover(capsys):
    marl_rail.train_policy(init="station", rules={"time_limit": 8}, steps=1, **BRIEF)
    row = last_row()
    success = row["validation/success_rate"]
    assert 0 < success < 1
    shown = capsys.readouterr().err
    assert "Validation on 40 episodes: success rate, and mean ticks of those solved" in shown
    assert f"latest {success:6.1%} {row['validation/mean_steps']:5.2f}" in shown


class Idle(marl_rail.Learner):
    def __init__(self, options, task):
        pass

    def learn(self, progress):
        pass

    def weights(self):
        return {}


class OnlyWaits(marl_rail.TrainedPolicy):
    def choose(self, observations, masks):
        return masks[:, 0] * 0


@pytest.mark.needs("stations")
def test_stations_validation_gives_up_on_a_policy_that_only_waits(monkeypatch):
    results = []
    play = Validator._play
    monkeypatch.setattr(Validator, "_play", lambda *given: results.extend(play(*given)) or results)
    marl_rail.register_learner("idle", Idle, OnlyWaits)
    run = marl_rail.train_policy(env="corridors", obs="local", algo="idle", safety=True, in_turn=True, steps=1, **BRIEF)
    assert {(result.outcome, result.steps) for result in results} == {("timed_out", 12)}
    assert run.results["trained"]["timeout_rate"] == 1


@pytest.mark.needs("stations")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_stations_a_signal_ends_a_validation_at_once_and_the_run_is_saved(monkeypatch, stop):
    finished = []

    def slow_validation(*_):
        os.kill(os.getpid(), stop)
        time.sleep(5)
        finished.append(True)

    monkeypatch.setattr(Validator, "_play", slow_validation)
    with pytest.raises(KeyboardInterrupt):
        marl_rail.train_policy(obs="vector", algo=PPO, steps=40, **BRIEF)
    assert not finished
    assert read_checkpoint(Path("run")).steps == last_row()["step"] == 2
