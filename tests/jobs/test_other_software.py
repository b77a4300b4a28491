"""What the commands assume of Hydra, Optuna, Gymnasium and torch's devices."""

import logging
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser

import marl_rail
from marl_rail import InputError
from marl_rail.cli.quoting import quoted
from marl_rail.formats.checkpoint import read_checkpoint, write_checkpoint
from marl_rail.learners.registry import checkpoint_path
from marl_rail.models.tensors import pick_device


@pytest.mark.parametrize("path", ["~/runs/first", r"C:\Users\José\runs\first", "my runs/(1)"])
@pytest.mark.parametrize("key", ["mcts.guide", "search.warm_start", "algo.teacher", "algo.base", "obs.own_file"])
def test_every_key_takes_a_path_as_it_is_typed(key, path):
    word = quoted(f"{key}={path}", sweep=False, known=["mcts", "search", "algo", "obs"])
    assert OverridesParser.create().parse_overrides([word])[0].value() == path


def test_values_that_are_no_paths_keep_their_types():
    words = [
        quoted(word, False, ["search", "algo"])
        for word in ("search.warm_start=false", "algo.hidden=[1,2]", "algo.clip=1e-3")
    ]
    assert [each.value() for each in OverridesParser.create().parse_overrides(words)] == [False, [1, 2], 0.001]


@pytest.mark.needs("stations")
def test_an_optuna_study_is_stored_and_goes_on(command):
    pytest.importorskip("optuna", reason="the optuna extra is not installed")
    study = "hydra/sweeper=optuna", "hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=mine"
    trials = "hydra.sweeper.n_trials=1", "mcts.iterations=range(1,9)", "policy=mcts", "split=validation", "episodes=1"
    for _ in range(2):
        command("evaluate", "-m", *study, *trials, "figures=[]", "out=tuned")
    with closing(sqlite3.connect("study.db")) as database:
        assert database.execute("select number, state from trials").fetchall() == [(0, "COMPLETE"), (1, "COMPLETE")]
    assert sorted(path.parent.name for path in Path("tuned").glob("*/results.json")) == ["0", "1"]


def test_auto_is_cuda_or_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert pick_device("auto").type == "cpu"


def test_a_stored_policy_runs_on_the_cpu_unless_it_is_asked():
    stored = read_checkpoint(checkpoint_path("timeline"))
    write_checkpoint(Path("elsewhere.safetensors"), replace(stored, algo=stored.algo | {"device": "meta"}))
    assert marl_rail.load_policy("elsewhere.safetensors").device.type == "cpu"
    assert marl_rail.load_policy("timeline", device="meta").device.type == "meta"


@pytest.mark.needs("stations", "lines")
def test_a_device_is_used_or_named(caplog):
    with pytest.raises(InputError, match="device=abacus cannot be used"):
        marl_rail.load_policy("station", device="abacus")
    quick = {"episodes": 1, "figures": []}
    for use in (
        lambda: marl_rail.load_policy("station", device="meta"),
        lambda: marl_rail.load_policy("safe", device="meta"),
        lambda: marl_rail.evaluate_policies(["safe"], device="meta", **quick),
        lambda: marl_rail.train_policy(
            env="toy", algo="q_table", steps=1, device="meta", compare=[], wandb={"mode": "disabled"}, **quick
        ),
    ):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            use()
        assert "device has no effect" in caplog.text


@pytest.mark.needs("stations")
def test_a_vector_env_draws_the_seeds_that_are_left_open():
    env = marl_rail.vector_env("station", "vector", size=3)
    given, again, whole = (env.reset(seed=seeds)[0] for seeds in ([None, 1, None], [None, 1, None], [0, 1, 2]))
    np.testing.assert_equal(given, again)
    np.testing.assert_equal(given[1], whole[1])
    assert not np.array_equal(given[0], given[2])
