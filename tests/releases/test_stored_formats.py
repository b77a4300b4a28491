"""What users stored with format 1 opens whole, and means what it meant."""

import json
import shutil

import pytest

from marl_rail import load_railway
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from paths import FORMAT1

STORED = FORMAT1


@pytest.mark.needs("stations")
def test_a_stored_checkpoint_gives_its_stored_results_in_the_same_fields(tmp_path):
    stored = json.loads((STORED / "run" / "results.json").read_text())
    policies = [str(STORED / "run"), "safe"]
    evaluate(EvaluateConfig(env=stored["env"], seed=stored["seed"], policy=policies, episodes=20, figures=[], out="."))
    today = json.loads((tmp_path / "results.json").read_text())
    assert today.keys() >= stored.keys()
    for was, now in zip(stored["policies"].values(), today["policies"].values(), strict=True):
        assert now.keys() >= was.keys()
        for key in was.keys() - {"seconds", "paired"}:
            assert now[key] == pytest.approx(was[key]), key
    assert now["paired"] == was["paired"] | {"against": policies[0]}


@pytest.mark.needs("stations")
def test_a_stored_run_resumes_with_its_settings_and_history(command, tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    command("train", "resume=run", "steps=3002", "figures=[]")
    resumed = read_checkpoint(run)
    assert (resumed.training["updates"][0], resumed.algo["batch_size"]) == (3002, 64)
    assert (run / "metrics.jsonl").read_text().startswith((STORED / "run" / "metrics.jsonl").read_text())


@pytest.mark.needs("stations")
def test_a_stored_environment_file_is_the_same_railway():
    railway = load_railway(STORED / "yard.yaml")
    assert [(train.start, train.priority) for train in railway.trains] == [(0, 1), (20, 2)]
    assert (railway.trains[0].name, railway.rules.headway, railway.rules.wait) == ("fast", 5, 10)
    config = EvaluateConfig(env=str(STORED / "yard.yaml"), episodes=1, figures=[])
    assert evaluate(config)["safe"]["by_episode"] == [452]
