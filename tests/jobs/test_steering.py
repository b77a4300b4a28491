"""Callbacks, early stopping, kept checkpoints, and what a run logs."""

import json
import logging
import os
from pathlib import Path

import numpy as np
import pytest
import yaml

import marl_rail
from budgets import SMALL
from marl_rail import InputError
from marl_rail.formats.checkpoint import read_checkpoint

pytestmark = pytest.mark.needs("stations")


def train(**keys):
    usual = {"obs": "vector", "algo": SMALL, "steps": 10, "rules": {"patience": 3}, "episodes": 2, "compare": []}
    usual |= {"figures": [], "wandb": {"mode": "disabled"}, "out": "run"}
    validation = {"times": 10, "episodes": 3} | keys.pop("validation", {})
    return marl_rail.train_policy(**usual | keys, validation=validation)


def rows():
    return [json.loads(line) for line in Path("run/metrics.jsonl").read_text().splitlines()]


def test_a_callback_sees_each_validation_logs_and_stops():
    seen = []

    def callback(progress):
        seen.append(progress)
        progress.log(mine=np.float32(2 * progress.updates))
        if progress.updates == 6:
            progress.stop()

    run = train(callbacks=[callback], validation={"times": 5})
    assert [progress.updates for progress in seen] == [2, 4, 6]
    assert {row["step"]: row["mine"] for row in rows() if "mine" in row} == {2: 4, 4: 8, 6: 12}
    assert [progress.decisions for progress in seen] == [row["train/decisions"] for row in rows() if "mine" in row]
    assert seen[2].decisions - seen[1].decisions == 2 * SMALL["envs"]
    assert seen[0].validation["episodes"] == 2 * 3  # in turn and at once
    first, last = (progress.policy.checkpoint.weights["head.weight"] for progress in (seen[0], seen[-1]))
    assert not np.array_equal(first, last)
    assert (read_checkpoint(run.folder).steps, run.results["trained"]["episodes"]) == (6, 2)


def test_a_callback_is_a_plugin_that_a_resumed_run_finds_again(command):
    Path("counting.py").write_text(
        "import marl_rail\n"
        "class Count:\n"
        "    calls = 0\n"
        "    def __call__(self, progress):\n"
        "        self.calls += 1\n"
        "        progress.log(calls=self.calls)\n"
        "marl_rail.register_callback('count', Count)\n"
    )
    words = "obs=vector", "algo=ppo", "algo.envs=2", "rules.patience=3", "validation.episodes=1", "wandb.mode=disabled"
    words += ("figures=[]",)
    command(
        "train", "plugins=[counting.py]", "callbacks=count", *words, "steps=2", "episodes=1", "compare=[]", "out=run"
    )
    command("train", "resume=run", "steps=3")
    assert [row["calls"] for row in rows()] == [1, 2, 2]  # a resumed run first validates what it has
    assert [row["train/decisions"] for row in rows()] == [64, 128, 192]
    assert "count" in command("list", "plugins=[counting.py]").stdout
    assert "callbacks=count is unknown" in command("train", "callbacks=[count]", status=2).stderr


def test_a_callback_that_fails_does_not_cost_the_training():
    with pytest.raises(ZeroDivisionError):
        train(callbacks=lambda progress: 1 / (progress.updates - 4))
    assert read_checkpoint(Path("run")).steps == 4


@pytest.mark.parametrize(("mode", "best", "last"), [("max", 3, 5), ("min", 1, 3)])
def test_a_metric_picks_the_best_policy_and_patience_stops(mode, best, last):
    def callback(progress):
        progress.log(mine=[1, 2, 9, 3, 4, 10][progress.updates - 1])

    run = train(callbacks=[callback], validation={"metric": "mine", "mode": mode, "patience": 2}, keep_checkpoints=10)
    assert read_checkpoint(run.folder).steps == len(run.checkpoints) == last
    np.testing.assert_equal(run.policy.checkpoint.weights, read_checkpoint(run.checkpoints[best - 1]).weights)


@pytest.mark.parametrize(("metric", "target", "steps"), [("success_rate", 0, 1), ("deadlock_rate", -1, 10)])
def test_a_target_stops_the_run_once_it_is_reached(metric, target, steps):
    assert read_checkpoint(train(validation={"metric": metric, "target": target}).folder).steps == steps


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"validation": {"metric": "sucess"}}, "choose from success_rate, mean_steps"),
        ({"validation": {"target": 1}}, "validation.target needs validation.metric"),
        ({"validation": {"metric": "mine"}, "callbacks": [print]}, "needs validation.mode"),
        ({"validation": {"metric": "mine", "mode": "max"}, "callbacks": [id]}, "no callback has logged"),
        ({"callbacks": [3]}, "callbacks takes functions"),
        ({"callbacks": [lambda progress: progress.log(mine="high")]}, "takes numbers"),
        ({"callbacks": [lambda progress: progress.log(step=1)]}, "logs step itself"),
    ],
)
def test_bad_steering_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        train(**keys)


def test_a_kept_checkpoint_is_a_policy_wherever_a_run_is():
    run = train(keep_checkpoints=3, validation={"times": 1})
    assert [read_checkpoint(path).steps for path in run.checkpoints] == [4, 7, 10]
    kept = str(run.checkpoints[-1])
    keys = {"episodes": 2, "figures": [], "rules": {"patience": 3}}
    results = marl_rail.evaluate_policies([kept, "mcts"], mcts={"guide": kept, "iterations": 2}, **keys)
    assert results[kept]["by_episode"] == run.results["trained"]["by_episode"]
    again = train(init=kept, compare=[kept], steps=1, out="again")
    assert again.results[kept]["by_episode"] == run.results["trained"]["by_episode"]


@pytest.mark.parametrize(
    ("algo", "figures"),
    [
        (SMALL, {"q_values", "td_error"}),
        ({"name": "ppo", "envs": 4}, {"approx_kl", "clip_fraction", "explained_variance"}),
        ({"name": "qmix", "envs": 4, "warm_up": 40}, {"q_values", "td_error"}),
    ],
)
def test_a_run_logs_what_people_read_it_by(algo, figures, capsys):
    run = train(algo=algo, steps=3)
    last = rows()[-1]
    assert {f"train/{name}" for name in (*figures, "decisions", "decisions_per_second")} <= set(last)
    assert last["objective"] == run.objective
    shown = capsys.readouterr().err
    assert "decisions/s" in shown
    assert f"3 updates | latest {last['validation/success_rate']:6.1%}" in shown
    assert "| safe 100.0%" in shown


@pytest.mark.parametrize(("refusals", "is_warned"), [(1, False), (4, True)])
def test_a_checkpoint_that_another_program_has_open_does_not_end_the_training(monkeypatch, caplog, refusals, is_warned):
    replace, saves = os.replace, []

    def refuse(old, new):
        if str(new).endswith("checkpoint.safetensors"):
            saves.append(new)
            if 2 <= len(saves) < 2 + refusals:
                raise PermissionError(13, "Access is denied")
        replace(old, new)

    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr("marl_rail.formats.files.safekeeping.RETRY_PAUSES", (0, 0, 0))
    monkeypatch.setattr("marl_rail.jobs.training.loop.CHECKPOINT_SECONDS", 0)
    with caplog.at_level(logging.WARNING):
        assert read_checkpoint(train(steps=3).folder).steps == 3
    assert ("The training goes on" in caplog.text) == is_warned


def test_the_first_run_takes_its_preset_and_a_run_without_it_resumes_without_it():
    algo = {"envs": 4, "warm_up": 16}
    train(obs="image", algo=algo, steps=1)
    settings = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (settings["preset"], settings["algo"]["central"], settings["minutes"] < 3) == ("station_image", False, True)
    assert read_checkpoint(Path("run")).shape[0] == 5
    plain = train(obs="image", algo=algo, steps=1, preset="none", out="plain").policy.checkpoint.algo
    assert marl_rail.train_policy(resume="plain", steps=2).policy.checkpoint.algo == plain
