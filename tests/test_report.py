"""report.html in a real browser, and the files beside it."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from marl_rail.report.replay import replay_of
from PIL import Image
from railways import call_at, make_line, played, timetabled

from marl_rail.errors import NoScheduleError
from marl_rail.formats.workbooks import write_workbook
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.report.deadlock import wait_graph
from marl_rail.report.delays import lateness_charts
from marl_rail.report.diagram import time_distance
from marl_rail.report.stays import shown_period, utilisation

MARKUP, FORMULA = "</script><b>x</b><img src=a onerror=document.title=1>", "=1+$a$"
PROBE = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message));
setTimeout(async () => {
  const slider = document.getElementById("time"), trains = () => document.getElementById("replay").data.at(-1).x;
  const before = [...trains()], diagram = document.getElementById("time_distance");
  slider.value = 8;
  slider.dispatchEvent(new Event("input"));
  Plotly.Fx.hover(diagram, [{ curveNumber: 1, pointNumber: 0 }]);
  const found = {
    errors, before, after: trains(), title: document.title, clock: document.getElementById("clock").textContent,
    drawn: [...document.querySelectorAll(".plot")].map((plot) => plot.querySelectorAll(".trace").length),
    hover: diagram.querySelector(".hoverlayer").textContent, markup: document.querySelectorAll("img, b").length,
    ticks: [...diagram.querySelectorAll(".ytick")].map((tick) => tick.textContent),
    fetched: performance.getEntriesByType("resource").length,
  };
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
}, 500);
</script>"""


@pytest.fixture
def meeting():
    line = make_line([2, 2])
    return played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4, priority=2)))


def schedule_odd_names(**keys):
    Path("line").mkdir()
    Path("line/stations.csv").write_text(f"station,tracks\n{MARKUP},2\n{FORMULA},2\n")
    Path("line/sections.csv").write_text(f"from,to,tracks\n{MARKUP},{FORMULA},1\n")
    calls = ("@up", MARKUP, "08:00"), ("@up", FORMULA, "08:10"), (MARKUP, FORMULA, "08:04"), (MARKUP, MARKUP, "08:14")
    rows = "".join(f"{train},{station},{time},{time}\n" for train, station, time in calls)
    Path("line/timetable.csv").write_text("train,station,arrival,departure\n" + rows)
    schedule(ScheduleConfig("line", policy="safe", out="plan", **keys))


def test_the_page_works_in_a_browser_and_names_stay_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    schedule_odd_names()
    page = tmp_path / "probed.html"
    page.write_text(Path("plan/report.html").read_text().replace("<body>", "<body>" + PROBE, 1))
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-sync"]
    flags += [
        "disable-component-update",
        f"user-data-dir={tmp_path / 'profile'}",
        "virtual-time-budget=5000",
        "dump-dom",
    ]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *(f"--{flag}" for flag in flags), page.as_uri()], capture_output=True, text=True, timeout=120
    )
    found = json.loads(html.unescape(re.search(r"FOUND(\{.*\})END", shown.stdout)[1]))
    assert (found["errors"], found["title"], found["markup"], found["fetched"]) == ([], "line", 0, 0)
    assert len(found["drawn"]) == 7
    assert all(found["drawn"])
    assert set(found["ticks"]) == {MARKUP, FORMULA}
    assert f"@up{MARKUP}, track 1" in found["hover"]
    assert found["clock"] == "2024-01-01 08:08"
    assert found["before"][1] is None
    assert found["before"][0] < found["after"][0] < found["after"][1]


def test_figures_and_logs_are_written_and_run_no_formula():
    schedule_odd_names(figures=["png", "svg", "gif"])
    assert Image.open("plan/figures/time_distance.png").width > 1000
    assert Image.open("plan/figures/replay.gif").n_frames > 20
    assert FORMULA in ElementTree.parse("plan/figures/time_distance.svg").getroot().itertext()
    tables = {path.stem: list(csv.reader(path.read_text().splitlines())) for path in Path("plan").glob("*.csv")}
    assert len(tables) == 5
    assert not [cell for rows in tables.values() for row in rows for cell in row if cell.startswith(("=", "@"))]
    assert [row[-1] for row in tables["train_log"]] == ["waited", "0", "0", "0", "7", "0", "0"]
    times = [row[0] for row in tables["network_log"][1:]]
    assert (len(times), times) == (12, sorted(times))


def test_a_workbook_keeps_a_formula_as_text():
    write_workbook(Path("book.xlsx"), {"Sheet": [["name"], [FORMULA + "\a"]]})
    cell = openpyxl.load_workbook("book.xlsx").active["A2"]
    assert (cell.value.strip(), cell.data_type) == (FORMULA, "s")


def test_the_diagram_shows_plan_schedule_and_conflict(meeting):
    stays = meeting.stays()
    planned, first, second, conflict = time_distance(meeting, stays, shown_period(meeting, stays)).series
    assert [x for x in planned.x if not np.isnan(x)] == [0, 10, 4, 14]
    assert (first.x[:2], second.x[:3]) == ((0, 10), (4, 11, 21))
    assert first.y[1] != second.y[0], "the two trains are on different tracks of B"
    assert (conflict.x, conflict.y) == ((4,), (0.5,))


def test_delays_utilisation_and_replay_agree_with_the_episode(meeting):
    stays = meeting.stays()
    assert [chart.series[0].x.tolist() for chart in lateness_charts(meeting, stays)] == [[0, 7], [3.5, 3.5], [0, 7]]
    assert utilisation(meeting, stays, (0, 21)).tolist() == pytest.approx([0, 7 / 2 / 21, 20 / 21])
    replay = replay_of(meeting, stays, (0, 21))
    assert replay.positions(5)[:, 0].tolist() == pytest.approx([1, 2])
    assert np.isnan(replay.positions(15)[0]).all()


def test_the_wait_graph_of_a_head_on_deadlock():
    line = make_line([1, 1])
    graph = wait_graph(played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4))))
    up, down, station, section = ("train", 0), ("train", 1), ("resource", 1), ("resource", 2)
    assert set(graph.edges) == {(up, station), (station, down), (down, section), (section, up)}


def figures_in(folder):
    content = re.search(r'id="content">(.*?)</script>', Path(folder, "report.html").read_text())[1]
    return set(json.loads(content)["figures"])


def test_each_command_shows_what_applies():
    evaluate(EvaluateConfig(policy=["safe", "greedy"], episodes=60, figures=[], out="station"))
    assert {"comparison", "outcomes", "steps", "deadlock", "replay", "observation"} < figures_in("station")
    with pytest.raises(NoScheduleError, match=r"report\.html"):
        schedule(ScheduleConfig("line120", policy="greedy", safety=False, out="stuck"))
    assert {"deadlock", "time_distance", "replay"} < figures_in("stuck")
