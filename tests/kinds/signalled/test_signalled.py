"""The rules of signalled railways, on examples that can be worked out by hand."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

import marl_rail
from marl_rail.checking.verdict import BrokenRuleError
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.jobs.template import TemplateConfig, template
from marl_rail.kinds.signalled.views.charts import signalled_charts
from marl_rail.kinds.signalled.views.replay import record_signalled
from marl_rail.render.curves import distances
from signalled_tables import LINE, LOOP, checked, plan_rows, played, started, written

TRAINS = "train,stock,from,to,enters"


def test_the_blocking_times_of_one_train():
    result = played(written(LINE)).result()
    assert plan_rows("blocking") == [
        ("A", "West-Alder", -30, 115),
        ("A", "Alder-Beech", 70, 165),
        ("A", "Beech-East", 120, 265),
    ]
    assert plan_rows("schedule") == [("A", "West", 0, 0, ""), ("A", "East", 250, 250, "")]
    assert (result.delay, result.unplanned_stops, result.energy) == (0, 0, 0)


@pytest.mark.parametrize("policy", ["first_come", "search"])
@pytest.mark.parametrize(("enters", "delay"), [("08:02:25", 0), ("08:02:24", 1)])
def test_a_second_train_follows_unhindered_after_145_seconds(policy, enters, delay):
    result = played(written(LINE, trains=f"{LINE['trains']}\nB,unit,West,East,{enters}"), policy).result()
    assert plan_rows("schedule")[-1] == ("B", "East", 395, 395, "")
    assert (result.delay, result.unplanned_stops) == (delay / 2, 0)


@pytest.mark.parametrize(("wait", "stands"), [(1, 0), (40, 0), (100, 60)])
def test_a_stop_at_a_signal_costs_40_seconds_the_stand_and_the_energy_to_start_again(wait, stands):
    path = written(LINE)
    simulation = started(path, wait=wait)
    simulation.act(1)
    assert simulation.railway.timestamp(simulation.now) == "2024-01-01T08:01:10"
    simulation.act(0)
    while not simulation.done:
        simulation.act(1)
    result = simulation.result()
    assert (result.delay, result.unplanned_stops, round(result.energy, 1)) == (40 + stands, 1, 11.1)
    checked(path, simulation)
    assert plan_rows("blocking")[0] == ("A", "West-Alder", -30, 120 + stands + 29 + 5)  # 200 m from a stand take 28.3 s


def test_setup_and_release_move_the_locks_and_not_the_train():
    played(written(LINE), setup=0, release=30)
    assert plan_rows("blocking")[1] == ("A", "Alder-Beech", 80, 190)
    assert plan_rows("schedule")[-1][2] == 250


def test_a_train_keeps_to_the_lowest_limit_under_its_whole_length():
    played(written(LINE, track=LINE["track"].replace("1000,72", "1000,36")))
    # It runs 1,700 m at 20 m/s, brakes for 20 s, runs 1,200 m at 10 m/s, accelerates for 20 s, and runs 1,500 m.
    assert plan_rows("schedule")[-1][2] == 85 + 20 + 120 + 20 + 75


def test_a_gradient_takes_energy():
    track = "from,to,metres,kmh,gradient\nWest,Alder,2000,72,10\nAlder,Beech,1000,72,-10\nBeech,East,2000,72,"
    assert played(written(LINE, track=track)).result().energy == pytest.approx(200e3 * 9.80665 * 20 / 3.6e6, rel=1e-3)


def test_a_stop_keeps_its_least_halt_and_its_departure_and_needs_no_signal():
    track = LINE["track"].replace("kmh", "kmh,platform").replace("Beech,1000,72", "Halt,500,72,Halt\nHalt,Beech,500,72")
    played(written(LINE, track=track, stops="train,station,min_halt\nA,Halt,30"))
    assert plan_rows("schedule")[1:] == [
        ("A", "Halt", 145, 175, "Halt"),
        ("A", "East", 321, 321, ""),
    ]  # rounded up twice
    result = played(written(LINE, track=track, stops="train,station,departure,min_halt\nA,Halt,08:02:45,30")).result()
    assert result.delay == 10 / 2
    played(written(LINE, track=track, stops="train,station,departure\nA,Halt,08:05:00"))
    assert plan_rows("schedule")[1] == ("A", "Halt", 145, 300, "Halt")


@pytest.mark.parametrize(("stocks", "can_meet"), [("unit unit", True), ("unit long", True), ("long long", False)])
def test_the_mask_knows_that_two_long_trains_cannot_pass_in_a_short_loop(stocks, can_meet):
    one, other = stocks.split()
    path = written(LOOP, trains=f"{TRAINS}\nA,{one},West,East,08:00:00\nB,{other},East,West,08:00:00")
    played(path)
    entries = [row[2] for row in plan_rows("schedule") if row[:2] in (("A", "West"), ("B", "East"))]
    assert (entries == [0, 0]) == can_meet
    if not can_meet:
        unmasked = marl_rail.Simulation(marl_rail.load_railway(path))
        marl_rail.load_policy("greedy").play(unmasked)
        assert unmasked.result().deadlocked == ("A", "B")


@pytest.mark.parametrize("policy", ["first_come", "search"])
@pytest.mark.parametrize("onward", ["West", "East"])
def test_a_train_forms_another_at_its_platform_in_either_direction(policy, onward):
    trains = f"{TRAINS},forms,turnaround\nA,unit,West,Mill 2,08:00:00,B,600\nB,unit,Mill,{onward},08:05:00,,"
    simulation = played(written(LOOP, trains=trains), policy)
    _, (_, _, arrival, _, platform), (_, _, _, departure, same), _ = plan_rows("schedule")
    assert (departure - arrival, platform, same) == (600, "2", "2")
    assert [train.name for train in simulation.railway.trains] == ["A/B"]
    assert [row[2:] for row in plan_rows("blocking") if row[1] == "w2-e2"][1][0] == arrival


@pytest.mark.parametrize("policy", ["first_come", "search", "random"])
def test_two_trains_wait_for_each_others_passengers(policy):
    trains = f"{TRAINS}\nA,unit,West,East,08:00:00\nB,unit,East,West,08:10:00"
    connections = "from_train,to_train,station,seconds\nB,A,Mill,120\nA,B,Mill,120"
    played(written(LOOP, trains=trains, stops="train,station\nA,Mill\nB,Mill", connections=connections), policy)
    calls = {row[0]: row[2:4] for row in plan_rows("schedule") if row[1] == "Mill"}
    assert calls["A"][1] >= calls["B"][0] + 120
    assert policy == "random" or calls["A"][1] == calls["B"][0] + 120


def test_the_energy_weight_makes_the_search_stop_the_lighter_train():
    trains = f"{TRAINS},priority\nA,unit,West,East,08:00:00,1\nB,long,East,West,08:00:00,10"
    path = written(
        LOOP, trains=trains, track=LOOP["track"].replace(",300,", ",700,").replace("e,East,3000", "e,East,1000")
    )
    punctual, frugal = (played(path, "search", energy_weight=weight).result() for weight in (0, 100))
    assert frugal.energy < 0.9 * punctual.energy
    assert frugal.delay > punctual.delay
    assert frugal.cost == pytest.approx(frugal.delay + 100 * frugal.energy / 2, abs=0.1)


def test_a_table_of_routes_stands_in_place_of_the_physics():
    routes = """route,from,to,seconds,station,section,released
        in,West,P1,60,Mill,throat,40\nin,West,P1,60,Mill,platform,\nout,P1,East,50,,platform,15\nout,P1,East,50,,line,55"""
    trains = f"{TRAINS}\nA,unit,West,East,08:00:00\nB,unit,West,East,08:00:10"
    path = written({"routes": routes, "trains": trains, "stops": "train,station,min_halt\nA,Mill,30"})
    played(path, "first_come")
    own = [row[1:] for row in plan_rows("blocking") if row[0] == "A"]
    assert own == [("throat", 0, 40), ("platform", 0, 105), ("line", 90, 145)]
    assert plan_rows("schedule")[-1] == ("B", "East", 215, 215, "")
    Path("plan/blocking.csv").write_text(Path("plan/blocking.csv").read_text().replace("08:00:40", "08:00:39"))
    with pytest.raises(BrokenRuleError, match="train A fit no chain of its routes"):
        checked(path)
    with pytest.raises(marl_rail.InputError, match=r"a table of routes.* no rules\.setup"):
        started(path, setup=3)


@pytest.mark.parametrize(
    ("table", "old", "new", "cause"),
    [
        ("blocking", "08:01:55", "08:01:54", "West-Alder is released 1 s too early for the tail of train A"),
        ("blocking", "08:01:10", "08:01:15", "train A needs 40 s more"),
        ("blocking", "07:59:30", "07:59:31", "the route into West-Alder is set 1 s after train A goes"),
        ("blocking", "A,Alder-Beech", "A,West-Alder", "West-Alder is locked for train A 45 s before"),
        ("schedule", "08:04:10", "08:04:09", "train A needs 1 s more"),
        ("schedule", "08:00:00", "07:59:59", "sets off 1 s early"),
    ],
)
def test_check_names_the_rule_that_a_plan_breaks(table, old, new, cause):
    path = written(LINE)
    played(path)
    file = Path("plan", f"{table}.csv")
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(BrokenRuleError, match=cause):
        checked(path)


def test_check_imports_nothing_that_moves_trains():
    program = "import sys, marl_rail.kinds.signalled.checking; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "marl_rail.kinds.signalled.checking.driving" in modules
    assert [
        name
        for name in modules
        if name.startswith("marl_rail") and {"sim", "compiling", "physics"} & set(name.split("."))
    ] == []


def test_the_nine_running_times_of_trainruns(shared):
    folder = shared / "data" / "running_times"
    rows = list(csv.DictReader((folder / "reference.csv").read_text().splitlines()))
    ours = [
        marl_rail.running_time(folder / "trains" / f"{row['train']}.yaml", folder / "paths" / f"{row['path']}.yaml")
        for row in rows
    ]
    assert ours == pytest.approx([float(row["seconds"]) for row in rows], rel=0.01)
    assert len(ours) == 9


def test_no_policy_foresees_a_late_entry_or_a_long_halt():
    railway = marl_rail.load_railway("station_signalled", rules={"long_halt_rate": 1.0})
    first, second = (marl_rail.Simulation(railway, 0, safety=True) for _ in range(2))
    trains = second.state.trains
    trains["shift"][trains["moves"] == 0] += 77
    second.state.clock["seed"] += 1
    for obs in ("timeline", "graph", "local"):
        np.testing.assert_equal(first.observe(obs), second.observe(obs))
    for simulation in (first, second):
        marl_rail.load_policy("first_come").play(simulation)
        assert simulation.state.clock["long_halts"] == 7
    assert first.result().delay != second.result().delay


@pytest.mark.parametrize("obs", ["local", "vector", "image", "graph", "flatland", "timeline"])
def test_pettingzoo_accepts_every_general_observation(obs):
    actions = "precedence" if obs == "timeline" else "moves"
    parallel_api_test(marl_rail.parallel_env("signalled", obs, size=3, trains=4, safety=True, actions=actions), 60)


def test_generated_railways_take_ranges_and_keep_their_splits_apart():
    railway = marl_rail.load_railway("signalled", size=[3, 4], trains=[2, 5])
    met = {
        split: [marl_rail.Simulation(railway, seed, split=split).railway for seed in range(16)]
        for split in ("train", "test")
    }
    assert {len(each.trains) for each in met["train"] + met["test"]} <= {2, 3, 4, 5}
    assert len({len(each.trains) for each in met["train"]}) > 2
    shapes = {split: {each.layout.resources for each in railways} for split, railways in met.items()}
    assert min(map(len, shapes.values())) > 6
    assert not {each.layout for each in met["train"]} & {each.layout for each in met["test"]}


def test_search_has_a_fifth_less_delay_than_first_come_on_generated_railways():
    summaries = marl_rail.evaluate_policies(
        ["search", "first_come"],
        env="signalled",
        episodes=3,
        search={"iterations": 3000},
        figures=[],
        out="out",
    )
    assert summaries["search"]["success_rate"] == 1
    assert summaries["search"]["mean_delay"] < 0.8 * summaries["first_come"]["mean_delay"]
    assert summaries["first_come"]["unplanned_stops"] > 0
    assert summaries["first_come"]["energy"] > 0


def test_the_template_is_scheduled_and_checked():
    book = template(TemplateConfig("signalled", "station.xlsx"))
    config = ScheduleConfig(str(book), out="plan")
    config.search.iterations = 200
    result = schedule(config)
    stored = json.loads(Path("plan/results.json").read_text())
    assert (stored["delay"], stored["energy"], stored["unplanned_stops"]) == (
        result.delay,
        result.energy,
        result.unplanned_stops,
    )
    assert checked(book).value == pytest.approx(result.delay)
    assert "Blocking-time stairway" in Path("plan/report.html").read_text()


def test_the_views_show_a_train_at_its_length_on_its_lit_route_and_its_speed():
    simulation = played(written(LINE))
    recording = record_signalled(simulation)
    zero = int(simulation.rulebook.services["start"][0]) + 30
    scene = recording.scene(zero + 75)
    ((_, (body,)),) = scene.bodies
    assert distances(body)[-1] == pytest.approx(distances(recording.runs[0])[-1] * 200 / 2000, rel=1e-3)
    assert [len(recording.scene(zero + second).lit) for second in (-31, -30, 69, 70, 115, 120, 265)] == [
        0,
        1,
        1,
        2,
        1,
        2,
        0,
    ]
    stairway, speeds = signalled_charts(simulation)
    assert list(stairway.with_first_rows().y.ticks.values()) == ["West-Alder", "Alder-Beech", "Beech-East"]
    assert np.nanmin(speeds.series[0].y) == pytest.approx(72)
