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
from marl_rail.jobs.kind import kind_named
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.render.style import LIT_OPACITY, PALETTE, RAIL, WARNING
from marl_rail.render.waits import BLOCKED
from marl_rail.report.charts import GREY, RED
from marl_rail.report.curves import learning_curves
from marl_rail.report.page import Report
from odd_names import FORMULA, MARKUP, schedule_odd_names
from paths import FORMAT1

pytestmark = [pytest.mark.xdist_group("browser"), pytest.mark.usefixtures("full_pictures")]

DESKTOP, PHONE = 1200, 390
PATIENCE = 60_000  # milliseconds
expect.set_options(timeout=PATIENCE)

# Notes each line that is drawn on a canvas, and each setting or argument that is NaN or undefined.
WATCH_CANVASES = """(() => {
    Object.assign(window, { strokes: [], notNumbers: [] });
    const pen = CanvasRenderingContext2D.prototype;
    const watched = (name, original) => function (...values) {
        if (values.flat().some((value) => value === undefined || Number.isNaN(value))) notNumbers.push(name);
        if (name === "stroke") {
            const pixels = this.lineWidth * Math.hypot(this.getTransform().a, this.getTransform().b);
            const how = { colour: this.strokeStyle, alpha: this.globalAlpha, pixels };
            strokes.push({ canvas: this.canvas, how });
        }
        return original.apply(this, values);
    };
    for (const [name, { value, set }] of Object.entries(Object.getOwnPropertyDescriptors(pen))) {
        if (set) Object.defineProperty(pen, name, { set: watched(name, set) });
        else if (typeof value === "function" && name !== "constructor") pen[name] = watched(name, value);
    }
})()"""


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
    marl_rail.evaluate_policies(["random"], env="circuits", days=4, episodes=1, figures=[], out="plan")


def write_curves():
    history = [{"step": step, "validation/success_rate": step / 4, "validation/mean_steps": 9} for step in (1, 2)]
    summaries = {"trained": {"safety": False}, "safe": {"success_rate": 1, "mean_steps": 20}}
    Report("run", parts=learning_curves(history, summaries, kind_named("routing").measure)).write(Path(), [])


def write_signalled():
    marl_rail.evaluate_policies(["first_come", "random"], env="station_signalled", episodes=1, figures=[], out="plan")


REPORTS = {
    "line": schedule_odd_names,
    "station": write_station,
    "problem": write_problem,
    "level": write_level,
    "circuits": write_circuits,
    "signalled": write_signalled,
}


@pytest.fixture(scope="module")
def browser():
    programs = "chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"  # the quickest first
    if not (program := next(filter(None, map(shutil.which, programs)), None)):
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
        page = browser.new_page(offline=True, has_touch=True, viewport={"width": DESKTOP, "height": 900})
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error.message))
        page.on("request", lambda sent: sent.url.startswith(("file:", "data:", "blob:")) or complaints.append(sent.url))
        page.add_init_script(WATCH_CANVASES)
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


def causes_in(page):
    """Returns the causes of all trains' waits under the first policy."""
    return page.evaluate("""() => [...document.getElementById("train").options].slice(1).flatMap(({ value }) => {
        Object.assign(document.getElementById("train"), { value }).dispatchEvent(new Event("change"));
        return [...document.querySelector(".waits").querySelectorAll("td:last-child")].map((cell) => cell.textContent);
    })""")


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


def is_in_the_middle(page, colour, reach=9):
    """Tells whether the middle of the first map has this colour nearby."""
    around = (
        "(map, r) => [...map.getContext('2d').getImageData(map.width / 2 - r, map.height / 2 - r, 2 * r, 2 * r).data]"
    )
    pixels = np.reshape(page.eval_on_selector(".map", around, reach), (-1, 4))[:, :3]
    return bool((pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=1).any())


def strokes_of(page):
    """Paints the first map again with its track, and returns how each line on it was drawn."""
    return page.evaluate("""() => {
        document.getElementById("zoom-in").click();
        strokes.length = 0;
        document.getElementById("zoom-out").click();
        const first = document.querySelector(".map");
        return strokes.filter(({ canvas }) => canvas === first || !canvas.isConnected).map(({ how }) => how);
    }""")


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
    expect(page.locator("#chosen span")).to_have_text(
        f"The schedule, train {MARKUP}. Under safe it waits once, for 7 minutes in all, and ends 7 minutes late."
    )
    assert page.input_value("#train") == "1"
    expect(page.locator("#time_distance .textpoint").first).to_have_text(MARKUP)
    assert len(of_chart(page, "time_distance", "data.at(-1).x.filter(Boolean)")) == 3
    assert of_chart(page, "delay_by_train", "data[0].selectedpoints") == [1]
    section = f"{MARKUP}-{FORMULA}"
    cause = f"blocked by train @up, which holds {section}"
    assert waits_in(page) == [["2024-01-01 08:04", FORMULA, "7 minutes", cause]]
    page.click(".wait td:nth-child(3)")
    assert page.inner_text("#clock") == "2024-01-01 08:05"
    assert page.inner_text(".detail") == f"Train {MARKUP} is waiting in {FORMULA}, {cause}."
    seek(page, 10)
    assert page.inner_text(".detail").endswith(f"blocked by train @up, which has not yet released {section}.")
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
    assert waits_in(page) == [["second 100", "outside", "500 seconds", "blocked by train 1, which holds bridge"]]
    assert page.inner_text("#chosen span").endswith("and ends 500 seconds late.")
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
    shown = re.search(
        r"in the part that is shown, (from minute (\d+) to minute (\d+))\.$", page.inner_text("#chosen span")
    )
    assert int(shown[3]) - int(shown[2]) == 48 * 60
    assert shown[1] in page.inner_text("section:has(#bottlenecks) p")
    for label in labels:
        assert re.match(r"([A-Z])\d+: \1|[A-Z][a-z]* \d \(", label), "a train carries its name, or its initial"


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
    assert "is waiting outside, held by choice of the policy or the plan" in page.locator(".detail").last.inner_text()
    assert page.inner_text("#chosen span").endswith("and does not arrive.")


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
    expect(page.locator(".fatal").first).to_be_in_viewport(ratio=0.99)
    page.click("text=Go to the standstill")
    assert "· 0 deadlocked" not in page.inner_text(".counts")
    stuck = recording.first_deadlock()[1][0]
    page.select_option("#train", str(stuck))
    assert re.search(r"Under ours it [^.]*is deadlocked from tick \d+ and waits for ever\.", page.inner_text("#chosen"))
    assert page.inner_text("#train option:checked") == f"{stuck} (deadlocked)"
    *_, length, cause = waits_in(page)[-1]
    assert (length, cause.startswith("deadlocked by train")) == ("for ever", True)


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
    assert "Mask: whether the safety mask was on" in table
    assert "Choose: in turn, each train sees" in table
    colours = of_chart(page, "outcomes", "data.map(({ name, marker }) => [name, marker.color])")
    assert dict(colours) == {"Solved": PALETTE[0], "Deadlock": RED, "Time-out": GREY}


@pytest.mark.needs("stations")
def test_a_click_on_a_chart_opens_the_episode_and_the_policy_of_that_chart(report, width):
    page = report("station", width)
    page.locator(".policy").first.select_option(label="greedy")
    x, y, name = of_chart(page, "deadlock", "data.map(({ x, y, customdata }) => [x[0], y[0], customdata?.[0]])[0]")
    click_in(page, "deadlock", x, y)
    title = page.inner_text("section:has(#deadlock) h2").partition(":")[0]
    expect(page.locator("#chosen span")).to_contain_text(f"{title}, train {name}. Under ours it ")
    assert "waits for ever" in page.inner_text(".waits")
    assert of_chart(page, "delay_by_train", "data[0].selectedpoints") is None, "that chart shows another episode"
    delays = of_chart(page, "delay_by_train", "data[0].x")
    click_in(page, "delay_by_train", max(delays) / 2, int(np.argmax(delays)))
    expect(page.locator("#chosen span")).to_contain_text(f"Episode 0, train {np.argmax(delays)}. Under ours it ")
    assert re.search(rf"and ends {max(delays):.0f} ticks? late", page.inner_text(".waits"))


@pytest.mark.needs("displib", "signalled")
def test_the_bar_follows_a_change_of_policy(report, width):
    page = report("signalled", width)
    policies = page.locator(".policy")
    policies.last.select_option(label="No second policy")
    page.select_option("#train", "2")
    name = page.inner_text(".detail").split()[1]
    fates = []
    for policy in ("random", "first_come"):
        policies.first.select_option(label=policy)
        fates.append(f"Under {policy} it {page.inner_text('.waits > div').removeprefix('It ')}")
        assert page.inner_text("#chosen span") == f"Episode 0, train {name}. {fates[-1]}"
    assert len({fate.partition(" it ")[2] for fate in fates}) == 2
    policies.last.select_option(label="random")
    assert page.inner_text("#chosen span").endswith(f"{fates[1]} {fates[0]}")


@pytest.mark.needs("circuits")
def test_each_cause_has_its_words_and_a_train_that_is_not_there_is_called_expected(report, width):
    passing = r" for train .+ to pass \(expected in .+\)"
    patterns = [
        r"blocked by train .+, which holds .+",
        r"queued behind train .+ for the terminal at .+",
        r"held by the safety mask",
        r"held by the safety mask" + passing,
        r"held by a rule of the railway" + passing,
        r"held" + passing,
    ]
    causes = causes_in(report("circuits", width))
    assert [pattern for pattern in patterns if not any(re.fullmatch(pattern, cause) for cause in causes)] == []


@pytest.mark.needs("stations")
def test_a_reload_keeps_the_episode_the_policy_and_the_train(report, width):
    page = report("station", width)
    open_episode(page, 2)
    page.locator(".policy").first.select_option(label="greedy")
    page.select_option("#train", "3")
    before = page.inner_text("#chosen span")
    page.reload()
    page.wait_for_selector("body[data-drawn] #replay[data-episode='2']")
    kept = page.input_value("#train"), page.inner_text(".policy option:checked"), page.inner_text("#chosen span")
    page.locator(".policy").first.select_option(label="ours")
    assert kept == ("3", "greedy", before)


@pytest.mark.needs("stations")
def test_an_empty_learning_curve_says_why_on_the_page(visit):
    write_curves()
    page = visit("report.html")
    for width in (DESKTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 900})
        expect(page.locator("section:has(#learning_mean_steps) p")).to_contain_text("It is empty, because")
    page.close()


@pytest.mark.needs("lines")
def test_the_keyboard_keeps_its_place_and_the_arrows_work_anywhere(report, width):
    page = report("line", width)
    page.select_option("#train", "1")
    page.press(".wait td:nth-child(4) button", "Enter")
    assert page.input_value("#train") == "0"
    expect(page.locator(".waits").first).to_be_focused()
    page.click("h1")
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#clock") == "2024-01-01 08:06"


@pytest.mark.needs("lines")
def test_a_long_name_of_a_bottleneck_is_whole_on_its_axis_and_in_its_tooltip(report, width):
    page = report("line", width)
    name = f"{MARKUP}-{FORMULA}".replace(" ", "")
    assert page.text_content("#bottlenecks .ytick").replace(" ", "") == name
    point_in(page, "bottlenecks", 3, 0)
    tooltip = page.locator("#bottlenecks .hovertext")
    assert tooltip.text_content().replace(" ", "") == f"{name}7"
    expect(tooltip).to_be_in_viewport(ratio=0.99)


@pytest.mark.needs("stations", "flatland")
def test_a_table_says_how_many_columns_are_out_of_sight_and_what_its_sum_is(report, width):
    table = report("level", width).locator("section").first
    assert "Sum: the scores of all levels added up." in table.inner_text()
    expect(table.locator(".more")).to_be_visible(visible=width == PHONE)
    if width == PHONE:
        assert re.match(r"[2-9] of 9 columns are out of sight", table.locator(".more").inner_text())


@pytest.mark.needs("stations", "flatland")
def test_a_click_on_a_bottleneck_shows_it_on_the_map(report, width):
    page = report("level", width)
    click_in(page, "bottlenecks", of_chart(page, "bottlenecks", "data[0].x[0]") / 2, 0)
    expect(page.locator(".map").first).to_be_in_viewport(ratio=0.5)
    name = of_chart(page, "bottlenecks", "layout.yaxis.ticktext[0]")
    assert any(name in cause for *_, cause in waits_in(page))
    assert is_in_the_middle(page, WARNING, reach=40)


def swipe(page, selector, across, down):
    """Returns how far the page has scrolled."""
    page.eval_on_selector(selector, "(box) => box.scrollIntoView({ block: 'center' })")
    box, before = page.locator(selector).first.bounding_box(), page.evaluate("scrollY")
    x, y = box["x"] + 0.6 * box["width"], box["y"] + box["height"] / 2
    touch = page.context.new_cdp_session(page)
    for step in range(6):
        point = {"x": x + across * step / 5, "y": y + down * step / 5}
        touch.send("Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": [point]})
    page.wait_for_timeout(150)  # a finger that rests does not fling the page on
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    return page.evaluate("scrollY") - before


@pytest.mark.needs("lines")
def test_a_swipe_on_a_map_or_a_chart_scrolls_the_page(report, width):
    page = report("line", width)
    assert swipe(page, ".map", 0, -100) > 50
    view = of_chart(page, "time_distance", "_fullLayout.xaxis.range")
    assert swipe(page, "#time_distance", 0, -100) > 50
    assert of_chart(page, "time_distance", "_fullLayout.xaxis.range") == view
    assert swipe(page, "#time_distance", -100, 0) == 0
    assert of_chart(page, "time_distance", "_fullLayout.xaxis.range")[0] > view[0]


@pytest.mark.needs("displib", "signalled")
def test_a_signalled_replay_draws_trains_at_their_length_on_lit_routes(report, width):
    page = report("signalled", width)
    recording = marl_rail.watch("first_come", env="station_signalled")._player.first.recording
    tick = recording.lit[0].until - 1
    scene = recording.scene(tick)
    seek(page, tick)
    coloured = [stroke for stroke in strokes_of(page) if stroke["colour"] in recording.markers.colours]
    bands = [stroke["alpha"] for stroke in coloured if stroke["pixels"] >= 3]
    assert bands.count(pytest.approx(LIT_OPACITY)) == len(scene.lit) > 0
    assert bands.count(1) == len(scene.bodies) > 0
    assert "route set" in page.inner_text("#replay .legend")
    wait = next(wait for wait in recording.waits if wait.cause == BLOCKED and wait.freed < wait.until)
    page.select_option("#train", str(wait.train))
    seek(page, wait.freed)
    holder, section = recording.railway.trains[wait.other], recording.railway.layout.resources[wait.wanted]
    assert f"braking to a stand, since train {holder.name} held {section.name}." in page.inner_text(".detail")


@pytest.mark.needs("displib", "signalled")
def test_the_stairway_shows_the_sections_of_the_chosen_way(report, width):
    page = report("signalled", width)
    page.select_option("#train", "0")
    shown = []
    for index in (1, 0):
        page.select_option("#stairway-rows", index=index)
        rows = page.evaluate(
            """(index) => {
                const { rowChoices, whole } = charts.find(({ box }) => box.id === "stairway");
                return rowChoices[index].map((row) => whole.layout.yaxis.ticktext[row]);
            }""",
            index,
        )
        expect(page.locator("#stairway .ytick")).to_have_text(rows)
        assert set(of_chart(page, "stairway", "data[0].y")) == set(range(len(rows)))
        shown.append(rows)
    assert shown[0] != shown[1]


@pytest.mark.parametrize("name", ["line", "station", "level", "circuits", "signalled"])
def test_the_map_is_drawn_with_numbers_only_and_its_track_has_its_width(report, name, width):
    """A canvas ignores NaN without a word, which is what a field gives that Python and the script name differently."""
    page = report(name, width)
    page.select_option("#train", "0")
    track = [stroke for stroke in strokes_of(page) if stroke["colour"] == RAIL]
    assert min(stroke["pixels"] for stroke in track) >= 1
    assert page.evaluate("notNumbers") == []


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
