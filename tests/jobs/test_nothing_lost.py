"""No input is overwritten, no old result looks current, and damage to a stored file is noticed."""

import json
import random
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import forking
import marl_rail
from marl_rail import InputError
from marl_rail.errors import NoScheduleError
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs import schedule as scheduling
from marl_rail.jobs.schedule import ScheduleConfig, schedule

QUICK = {"obs": "vector", "episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}}
SMALL = {"hidden": [2], "envs": 8, "batch_size": 4, "warm_up": 0}


def files(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.needs("lines")
def test_an_input_that_is_replaced_is_kept(caplog):
    schedule(ScheduleConfig(policy="safe", out="plan"))
    Path("plan/changes.csv").write_text(trouble := "kind,minutes\nslow,2\n")
    Path("link").symlink_to("plan")
    timetable = Path("plan/schedule.csv").read_text()
    schedule(ScheduleConfig(policy="safe", timetable="link/schedule.csv", disruptions="plan/changes.csv", out="plan"))
    assert [Path(f"plan/{name}.csv.1.bak").read_text() for name in ("schedule", "changes")] == [timetable, trouble]
    assert "kept as changes.csv.1.bak" in caplog.text


@pytest.mark.needs("stations")
def test_an_environment_file_called_as_our_settings_is_kept():
    Path("config.yaml").write_text(text := "format: 1\nlayout: station.csv\n")
    marl_rail.evaluate_policies(["safe"], env="config.yaml", episodes=1, figures=[], out=".")
    assert Path("config.yaml.1.bak").read_text() == text


@pytest.mark.needs("lines")
def test_a_folder_holds_the_results_of_one_run():
    schedule(ScheduleConfig(policy="safe", figures=["png"], out="plan"))
    Path("plan/figures/mine.png").write_text("the user's own")
    before = files("plan")
    with pytest.raises(InputError):
        schedule(ScheduleConfig(policy="safe", state="missing.csv", out="plan"))
    assert files("plan") == before
    with pytest.raises(NoScheduleError):
        schedule(ScheduleConfig("line120", policy="greedy", safety=False, out="plan"))
    current = {name for name in files("plan") if not name.endswith(".bak")}
    assert current == {"report.html", "train_log.csv", "network_log.csv", "figures/mine.png"}
    assert {"schedule.csv.1.bak", "results.json.1.bak"} <= files("plan")


@pytest.mark.needs("stations")
def test_any_changed_bit_of_a_checkpoint_is_noticed():
    marl_rail.train_policy(**QUICK, algo=SMALL, steps=2, out="run")
    whole, rng = Path("run/checkpoint.safetensors").read_bytes(), random.Random(0)
    for at in rng.sample(range(len(whole)), 400):
        Path("bad.safetensors").write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :])
        with pytest.raises(InputError, match=r"bad\.safetensors"):
            marl_rail.load_policy("bad.safetensors")


@pytest.mark.needs("stations")
def test_damage_to_the_other_files_of_a_run_is_noticed(caplog):
    marl_rail.train_policy(**QUICK, algo=SMALL, steps=3, out="run")
    settings, metrics = Path("run/config.yaml"), Path("run/metrics.jsonl")
    whole = settings.read_text()
    settings.write_text(whole[: whole.index("\nminutes:")])
    with pytest.raises(InputError, match=r"config\.yaml: it is cut off"):
        marl_rail.train_policy(resume="run", steps=4)
    settings.write_text(whole.replace("seed: 0", "seed: 8"))
    metrics.write_bytes(b"\xff" + metrics.read_bytes())
    marl_rail.train_policy(resume="run", steps=4)
    assert "config.yaml was edited or damaged" in caplog.text
    assert "metrics.jsonl: row 1 is damaged" in caplog.text
    assert Path("run/metrics.jsonl.1.bak").read_bytes()[0] == 0xFF


@pytest.mark.needs("lines")
def test_a_full_disk_names_the_file_and_the_run_goes_on_later():
    marl_rail.train_policy(**QUICK, env="toy", algo=SMALL, steps=1, out="warm")
    words = "env=toy obs=vector rules.patience=2 algo.hidden=[2] algo.envs=8 steps=100 episodes=1 compare=[] figures=[]"
    limited = "import resource as r, marl_rail.train as t; r.setrlimit(r.RLIMIT_FSIZE, (8000, 8000)); t.main()"
    done = forking.run("-c", [limited, *words.split(), "wandb.mode=disabled", "out=run"])
    assert (done.returncode, done.stderr.splitlines()[-1]) == (
        2,
        "error: cannot write run/metrics.jsonl: File too large",
    )
    assert marl_rail.train_policy(resume="run").policy.checkpoint.steps == 100


@pytest.mark.needs("lines")
def test_a_file_of_the_users_with_the_name_of_a_result_is_kept():
    Path("changes.csv").write_text("my own")
    schedule(ScheduleConfig(policy="safe", out="."))
    schedule(ScheduleConfig(policy="safe", out="."))
    assert [path.read_text() for path in Path().glob("*.bak")] == ["my own"]


@pytest.mark.needs("lines")
def test_while_a_job_writes_its_folder_is_its_own_and_has_no_earlier_result(monkeypatch):
    schedule(ScheduleConfig(policy="safe", out="plan"))
    before = files("plan")
    write_report = scheduling._write_report
    seen = []

    def interfere(*arguments):
        seen.extend(name for name in files("plan") if not name.endswith(".bak"))
        with pytest.raises(InputError, match="out=plan is in use by another run"):
            schedule(ScheduleConfig(policy="safe", out="plan"))
        write_report(*arguments)

    monkeypatch.setattr(scheduling, "_write_report", interfere)
    schedule(ScheduleConfig(policy="safe", out="plan"))
    assert "schedule.csv" in seen
    assert not {"report.html", "train_log.csv", "network_log.csv"} & set(seen)
    assert files("plan") == before


@pytest.mark.needs("lines")
def test_a_schedule_lists_what_it_assumed():
    Path("page.csv").write_text("Station,km,R 1\nP,0,8:00\nQ,4,8:10")
    schedule(ScheduleConfig("page.csv", policy="safe", out="plan"))
    header, *rows = Path("plan/assumptions.csv").read_text().splitlines()
    assert header == "source,taken,reason,remedy"
    assert sum("km is ignored" in row for row in rows) == 1
    schedule(ScheduleConfig(policy="safe", out="plan"))
    assert not Path("plan/assumptions.csv").exists()


class Infinite(marl_rail.Observation):
    space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float32)

    def observe(self, snapshot, train):
        return np.array([train, np.inf if train == 1 else 0], np.float32)


class NoNumber(torch.nn.Linear):
    def forward(self, observations):
        return super().forward(observations) * torch.nan


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("obs", "keys", "cause"),
    [
        ("vector", {"learning_rate": 1e12}, "the loss"),
        ("infinite", {}, "obs=infinite"),
        ("vector", {"network": "no_number"}, "algo.network=no_number"),
    ],
)
def test_training_stops_when_its_weights_are_no_numbers(obs, keys, cause):
    marl_rail.register_observation("infinite", Infinite)
    marl_rail.register_network("no_number", lambda shape, outputs: NoNumber(shape[0], outputs))
    algo = {"name": "ppo", "envs": 8, **keys}
    with pytest.raises(InputError, match=f"no longer finite: .*{cause}"):
        marl_rail.train_policy(**QUICK | {"obs": obs}, env="toy", algo=algo, steps=4, out="run")
    checkpoint = read_checkpoint(Path("run/checkpoint.safetensors"))
    assert all(np.isfinite(array).all() for array in checkpoint.weights.values())
    for row in Path("run/metrics.jsonl").read_text().splitlines():
        json.loads(row, parse_constant=pytest.fail)
