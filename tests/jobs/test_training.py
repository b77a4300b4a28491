"""Whole runs: what they write, and what survives."""

import json
import os
import signal

import numpy as np
import pytest
import yaml
from safetensors.numpy import save_file

import forking
import marl_rail
from budgets import SMALL, SMALL_WORDS
from marl_rail import InputError
from marl_rail.formats.checkpoint import read_checkpoint, write_checkpoint
from marl_rail.jobs import train as job
from marl_rail.jobs.playing import Episode, play
from marl_rail.railway.splits import ANY_START
from marl_rail.report.wandb_runs import WandbOptions
from wandb_log import of_kind, read_records


def train(out, **changes):
    usual = {"algo": SMALL, "steps": 3, "episodes": 3, "compare": [], "figures": [], "wandb": WandbOptions("disabled")}
    usual |= {"env": "toy", "obs": "local", "rules": {"patience": 3}}
    return job.train(job.TrainConfig(**usual | changes, out=str(out)))


def rows(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


@pytest.mark.needs("stations")
def test_the_command_writes_a_whole_run(command, tmp_path):
    out = tmp_path / "my run (1), é"
    done = command("train", "obs=image", *SMALL_WORDS, "steps=2", "episodes=4", "rules.patience=9", f"out={out}")
    results = json.loads((out / "results.json").read_text())
    assert (results["format"], list(results["policies"])) == (1, ["trained", "mcts", "safe", "greedy", "random"])
    for name, summary in results["policies"].items():
        assert {"episodes", "success_rate", "deadlock_rate", "seconds", "mean_steps"} <= set(summary)
        assert name in done.stdout
    assert "Training" in done.stderr
    assert yaml.safe_load((out / "config.yaml").read_text())["algo"]["hidden"] == [16]
    assert (out / "learning_curve.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == [out.name]

    records = read_records(out)
    (run,) = of_kind(records, "run")
    assert json.loads(next(item.value_json for item in run.config.update if item.key == "obs"))["name"] == "image"
    logged = [
        (item.key or item.nested_key[0], item.value_json) for row in of_kind(records, "history") for item in row.item
    ]
    losses = [json.loads(value) for key, value in logged if key == "train/loss"]
    assert losses == pytest.approx([row["train/loss"] for row in rows(out)])
    assert {"comparison", "learning_curve", "replay", "validation/success_rate"} <= {key for key, _ in logged}
    (model,) = (artifact for artifact in of_kind(records, "artifact") if artifact.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["checkpoint.safetensors"]
    assert [ending.exit_code for ending in of_kind(records, "exit")] == [0]


@pytest.mark.needs("lines")
def test_a_failed_run_is_finished_and_reports_nothing_home(tmp_path, monkeypatch):
    meanwhile = []
    monkeypatch.setattr(job, "compare", lambda *_, **__: meanwhile.append(os.environ["WANDB_ERROR_REPORTING"]) or 1 / 0)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "true")
    with pytest.raises(ZeroDivisionError):
        train(tmp_path, wandb=WandbOptions())
    assert [ending.exit_code for ending in of_kind(read_records(tmp_path), "exit")] == [1]
    assert (meanwhile, os.environ["WANDB_ERROR_REPORTING"]) == (["false"], "true")
    assert "WANDB_SERVICE" not in os.environ  # or the log could still be open


@pytest.mark.needs("lines")
def test_each_job_of_a_multirun_is_its_own_run_and_a_plugin_observation_trains(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import gymnasium, marl_rail\n"
        "class Held(marl_rail.Observation):\n"
        "    space = gymnasium.spaces.Box(0, 4, (9,))\n"
        "    def observe(self, snapshot, train): return snapshot.held\n"
        "marl_rail.register_observation('held', Held)\n"
    )
    words = "env=toy", "steps=1", "episodes=1", "compare=[]", "rules.patience=2", "plugins=[mine]", "out=sweep"
    command("train", "-m", "obs=local,held", "figures=[]", *SMALL_WORDS, *words)
    folders = [tmp_path / "sweep" / number for number in "01"]
    assert [read_checkpoint(folder).obs["name"] for folder in folders] == ["local", "held"]
    assert len({of_kind(read_records(folder), "run")[0].run_id for folder in folders}) == 2


@pytest.mark.needs("lines")
def test_a_seed_reproduces_a_run_of_fixed_length(tmp_path):
    for name, seed in (("first", 0), ("again", 0), ("other", 1)):
        train(tmp_path / name, seed=seed, steps=4)
    first, again, other = (read_checkpoint(tmp_path / name) for name in ("first", "again", "other"))
    np.testing.assert_equal((first.weights, first.training), (again.weights, again.training))
    assert not np.array_equal(first.weights["head.weight"], other.weights["head.weight"])


INTERRUPTED = """
import os, pathlib, threading, time
import marl_rail.jobs.training.loop, marl_rail.train
from marl_rail.formats.checkpoint import read_checkpoint

def interrupt(checkpoint=pathlib.Path("run/checkpoint.safetensors")):
    while not (checkpoint.exists() and read_checkpoint(checkpoint).steps):
        time.sleep(0.05)
    os.kill(os.getpid(), {stop})

marl_rail.jobs.training.loop.CHECKPOINT_SECONDS = 0.1
threading.Thread(target=interrupt, daemon=True).start()
marl_rail.train.main()
"""


@pytest.mark.needs("lines")
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_run_resumes(command, tmp_path, stop, status):
    words = "obs=local", "env=toy", "rules.patience=2", "episodes=1", "compare=[]", "wandb.mode=disabled", *SMALL_WORDS
    assert forking.run("-c", [INTERRUPTED.format(stop=int(stop)), *words, "figures=[]", "out=run"]).returncode == status
    run = tmp_path / "run"
    steps = read_checkpoint(run).steps

    command("train", "resume=run", f"steps={steps + 2}")
    resumed = read_checkpoint(run)
    assert (resumed.steps, resumed.training["updates"][0], resumed.algo["hidden"]) == (steps + 2, steps + 2, [16])
    assert rows(run)[-1]["step"] == steps + 2
    assert "mean_delay" in json.loads((run / "results.json").read_text())["policies"]["trained"]


@pytest.mark.needs("lines")
def test_a_run_is_never_overwritten_or_resumed_as_something_else(tmp_path):
    train(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    with pytest.raises(InputError, match="already holds a run"):
        train(tmp_path)
    with pytest.raises(InputError, match="obs was local"):
        train(tmp_path, resume=str(tmp_path), obs="image")
    with pytest.raises(InputError, match="do not fit"):
        train(tmp_path, resume=str(tmp_path), algo=SMALL | {"hidden": [9]})
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.needs("stations", "lines")
def test_a_policy_runs_through_parallel_env_with_any_number_of_trains(tmp_path):
    train(tmp_path, obs="image", steps=1)
    policy = marl_rail.load_policy(tmp_path)
    railway = marl_rail.load_railway("line60", trains=5, rules={"patience": 3, "time_limit": 900})
    env = marl_rail.parallel_env(railway, policy.obs, obs_options=policy.obs_options, in_turn=True, mask="info")
    observations, infos = env.reset(seed=4)
    while env.agents:
        observations, *_, infos = env.step(policy.act(observations, infos))
    assert env.simulation.result() == play(policy, [Episode(railway, 4)], False, ANY_START)[0].result()
    with pytest.raises(InputError, match="with 2 actions, but station has"):
        policy.check(marl_rail.load_railway("station"))


@pytest.mark.needs("lines")
def test_damaged_foreign_and_newer_checkpoints_are_refused(tmp_path):
    train(tmp_path, steps=1)
    path = tmp_path / "checkpoint.safetensors"
    whole = path.read_bytes()
    for content, message in ((whole[:-9], "damaged"), (whole.replace(b'format\\": 1', b'format\\": 2'), "format 2")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            marl_rail.load_policy(tmp_path)
    save_file({"x": np.zeros(1)}, path)
    with pytest.raises(InputError, match="not a marl_rail checkpoint"):
        marl_rail.load_policy(tmp_path)


@pytest.mark.needs("lines")
def test_a_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    train(tmp_path, steps=1)
    checkpoint, before = read_checkpoint(tmp_path), sorted(tmp_path.iterdir())

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_checkpoint(tmp_path / "checkpoint.safetensors", checkpoint)
    assert (read_checkpoint(tmp_path).steps, sorted(tmp_path.iterdir())) == (1, before)
