"""report.html in a real browser, at a desktop's width and a phone's. Each report is written and loaded only once."""

import io
import json
import re
import shutil
from contextlib import chdir
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import marl_rail
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.render.style import PALETTE
from odd_names import FORMULA, MARKUP, schedule_odd_names
from paths import FORMAT1

pytestmark = [pytest.mark.xdist_group("browser"), pytest.mark.usefixtures("full_pictures")]

DESKTOP, PHONE = 1200, 390
PATIENCE = 60_000  # milliseconds
expect.set_options(timeout=PATIENCE)


def write_station():
    policies = {"ours": marl_rail.load_policy(FORMAT1 / "run"), "safe": "safe", "greedy": "greedy"}
    marl_rail.evaluate_policies(policies, episodes=30, figures=[], out="plan")


def write_problem():
    """Train 0 keeps a yard for hours, and hinders nobody. Train 2 waits 500 seconds for train 1 to leave a bridge."""

    def train(start, resource, seconds):
        use = {"min_duration": seconds, "resources": [{"resource": resource}], "successors": [2]}
        return [{"start_lb": start, "min_duration": 0, "successors": [1]}, use, {"min_duration": 0, "successors": []}]

    trains = [train(0, "yard", 7200), train(0, "bridge", 600), train(100, "bridge", 600)]
    costs = [{"type": "op_delay", "train": 2, "operation": 2, "threshold": 700, "coeff": 1}]
    Path("problem.json").write_text(json.dumps({"trains": trains, "objective": costs}))
    schedule(ScheduleConfig("problem.json", policy="first_come", out="plan"))


def write_level():
    marl_rail.evaluate_policies(["greedy", Idle()], env="flatland", size=2, episodes=1, figures=[], out="plan")


class Idle(EpisodePolicy):
    def play_one(self, simulation, stop):
        while not simulation.done:
            simulation.act(0)


def write_circuits():
    marl_rail.evaluate_policies(["first_come"], env="circuits", days=1, episodes=1, figures=[], out="plan")


REPORTS = {
    "line": schedule_odd_names,
    "station": write_station,
    "problem": write_problem,
    "level": write_level,
    "circuits": write_circuits,
}


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    quiet = "background-networking", "component-update", "sync", "quic", "gpu"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[f"--disable-{each}" for each in quiet])


@pytest.fixture(scope="module")
def complaints():
    return []


@pytest.fixture(autouse=True)
def _no_complaints(complaints):
    """No error may show, and nothing may be fetched."""
    complaints.clear()
    yield
    assert complaints == []


@pytest.fixture(scope="module")
def visit(browser, complaints):
    def opened(path):
        page = browser.new_page(offline=True, viewport={"width": DESKTOP, "height": 900})
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda sent: sent.url.startswith(("file:", "data:", "blob:")) or complaints.append(sent.url))
        page.set_default_timeout(PATIENCE)
        page.goto(Path(path).resolve().as_uri())
        return page

    return opened


@pytest.fixture(scope="module")
def report(visit, tmp_path_factory):
    """Gives a report's page at a width, with the first episode open and no train chosen."""

    @cache
    def loaded(name):
        with chdir(tmp_path_factory.mktemp(name)):
            REPORTS[name]()
            page = visit("plan/report.html")
            page.results = json.loads(Path("plan/results.json").read_text())["policies"]
        page.wait_for_selector("body[data-drawn] #replay[data-episode]")
        return page

    def at(name, width=DESKTOP):
        page = loaded(name)
        page.bring_to_front()
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function("() => charts.every(({ box }) => box._fullLayout.width === box.clientWidth)")
        page.select_option("#train", "")
        open_episode(page, 0)
        return page

    return at


@pytest.fixture(scope="module", params=[DESKTOP, PHONE])
def width(request):
    return request.param


def open_episode(page, number):
    page.evaluate("delete document.getElementById('replay').dataset.episode")
    page.select_option("#episode", str(number))
    page.wait_for_selector(f"#replay[data-episode='{number}']")


def waits_in(page):
    rows = page.locator(".side").first.locator(".wait")
    return [row.split("\t") for row in rows.all_inner_texts()]


def point_in(page, chart, x, y):
    """Moves the pointer to a spot of a chart, which is given in the units of its axes."""
    spot = """(box, [x, y]) => {
        box.scrollIntoView({ block: "center" });
        const { left, top } = box.getBoundingClientRect(), { xaxis, yaxis } = box._fullLayout;
        return [left + xaxis._offset + xaxis.d2p(x), top + yaxis._offset + yaxis.d2p(y)];
    }"""
    page.mouse.move(0, 0)
    page.mouse.move(*page.eval_on_selector(f"#{chart}", spot, [x, y]))


def click_in(page, chart, x, y):
    point_in(page, chart, x, y)
    page.wait_for_selector(f"#{chart} .hovertext", state="attached")
    page.mouse.down()
    page.mouse.up()


def of_chart(page, chart, expression):
    return page.eval_on_selector(f"#{chart}", f"(box) => box.{expression}")


def is_in_the_middle(page, colour):
    """Tells whether the middle of the first map has this colour nearby."""
    around = "(map) => [...map.getContext('2d').getImageData(map.width / 2 - 9, map.height / 2 - 9, 18, 18).data]"
    pixels = np.reshape(page.eval_on_selector(".map", around), (-1, 4))[:, :3]
    return bool((pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=1).any())


def seek(page, tick):
    page.wait_for_selector("#replay[data-episode]")
    page.eval_on_selector(
        "#time", "(slider, tick) => { slider.value = tick; slider.dispatchEvent(new Event('input')); }", tick
    )


def painted(page):
    return page.eval_on_selector(".map", "(canvas) => canvas.toDataURL()")


def click_on(page, colour):
    """On the middle of all that has this colour."""
    pixels = np.asarray(Image.open(io.BytesIO(page.locator(".map").first.screenshot())).convert("RGB"))
    y, x = np.median(np.argwhere((pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=2)), axis=0)
    page.locator(".map").first.click(position={"x": x, "y": y})


@pytest.mark.needs("lines")
def test_a_train_chosen_in_a_chart_is_highlighted_everywhere_and_a_click_goes_to_its_wait(report, width):
    page = report("line", width)
    click_in(page, "delay_by_train", 3, 1)
    expect(page.locator("#chosen span")).to_have_text(f"Train {MARKUP} waits once, for 7 minutes in all.")
    assert page.input_value("#train") == "1"
    expect(page.locator("#time_distance .textpoint").first).to_have_text(MARKUP)
    assert len(of_chart(page, "time_distance", "data.at(-1).x.filter(Boolean)")) == 3
    assert of_chart(page, "delay_by_train", "data[0].selectedpoints") == [1]
    section = f"{MARKUP}-{FORMULA}"
    assert waits_in(page) == [["2024-01-01 08:04", FORMULA, "7 minutes", f"train @up in {section}"]]
    page.click(".wait td:nth-child(3)")
    assert page.inner_text("#clock") == "2024-01-01 08:05"
    assert page.inner_text(".detail") == f"Train {MARKUP} is waiting in {FORMULA} for train @up in {section}."
    expect(page.locator("#time_distance .shapelayer path")).to_have_count(1)
    page.click(".wait td:nth-child(4) button")
    assert page.inner_text(".detail") == "Train @up is running."
    expect(page.locator("#time_distance .textpoint").first).to_have_text("@up")
    page.click("#let-go")
    expect(page.locator("#time_distance .textpoint, #chosen:visible")).to_have_count(0)


@pytest.mark.needs("lines")
def test_the_arrow_keys_move_by_a_tick_or_an_event(report, width):
    page = report("line", width)
    page.select_option("#train", "1")
    seek(page, 4)
    clocks = []
    for key in ("ArrowRight", "ArrowRight", "ArrowLeft", "Shift+ArrowRight", "Shift+ArrowLeft"):
        page.press("#time", key)
        clocks.append(page.inner_text("#clock")[-2:])
    page.click("#next-event")
    assert [*clocks, page.inner_text("#clock")[-2:]] == ["05", "06", "05", "11", "04", "11"]


@pytest.mark.needs("displib")
def test_bottlenecks_are_ranked_by_the_waiting_that_they_cause_and_a_bar_answers_along_its_length(report, width):
    page = report("problem", width)
    assert of_chart(page, "bottlenecks", "layout.yaxis.ticktext") == ["bridge"]
    assert of_chart(page, "bottlenecks", "data[0].x") == [500]
    assert of_chart(page, "occupation", "layout.yaxis.ticktext") == ["bridge (500 s)", "yard (0 s)"]
    assert len(set(of_chart(page, "occupation", "data[0].marker.color"))) == 3
    page.evaluate("Plotly.relayout('occupation', { 'xaxis.range': [0, 2] })")
    assert "0" in page.locator("#occupation .bartext").all_text_contents()
    for hour in (0.3, 1, 1.7):
        point_in(page, "occupation", hour, 1)
        expect(page.locator("#occupation .hovertext")).to_have_text("Train 0, from 0 s to 7200 s")
    click_in(page, "occupation", 0.25, 0)
    expect(page.locator("#train")).to_have_value("2")
    assert waits_in(page) == [["second 100", "outside", "500 seconds", "train 1 in bridge"]]
    page.click(".wait")
    expect(page.locator("#occupation .shapelayer path")).to_have_count(1)
    band = of_chart(page, "occupation", "layout.shapes[0]")
    assert (band["x0"], band["x1"]) == pytest.approx((100 / 3600, 600 / 3600))


@pytest.mark.needs("circuits")
def test_a_train_of_a_circuit_has_its_waits_and_its_line(report, width):
    page = report("circuits", width)
    labels = page.locator("#train option").all_inner_texts()[1:]
    minutes = [int(re.search(r"waits (\d+)", label)[1]) for label in labels]
    page.select_option("#train", str(np.argmax(minutes)))
    assert sum(int(length.split()[0]) for _, _, length, _ in waits_in(page)) == max(minutes) > 0
    assert labels[np.argmax(minutes)].count(page.locator("[id^=train_graph] .textpoint").first.text_content()) == 1
    caused = of_chart(page, "bottlenecks", "data[0].x")
    assert caused == sorted(caused, reverse=True)


@pytest.mark.needs("stations", "flatland")
def test_a_zoomed_level_follows_the_chosen_train_and_counts_those_that_never_depart(report, width):
    page = report("level", width)
    recording = marl_rail.watch("greedy", env="flatland", size=2)._player.first.recording
    train = min(recording.arrivals, key=recording.arrivals.get)
    for _ in range(3):
        page.click("#zoom-in")
    page.select_option("#train", str(train))
    for tick in np.linspace(recording.departures[train], recording.arrivals[train], 4)[1:-1]:
        seek(page, tick)
        assert is_in_the_middle(page, "#1c2128"), "the train's outline"
        assert is_in_the_middle(page, recording.markers.colours[train])
    first, second = (each.bounding_box() for each in page.locator(".map").all())
    assert (first["x"] == second["x"]) == (width == PHONE), "on a phone, one map lies beneath the other"
    running, idle = page.locator(".counts").all_inner_texts()
    assert sum(map(int, re.findall(r"(?:^|· )(\d+)", running))) == 20
    assert idle.endswith("0 yet to depart · 20 never departed")
    assert "is waiting outside, with no train in its way" in page.locator(".detail").last.inner_text()


@pytest.mark.needs("stations")
def test_the_first_deadlock_shows_the_fatal_choice_of_the_charted_episode(report, width):
    page = report("station", width)
    title = page.locator("section:has(#deadlock) h2").inner_text()
    number = int(re.fullmatch(r"Episode (\d+): the first deadlock under ours", title)[1])
    assert page.results["ours"]["by_episode"].index(None) == number
    recording = marl_rail.watch(FORMAT1 / "run", episode=number)._player.first.recording
    train, tick, resource = recording.fatal_choice
    page.click("#deadlock-button")
    place = recording.railway.layout.resources[resource].name
    expect(page.locator(".fatal").first).to_contain_text(f"At tick {tick}, train {train} chose to enter {place}.")
    assert page.locator("#episode option:checked").inner_text().startswith((f"Episode {number}:", f"Episode {number},"))
    assert (page.input_value("#train"), page.inner_text("#clock")) == (str(train), f"tick {tick}")
    assert not page.inner_text(".detail .taken").startswith("wait")
    page.click("text=Go to the standstill")
    assert "· 0 deadlocked" not in page.inner_text(".counts")


@pytest.mark.needs("stations")
def test_another_episode_keeps_the_policies_and_the_train(report, width):
    page = report("station", width)
    policies = page.locator(".policy")
    policies.first.select_option(label="greedy")
    policies.last.select_option(label="ours")
    page.select_option("#train", "2")
    open_episode(page, 1)
    kept = page.locator(".policy option:checked").all_inner_texts(), page.input_value("#train")
    policies.first.select_option(label="ours")
    policies.last.select_option(label="safe")
    assert kept == (["greedy", "ours"], "2")


@pytest.mark.needs("stations")
def test_the_table_of_policies_has_its_notes_and_units(report, width):
    page = report("station", width)
    table = page.locator("section").first.inner_text()
    unsolved = 1 - page.results["greedy"]["success_rate"]
    assert f"The mean of greedy leaves out the {unsolved:.1%} of episodes that it did not solve." in table
    assert "Means (+- standard error) cover solved episodes. Wins are against ours." in table
    assert "Makespan in ticks, mean of solved episodes" in table
    charts = set(page.evaluate("charts.map(({ box }) => box.id)"))
    assert {"comparison", "outcomes", "steps", "deadlock", "observation"} < charts


@pytest.mark.parametrize("name", REPORTS)
def test_no_text_is_cut_off_and_each_chart_has_its_own_title_and_a_unit(report, name, width):
    page = report(name, width)
    cut_off = """(texts) => texts.filter((text) => {
        const own = text.getBoundingClientRect();
        const box = (text.closest(".plot") ?? document.body).getBoundingClientRect();
        const frame = text.closest(".legend")?.querySelector(".bg")?.getBoundingClientRect() ?? box;
        const right = Math.min(box.right, frame.right);
        return own.width && (own.left < box.left - 1 || own.right > right + 1 || own.top < box.top - 1);
    }).map((text) => text.textContent)"""
    texts = ".legendtext, .xtitle, .ytitle, .ytick text, .annotation-text, #replay .legend span"
    assert page.eval_on_selector_all(texts, cut_off) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    titles = page.locator("h2").all_inner_texts()
    assert len(set(titles)) == len(titles)
    assert page.evaluate("charts.every(({ layout: { xaxis } }) => !xaxis.visible || xaxis.title.text)")


@pytest.mark.needs("lines")
def test_the_page_works_in_a_browser_and_names_stay_text(report):
    page = report("line")
    seek(page, 8)
    assert page.inner_text("#clock") == "2024-01-01 08:08"
    assert (
        page.inner_text(".counts")
        == "0 of 2 arrived · 1 running · 1 waiting · 0 broken · 0 deadlocked · 0 yet to depart"
    )
    click_on(page, PALETTE[1])
    assert page.inner_text(".detail").startswith("Train @up is running.")
    page.select_option("#train", "1")
    assert page.inner_text(".detail").startswith(f"Train {MARKUP} is waiting in")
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
    page.click("#let-go")
    page.evaluate("Plotly.Fx.hover('time_distance', [{ curveNumber: 1, pointNumber: 0 }])")
    assert f"@up{MARKUP}, track 1" in page.text_content("#time_distance .hoverlayer")
    assert set(page.locator("#time_distance .ytick").all_text_contents()) == {MARKUP, FORMULA}
    assert (page.title(), page.locator("img, b").count(), page.locator(".plot:has(.trace)").count()) == ("line", 0, 7)


@pytest.mark.needs("stations")
def test_the_replay_offers_the_worst_episodes_side_by_side_and_explains_a_decision(report):
    run = marl_rail.load_policy(FORMAT1 / "run")
    page = report("station")
    results = page.results
    seek(page, 0)
    worst = [
        int(re.match(r"Episode (\d+)", title)[1])
        for title in page.locator("#episode option").all_inner_texts()
        if "worst" in title
    ]
    assert [results["ours"]["by_episode"][number] for number in worst] == [None] * 3
    open_episode(page, 1)
    page.click("#deadlock-button")
    page.click("text=Go to the standstill")
    page.select_option("#train", re.search(r"trains (\d)", page.inner_text(".fatal"))[1])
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


@pytest.mark.needs("stations", "flatland")
def test_a_notebook_shows_a_replay_and_the_browser_agrees_with_python(visit):
    replay = marl_rail.watch("greedy", env="flatland", size=2)
    Path("notebook.html").write_text(replay._repr_html_(), encoding="utf-8")
    frame, recording = visit("notebook.html").frames[1], replay._player.first.recording
    for tick in (20.5, 60.5, 120.5):
        seek(frame, tick)
        looks = [look for _, look in recording.scene(tick).trains.values()]
        assert re.findall(r"(\d+) [rwbd]", frame.inner_text(".counts")) == [str(looks.count(k)) for k in range(4)]
