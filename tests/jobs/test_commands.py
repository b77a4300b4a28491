"""evaluate and schedule as a user runs them, and the package's shape."""

import csv
import json
import re
import shutil
from pathlib import Path

import pytest

import forking
import marl_rail
from marl_rail.bundled import LAYOUTS

TIMETABLE = """train,station,arrival,departure
up,Alpha,2024-05-01 08:00,2024-05-01 08:02
up,Bravo,2024-05-01 08:12,2024-05-01 08:12
down,Bravo,2024-05-01 08:03,2024-05-01 08:05
down,Alpha,2024-05-01 08:15,2024-05-01 08:16
"""


@pytest.fixture
def own_line(tmp_path):
    folder = shutil.copytree(LAYOUTS / "line5", tmp_path / "my line [old], é")
    (folder / "timetable.csv").write_text(TIMETABLE)
    return folder


@pytest.mark.parametrize("name", ["train", "evaluate", "schedule"])
def test_help_has_an_example_and_the_bundled_names(command, name):
    text = command(name, "--help").stdout
    assert f"python -m marl_rail.{name} " in text
    assert "line120" in text


@pytest.mark.needs("lines")
def test_schedule_writes_times_and_tracks_without_torch(command, own_line):
    done = command("schedule", f"env={own_line}", "policy=safe", "out=plan", PYTHONPROFILEIMPORTTIME="1")
    assert list(csv.reader(Path("plan/schedule.csv").read_text().splitlines())) == [
        ["train", "station", "arrival", "departure", "station_track", "section_track"],
        ["up", "Alpha", "2024-05-01T08:00:00", "2024-05-01T08:02:00", "1", "1"],
        ["up", "Bravo", "2024-05-01T08:12:00", "2024-05-01T08:12:00", "1", ""],
        ["down", "Bravo", "2024-05-01T08:03:00", "2024-05-01T08:13:00", "4", "1"],
        ["down", "Alpha", "2024-05-01T08:23:00", "2024-05-01T08:24:00", "4", ""],
    ]
    assert "4.0000" in done.stdout
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)


@pytest.mark.needs("lines")
def test_a_deadlock_writes_no_schedule(command):
    done = command("schedule", "env=line120", "policy=greedy", "safety=false", "out=plan", status=1)
    assert re.search(r"trains [EL]\d+ in \w+.* wait for each other", done.stderr)
    assert not Path("plan/schedule.csv").exists()


@pytest.mark.needs("lines")
def test_evaluate_runs_a_list_on_a_folder_of_timetables(command, own_line, tmp_path):
    (tmp_path / "days").mkdir()
    (tmp_path / "days" / "day-2.csv").write_text(TIMETABLE)
    (tmp_path / "days" / "day-10.csv").write_text(TIMETABLE[: TIMETABLE.index("down")])
    command("evaluate", f"env={own_line}", "timetables=days", "policy=[greedy,safe]", "out=out")
    greedy, safe = json.loads(Path("out/results.json").read_text())["policies"].values()
    assert (greedy["by_episode"], greedy["mean_delay"], greedy["standard_error"]) == ([4, 0], 2, pytest.approx(2))
    assert safe["paired"] == {"against": "greedy", "wins": 0, "losses": 0, "ties": 2}


@pytest.mark.needs("stations", "lines")
@pytest.mark.parametrize(
    ("name", "word", "message"),
    [
        ("evaluate", "env=nowhere", "env=nowhere is no file"),
        ("evaluate", "policy=clever", "policy=clever is no run's folder"),
        ("evaluate", "episodes=many", "episodes"),
        ("evaluate", "epsiodes=3", "unknown key epsiodes"),
        ("evaluate", "rules.headway=-1", "headway must be at least 0"),
        ("evaluate", "mcts.iteration=3", "iteration"),
        ("evaluate", "station", "station"),
        ("evaluate", "plugins=[./mine.py]", "there is no file"),
        ("evaluate", "env=" + "x" * 300, "too long"),
        ("schedule", "env=station", "no timetable"),
        ("schedule", "timetable=missing.csv", "missing.csv: No such file"),
        ("train", "obs=sonar", "obs=sonar is unknown"),
        ("train", "algo.gamma=2", "gamma must lie between 0 and 1"),
    ],
)
def test_bad_input_exits_with_2_and_harms_nothing(command, tmp_path, name, word, message):
    (tmp_path / "results.json").write_text("earlier")
    error = command(name, word, "out=.", status=2).stderr
    assert message in error
    assert len(error.splitlines()) <= 5
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("results.json", "earlier")]


@pytest.mark.needs("stations", "flatland", "circuits")
def test_the_public_names_exist():
    assert all(callable(getattr(marl_rail, name)) for name in marl_rail.__all__)


@pytest.mark.needs("stations")
@pytest.mark.parametrize("word", ["--multi", "hydra.mode=MULTIRUN"])
def test_every_spelling_of_a_multirun_gives_each_job_a_folder(command, tmp_path, word):
    command("evaluate", word, "seed=0,1", "policy=safe", "episodes=1", "figures=[]", "out=sweep")
    assert sorted(path.parent.name for path in tmp_path.glob("sweep/*/results.json")) == ["0", "1"]


@pytest.mark.needs("stations", "flatland")
def test_list_names_all_that_can_be_chosen(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import marl_rail\nclass Idle(marl_rail.Policy):\n    'Never moves. Ever.'\n"
        "marl_rail.register_policy('idle', Idle)"
    )
    lines = [" ".join(line.split()) for line in command("list", "plugins=[mine.py]").stdout.splitlines()]
    assert "idle Plug-in from mine. Never moves." in lines
    assert {"station_grid", "tree", "ppo", "team", "mcts", "general", "arrival"} <= {
        line.partition(" ")[0] for line in lines
    }


@pytest.mark.needs("lines")
def test_a_command_ends_quietly_when_nobody_reads_its_output():
    script = """
import os, runpy, sys
reader, writer = os.pipe()
os.close(reader)
os.dup2(writer, 1)
sys.stdout.reconfigure(line_buffering=True)
runpy.run_module("marl_rail.schedule", run_name="__main__")
"""
    done = forking.run("-c", [script, "policy=safe"])
    assert (done.returncode, done.stderr) == (1, "")
