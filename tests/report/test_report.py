"""The report's charts, and the files beside it."""

import csv
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from PIL import Image

from marl_rail.errors import NoScheduleError
from marl_rail.formats.tables.workbooks import write_workbook
from marl_rail.jobs.kind import kind_named
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.report.curves import learning_curves
from marl_rail.report.views.deadlock import wait_graph
from marl_rail.report.views.stays import shown_episode, utilisation
from odd_names import FORMULA, schedule_odd_names
from railways import call_at, make_line, played, timetabled


@pytest.fixture
def meeting():
    line = make_line([2, 2])
    return played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4, priority=2)))


@pytest.mark.needs("lines")
def test_figures_and_logs_are_written_and_run_no_formula(full_pictures):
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


@pytest.mark.needs("lines")
def test_the_diagram_shows_plan_schedule_and_conflict(meeting):
    from marl_rail.kinds.lines.views.diagram import time_distance

    stays = meeting.stays()
    planned, first, second, conflict = time_distance(meeting, stays, shown_episode(meeting).period).series
    assert [x for x in planned.x if not np.isnan(x)] == [0, 10, 4, 14]
    assert (first.x[:2], second.x[:3]) == ((0, 10), (4, 11, 21))
    assert first.y[1] != second.y[0], "the two trains are on different tracks of B"
    assert (conflict.x, conflict.y) == ((4,), (0.5,))


@pytest.mark.needs("lines")
def test_delays_and_utilisation_agree_with_the_episode(meeting):
    from marl_rail.kinds.lines.views.changes import lateness_charts

    stays = meeting.stays()
    assert [chart.series[0].x.tolist() for chart in lateness_charts(meeting, stays)] == [[0, 7], [3.5, 3.5], [0, 7]]
    assert utilisation(meeting, stays, (0, 21)).tolist() == pytest.approx([0, 7 / 2 / 21, 20 / 21])


@pytest.mark.needs("lines")
def test_the_console_and_the_page_name_the_same_trains_as_the_most_delayed(capsys):
    schedule(ScheduleConfig("line60", policy="safe", out="plan"))
    printed = re.findall(r"  (\S+): from .*, up to (\d+) minutes late", capsys.readouterr().out)
    (bars,) = figures_of("plan")["delay_by_train"]["data"]
    assert [(train, float(minutes)) for train, minutes in printed] == list(
        zip(bars["customdata"], bars["x"], strict=True)
    )[:5]


@pytest.mark.needs("stations")
@pytest.mark.parametrize("baselines", [{}, {"safe": {"success_rate": 1, "mean_steps": 20}}])
def test_an_empty_learning_curve_says_why(baselines):
    history = [{"step": step, "validation/success_rate": step / 4, "validation/mean_steps": 9} for step in (1, 2)]
    charts = learning_curves(history, {"trained": {"safety": False}, **baselines}, kind_named("routing").measure)
    assert "at least 95% of the episodes were solved" in charts[-1].note
    assert charts[-1].note.endswith("It is empty, because this run solved 50.0% at most.")


@pytest.mark.needs("lines")
def test_the_wait_graph_of_a_head_on_deadlock():
    line = make_line([1, 1])
    graph = wait_graph(played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4))))
    up, down, station, section = ("train", 0), ("train", 1), ("resource", 1), ("resource", 2)
    assert set(graph.edges) == {(up, station), (station, down), (down, section), (section, up)}


def figures_of(folder):
    return json.loads(re.search(r'id="content">(.*?)</script>', Path(folder, "report.html").read_text())[1])["figures"]


def figures_in(folder):
    return {*figures_of(folder), *re.findall(r'id="(replay)"', Path(folder, "report.html").read_text())}


@pytest.mark.needs("lines")
def test_a_failed_schedule_shows_its_deadlock():
    with pytest.raises(NoScheduleError, match=r"report\.html"):
        schedule(ScheduleConfig("line120", policy="greedy", safety=False, out="stuck"))
    assert {"deadlock", "time_distance", "replay"} < figures_in("stuck")
