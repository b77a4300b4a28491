"""report.html in a real browser, and the files beside it."""

import csv
import io
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import marl_rail
from marl_rail.errors import NoScheduleError
from marl_rail.formats.tables.workbooks import write_workbook
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.render.look import PALETTE
from marl_rail.report.views.deadlock import wait_graph
from marl_rail.report.views.delays import lateness_charts
from marl_rail.report.views.diagram import time_distance
from marl_rail.report.views.stays import shown_of, utilisation
from paths import FORMAT1
from railways import call_at, make_line, played, timetabled

MARKUP, FORMULA = "</script><b>x</b><img src=a onerror=document.title=1>", "=1+$a$"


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


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    quiet = "background-networking", "component-update", "sync", "quic", "gpu"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[f"--disable-{each}" for each in quiet])


@pytest.fixture
def visit(browser):
    """Opens a file offline. No error may show, and nothing may be fetched."""
    page, complaints = browser.new_page(offline=True, viewport={"width": 1200, "height": 900}), []
    page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or complaints.append(request.url)
    )
    page.set_default_timeout(120_000)

    def opened(path):
        page.goto(Path(path).resolve().as_uri())
        return page

    yield opened
    page.close()
    assert complaints == []


def seek(page, tick):
    page.wait_for_selector("#replay[data-episode]")
    page.eval_on_selector(
        "#time", "(slider, tick) => { slider.value = tick; slider.dispatchEvent(new Event('input')); }", tick
    )


def painted(page):
    return page.eval_on_selector(".map", "(canvas) => canvas.toDataURL()")


def click_on(page, colour):
    """On the middle of all that has this colour, beneath the legend."""
    pixels = np.asarray(Image.open(io.BytesIO(page.locator(".map").first.screenshot())).convert("RGB"))[40:]
    y, x = np.median(np.argwhere((pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=2)), axis=0)
    page.locator(".map").first.click(position={"x": x, "y": y + 40})


@pytest.mark.xdist_group("browser")
def test_the_page_works_in_a_browser_and_names_stay_text(visit):
    schedule_odd_names()
    page = visit("plan/report.html")
    seek(page, 8)
    assert page.inner_text("#clock") == "2024-01-01 08:08"
    assert page.inner_text(".counts") == "0 of 2 arrived · 1 running · 1 waiting · 0 broken · 0 deadlocked"
    click_on(page, PALETTE[1])
    assert page.inner_text(".detail").startswith("Train @up is running.")
    page.select_option("#train", "1")
    assert page.inner_text(".detail").startswith(f"Train {MARKUP} is waiting.")
    pictures = [painted(page)]
    for change in (
        lambda: page.click("#zoom-in"),
        lambda: page.drag_and_drop(".map", ".map", target_position={"x": 50, "y": 50}),
    ):
        change()
        pictures.append(painted(page))
    page.click("#fit")
    assert len(set(pictures)) == 3
    assert painted(page) == pictures[0]
    page.select_option("#speed", "4")
    page.click("#play")
    page.wait_for_selector(".counts:has-text('2 of 2 arrived')")
    page.evaluate("Plotly.Fx.hover('time_distance', [{ curveNumber: 1, pointNumber: 0 }])")
    assert f"@up{MARKUP}, track 1" in page.text_content("#time_distance .hoverlayer")
    assert set(page.locator("#time_distance .ytick").all_text_contents()) == {MARKUP, FORMULA}
    assert (page.title(), page.locator("img, b").count(), page.locator(".plot:has(.trace)").count()) == ("line", 0, 6)


@pytest.mark.xdist_group("browser")
def test_the_replay_offers_the_worst_episodes_side_by_side_and_explains_a_decision(visit):
    run = marl_rail.load_policy(FORMAT1 / "run")
    results = marl_rail.evaluate_policies({"ours": run, "safe": "safe"}, episodes=30, figures=[], out="out")
    page = visit("out/report.html")
    seek(page, 0)
    worst = [
        int(re.match(r"Episode (\d+)", title)[1])
        for title in page.locator("#episode option").all_inner_texts()
        if "worst" in title
    ]
    assert [results["ours"]["by_episode"][number] for number in worst] == [None] * 3
    page.select_option("#episode", "1")
    page.wait_for_selector("#replay[data-episode='1']")
    page.click("#deadlock-button")
    assert re.match(r"Train \d is deadlocked, and waits for \d", page.inner_text(".detail"))
    assert [text.split()[0] for text in page.locator(".verdict").all_inner_texts()] == ["deadlock", "solved"]

    start = marl_rail.Simulation(
        marl_rail.load_railway(),
        int(re.search(r"\d+", page.locator("#episode option").nth(1).inner_text())[0]),
        split="test",
    )
    seen = run.observation_of(start.railway).seen_by(start.memory, np.array([start.turn]))
    page.select_option("#train", str(start.turn))
    seek(page, 0)
    values = [
        f"{value:.3f}" if allowed else "not allowed"
        for value, allowed in zip(
            run.action_values(seen, start.mask[None])[0].astype(float).round(4), start.mask, strict=True
        )
    ]
    assert page.locator(".detail td:nth-child(2)").all_inner_texts() == values
    assert page.locator(".detail figcaption").all_inner_texts()[:2] == ["Walls", "The train"]


@pytest.mark.xdist_group("browser")
def test_a_notebook_shows_a_replay_and_the_browser_agrees_with_python(visit):
    replay = marl_rail.watch("greedy", env="flatland", size=2)
    Path("notebook.html").write_text(replay._repr_html_(), encoding="utf-8")
    frame, recording = visit("notebook.html").frames[1], replay._player.first.recording
    for tick in (20.5, 60.5, 120.5):
        seek(frame, tick)
        looks = [look for _, look in recording.scene(tick).trains.values()]
        assert re.findall(r"(\d+) [rwbd]", frame.inner_text(".counts")) == [str(looks.count(k)) for k in range(4)]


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
    planned, first, second, conflict = time_distance(meeting, stays, shown_of(meeting).period).series
    assert [x for x in planned.x if not np.isnan(x)] == [0, 10, 4, 14]
    assert (first.x[:2], second.x[:3]) == ((0, 10), (4, 11, 21))
    assert first.y[1] != second.y[0], "the two trains are on different tracks of B"
    assert (conflict.x, conflict.y) == ((4,), (0.5,))


def test_delays_and_utilisation_agree_with_the_episode(meeting):
    stays = meeting.stays()
    assert [chart.series[0].x.tolist() for chart in lateness_charts(meeting, stays)] == [[0, 7], [3.5, 3.5], [0, 7]]
    assert utilisation(meeting, stays, (0, 21)).tolist() == pytest.approx([0, 7 / 2 / 21, 20 / 21])


def test_the_wait_graph_of_a_head_on_deadlock():
    line = make_line([1, 1])
    graph = wait_graph(played(timetabled(line, call_at(line, "up", "AB"), call_at(line, "down", "BA", start=4))))
    up, down, station, section = ("train", 0), ("train", 1), ("resource", 1), ("resource", 2)
    assert set(graph.edges) == {(up, station), (station, down), (down, section), (section, up)}


def figures_in(folder):
    content = re.search(r'id="content">(.*?)</script>', Path(folder, "report.html").read_text())[1]
    return {*json.loads(content)["figures"], *re.findall(r'id="(replay)"', Path(folder, "report.html").read_text())}


def test_each_command_shows_what_applies():
    evaluate(EvaluateConfig(policy=["safe", "greedy"], episodes=60, figures=[], out="station"))
    assert {"comparison", "outcomes", "steps", "deadlock", "replay", "observation"} < figures_in("station")
    with pytest.raises(NoScheduleError, match=r"report\.html"):
        schedule(ScheduleConfig("line120", policy="greedy", safety=False, out="stuck"))
    assert {"deadlock", "time_distance", "replay"} < figures_in("stuck")
