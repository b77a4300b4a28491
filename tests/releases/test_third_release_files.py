"""What users stored with the third release opens whole, and means what it meant."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import marl_rail
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.learners.registry import checkpoint_path
from paths import RELEASE3
from third_release import STOPS, STORED_POLICIES, action_values

STATION_RUNS = "graph", "recurrent", "imitation", "routes", "alphazero"
ON_THE_STATION = {"episodes": 20, "rules": {"time_limit": 16}}
ON_LEVELS = {"env": "flatland", "size": 0, "episodes": 2, "safety": True}
RUNS = [
    *(pytest.param(run, ON_THE_STATION, id=f"stations-{run}") for run in STATION_RUNS),
    pytest.param("gate", ON_LEVELS, id="flatland-gate"),
]
POLICIES = [pytest.param(run, id=f"{'flatland' if run == 'gate' else 'stations'}-{run}") for run in STORED_POLICIES]


def read(*path):
    return json.loads(Path(*path).read_text())


def assert_holds(today, stored, where=""):
    """Assert that `today` has all that is stored, with numbers equal up to rounding. It may have further fields."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"seconds"}:
            assert_holds(today[key], stored[key], f"{where}/{key}")
    elif isinstance(stored, list):
        assert len(today) == len(stored), where
        for index, part in enumerate(stored):
            assert_holds(today[index], part, f"{where}/{index}")
    else:
        assert today == pytest.approx(stored), where


@pytest.mark.parametrize(("run", "keys"), RUNS)
def test_a_stored_run_gives_its_stored_results(run, keys):
    stored = read(RELEASE3, run, "results.json")["policies"]["trained"]
    at_once = stored.pop("at_once", None)
    for results in filter(None, (stored, at_once)):
        today = marl_rail.evaluate_policies({run: str(RELEASE3 / run)}, in_turn=results["in_turn"], figures=[], **keys)
        assert_holds(today[run], results)


@pytest.mark.parametrize("run", POLICIES)
def test_a_stored_network_gives_its_recorded_action_values(run):
    recorded = read(RELEASE3, "api.json")["action_values"][run]
    assert action_values(run) == pytest.approx(recorded, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("run", "keys"), RUNS)
def test_a_stored_run_resumes_with_its_settings_and_history(run, keys, capsys):
    shutil.copytree(RELEASE3 / run, run)
    shutil.copytree(RELEASE3 / "gate_base", "gate_base")
    stored = read_checkpoint(checkpoint_path(run))
    resumed = marl_rail.train_policy(resume=run, steps=stored.steps + 1, episodes=1).policy.checkpoint
    assert "edited or damaged" not in capsys.readouterr().err
    assert resumed.steps == stored.steps + 1
    assert resumed.algo.items() >= stored.algo.items()
    assert resumed.obs.keys() >= stored.obs.keys()
    assert resumed.weights.keys() >= stored.weights.keys()
    assert resumed.training.keys() >= stored.training.keys()
    assert Path(run, "metrics.jsonl").read_text().startswith((RELEASE3 / run / "metrics.jsonl").read_text())


@pytest.mark.needs("stations")
def test_stations_stored_lessons_are_those_collected_today():
    stored = marl_rail.Lessons.load(RELEASE3 / "lessons.npz")
    today = marl_rail.collect("generated", "graph", "safe", 20, safety=True)
    assert len(stored) == 20
    for column in ("masks", "actions", "episodes", "trains"):
        np.testing.assert_array_equal(getattr(today, column), getattr(stored, column))
    assert today.observations.keys() == stored.observations.keys()
    for name, part in stored.observations.items():
        np.testing.assert_allclose(today.observations[name], part, atol=1e-6)


@pytest.mark.needs("stations", "flatland")
def test_flatland_a_stored_level_with_stops_is_written_again_whole():
    marl_rail.evaluate_policies(["greedy"], env="flatland_stops", size=0, episodes=1, figures=[], out="today")
    (written,) = Path("today", "levels").iterdir()
    stored = json.loads(gzip.decompress(Path(STOPS).read_bytes()))
    assert stored["version"] == 2
    assert_holds(json.loads(gzip.decompress(written.read_bytes())), stored)
    assert marl_rail.load_railway(STOPS).level.trains == marl_rail.load_railway(written).level.trains


@pytest.mark.needs("stations")
def test_stations_a_stored_folder_of_seeds_is_a_policy():
    today = marl_rail.evaluate_policies({"seeds": str(RELEASE3 / "sweep")}, figures=[], **ON_THE_STATION)
    for job, results in enumerate(today["seeds"]["seeds"]):
        stored = read(RELEASE3, "sweep", str(job), "results.json")["policies"]["trained"]
        assert results["by_episode"] == stored["by_episode"]
        assert results["mean_return"] == pytest.approx(stored["mean_return"])


@pytest.mark.needs("stations")
def test_stations_a_sweep_is_summed_up_as_it_was(command):
    keys = "policy=[greedy,safe]", "episodes=10", "split=validation", "figures=[]", "out=summary"
    command("evaluate", "-m", "trains=2,3", "seed=0,1", *keys)
    assert_holds(read("summary", "summary.json"), read(RELEASE3, "summary", "summary.json"))
    assert_holds(read("summary", "0", "job.json"), read(RELEASE3, "summary", "job.json"))
    header, *rows = Path("summary", "summary.csv").read_text().splitlines()
    stored_header, *stored_rows = (RELEASE3 / "summary" / "summary.csv").read_text().splitlines()
    assert set(header.split(",")) >= set(stored_header.split(","))
    assert len(rows) == len(stored_rows)
