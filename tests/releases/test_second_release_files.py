"""What users stored with the second release opens whole, and means what it meant."""

import json
import shutil
from pathlib import Path

import pytest

import marl_rail
from displib_reference import cost_of
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.formats.files.json_files import read_json
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from paths import RELEASE2

PLUGINS = sorted(str(path) for path in (RELEASE2 / "plugins").glob("*.py"))


def assert_stored_results(run, today):
    """Compare the run's own test, in which trains took turns. Today's summary may have further fields."""
    stored = read_json(RELEASE2 / run / "results.json")["policies"]["trained"]
    for key in stored.keys() - {"seconds", "at_once"}:
        assert today[key] == pytest.approx(stored[key]), key


@pytest.mark.needs("stations")
def test_a_stored_ppo_run_gives_its_stored_results():
    policies = {"ppo": str(RELEASE2 / "ppo")}
    results = marl_rail.evaluate_policies(policies, episodes=20, rules={"time_limit": 16}, figures=[])
    assert_stored_results("ppo", results["ppo"])


@pytest.mark.needs("stations")
def test_stored_runs_with_plugins_give_their_stored_results(command):
    """They run in a process of their own, so that the plug-ins are not left registered in this one."""
    runs = {run: str(RELEASE2 / run) for run in ("own_network", "own_learner")}
    keys = "episodes=20", "rules.time_limit=16", "rules.reward=selfish", "figures=[]", "out=today"
    command("evaluate", f"policy={','.join(runs.values())}", f"plugins={','.join(PLUGINS)}", *keys)
    results = read_json(Path("today", "results.json"))["policies"]
    for run, path in runs.items():
        assert_stored_results(run, results[path])


@pytest.mark.needs("stations")
@pytest.mark.parametrize("run", ["ppo", "own_network", "own_learner"])
def test_a_stored_run_resumes_with_its_settings_and_history(command, run):
    shutil.copytree(RELEASE2, Path(), dirs_exist_ok=True)
    stored = read_checkpoint(RELEASE2 / run)
    brief = "episodes=1", "rules.time_limit=2"  # or validating would take most of the time
    done = command("train", f"resume={run}", f"steps={stored.steps + 1}", *brief)
    assert "edited or damaged" not in done.stderr
    resumed = read_checkpoint(Path(run))
    assert resumed.steps == stored.steps + 1
    assert resumed.algo.items() >= stored.algo.items()
    assert resumed.obs.items() >= stored.obs.items()
    assert resumed.plugins == stored.plugins
    assert Path(run, "metrics.jsonl").read_text().startswith((RELEASE2 / run / "metrics.jsonl").read_text())


@pytest.mark.needs("stations", "flatland")
def test_a_stored_level_is_read_whole():
    from marl_rail.kinds.flatland.formats.saving import level_content

    level = marl_rail.load_railway(RELEASE2 / "level.json.gz").level
    today = json.loads(json.dumps(level_content(level)))
    stored = read_json(RELEASE2 / "level.json.gz")
    assert stored["version"] == 1
    for key in stored.keys() - {"version"}:
        assert today[key] == stored[key], key


@pytest.mark.needs("displib")
def test_a_stored_problem_gets_its_stored_solution():
    stored = read_json(RELEASE2 / "solution.json")
    assert cost_of(read_json(RELEASE2 / "problem.json"), stored) == stored["objective_value"] == 690
    config = ScheduleConfig(env=str(RELEASE2 / "problem.json"), out="today")
    config.search.iterations = 200
    schedule(config)
    assert read_json(Path("today", "solution.json")) == stored
