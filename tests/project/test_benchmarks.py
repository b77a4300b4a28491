"""The benchmark scripts, as an outsider meets them."""

import argparse
import gzip
import importlib
import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import forking
from paths import ROOT

SOURCES = {
    "circuits": ("circuits/Input example.xlsx", "github.com/japlete/train-ops-sim"),
    "displib": ("displib", "github.com/displib/displib.github.io"),
    "flatland_learning": ("flatland/levels", "make_levels.py"),
    "flatland_levels": ("flatland/levels", "github.com/RoboEden/flatland-marl"),
    "flatland_stops": ("flatland/stops/ecml", "github.com/flatland-association/flatland-scenarios"),
    "published": ("lines", "github.com/arpit23697/Railway-Scheduling-using-RL-BTP-"),
    "records": ("lines", "github.com/Hastyn/Linear-Time-Deadlock-Detection"),
    "speed": ("lines", "github.com/Hastyn/Linear-Time-Deadlock-Detection"),
}


@pytest.fixture
def advice(monkeypatch, capsys):
    """Runs a script that lacks its inputs, and returns what it says."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(importlib.import_module("support.inputs"), "DATA", Path("inputs").resolve())

    def run(script, *words):
        monkeypatch.setattr(sys, "argv", [script, *words])
        with pytest.raises(SystemExit) as ending:
            runpy.run_path(str(ROOT / "benchmarks" / f"{script}.py"), run_name="__main__")
        assert ending.value.code == 2
        return capsys.readouterr().err

    return run


@pytest.mark.needs("stations", "lines", "flatland")
@pytest.mark.parametrize("script", SOURCES)
def test_without_its_public_inputs_a_benchmark_says_what_to_fetch_and_where_to_put_it(advice, script):
    place, source = SOURCES[script]
    said = advice(script)
    assert source in said
    assert said.count(str(Path("inputs", place).resolve())) == 2


@pytest.mark.needs("displib", "stations", "flatland")
def test_what_a_folder_lacks_is_named(advice):
    Path("some/Konkan").mkdir(parents=True)
    assert "some lacks Ajmer." in advice("speed", "some")
    Path("some/best_known.csv").write_text("problem,best_known\nnor1_critical_4,1506\n")
    assert "some lacks nor1_critical_4.json*." in advice("displib", "some")


@pytest.mark.needs("displib", "stations", "flatland")
def test_ratios_come_from_the_stored_costs(advice, monkeypatch):
    script = importlib.import_module("displib")
    header = "format,problem,trains,search,first_come,seconds,megabytes\n"
    Path("costs.csv").write_text(header + "1,a_1,4,100,700,31,200\n1,a_2,9,300,300,33,210\n")
    Path("best_known.csv").write_text("problem,best_known\na_1,700\na_2,300\n")
    tables = script.ratio_tables(Path(), Path("costs.csv"))
    assert "| `a` | 2 | 9 | 0.500 | 1.000 | 1.00 | 33 | 210 |" in tables["problems"]
    assert "equals 1 of them, and is below 1." in tables["problems"]
    assert tables["records"].endswith("| `a_1` | 700 | 100 |")


@pytest.mark.needs("stations", "flatland")
def test_the_public_table_gives_the_published_levels(shared, in_flatland):
    public = shared / "data" / "flatland"
    in_flatland("-m", "make_levels", public / "round2.csv", "made", "--tests", 0, "--levels", 3)
    (made,) = Path("made").iterdir()
    ours, theirs = (json.loads(gzip.decompress(path.read_bytes())) for path in (made, public / "levels" / made.name))
    assert ours == theirs


@pytest.mark.needs("stations", "flatland")
@pytest.mark.parametrize("is_asked", [False, True])
def test_the_manual_is_rewritten_only_when_that_is_asked_for(advice, monkeypatch, capsys, is_asked):
    common = importlib.import_module("support.common")
    for name, value in (("ROOT", Path.cwd()), ("KEPT", Path("kept")), ("rewrites_the_manual", False)):
        monkeypatch.setattr(common, name, value)
    monkeypatch.setattr(sys, "argv", ["script", *["--write"] * is_asked])
    Path("docs").mkdir()
    Path("docs/page.md").write_text("<!-- part -->\nold\n<!-- end -->")
    common.parse_arguments(argparse.ArgumentParser())
    common.fill_page("page.md", {"part": "new"})
    assert "new" in capsys.readouterr().out
    assert ("new" in Path("docs/page.md").read_text()) == is_asked
    assert common.image_path("chart").resolve().is_relative_to(Path("docs").resolve()) == is_asked


def test_no_script_finds_its_own_way_into_the_manual():
    for script in (ROOT / "benchmarks").glob("*.py"):
        assert not re.search(r'(?<!destination\()ROOT / "docs"', script.read_text()), script.name


@pytest.mark.needs("stations", "flatland")
def test_the_study_takes_seeds_and_arms_and_writes_into_its_folder():
    words = "--quick", "--seeds", "3", "--arms", "vector", "--steps", "2", "--episodes", "3", "--workers", "1"
    script = ROOT / "benchmarks" / "study.py"
    done = forking.run(script, [*words, "--wandb", "disabled", "--out", "study"])
    assert done.returncode == 0, done.stderr
    assert [path.parent.name for path in Path("study").glob("*/results.json")] == ["vector-station-3-2"]
    assert re.findall(r"^\| (optimum|vector DQN|MCTS)", Path("study/study.md").read_text(), re.MULTILINE) == [
        "optimum",
        "vector DQN",
    ]
    assert Path("study/study_curves.png").exists()
