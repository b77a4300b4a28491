"""The check of a schedule.csv, on a line where two trains meet, and on what `schedule` writes."""

import csv
import random
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.checking.options import CheckOptions
from marl_rail.checking.plans import check_plan
from marl_rail.checking.verdict import BrokenRuleError
from marl_rail.kinds.lines.scheduling.listings import write_schedule

TABLES = {
    "stations": "station,tracks\nA,2\nB,2\n",
    "sections": "from,to,tracks\nA,B,1\n",
    "timetable": """train,station,arrival,departure,min_halt,min_run,priority
up,A,2024-05-01 08:00,2024-05-01 08:02,1,10,1
up,B,2024-05-01 08:12,2024-05-01 08:13,1,0,1
down,B,2024-05-01 08:05,2024-05-01 08:07,0,10,2
down,A,2024-05-01 08:17,2024-05-01 08:18,1,0,2
""",
}
# `down` waits 6 minutes for `up`. That counts at two of the four departures, and half for its priority.
SCHEDULE = """train,station,arrival,departure,station_track,section_track
up,A,08:00,08:02,1,1
up,B,08:12,08:13,1,
down,B,08:05,08:13,2,1
down,A,08:23,08:24,1,
"""


@pytest.fixture(autouse=True)
def _line(_private_folders):
    Path("line").mkdir()
    for name, text in TABLES.items():
        Path("line", f"{name}.csv").write_text(text)


def plan(old="", new=""):
    assert old in SCHEDULE
    Path("plan.csv").write_text(SCHEDULE.replace(old, new))
    return "line", "plan.csv"


def test_a_valid_schedule_has_its_delay_in_any_order_of_rows(check):
    assert check(*plan()).startswith("valid: delay 1.5000 minutes")
    header, *rows = SCHEDULE.replace("08:", "2024-05-01T08:").splitlines()
    Path("plan.csv").write_text("\n".join([header, *reversed(rows)]).replace(",", ";"))
    check("line", "plan.csv", "expect=1.50")
    assert "the delay is not 1.6" in check("line", "plan.csv", "expect=1.6", status=1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("08:05,08:13", "08:05,08:12", "row 4: train down enters track 1 of A-B at 2024-05-01 08:12; train up (row 2)"),
        ("08:13,2,1", "08:13,1,1", "row 3: train up enters track 1 of B at 2024-05-01 08:12; train down (row 4)"),
        ("08:00,08:02", "07:59,08:02", "row 2: train up enters A at 2024-05-01 07:59, before its timetabled arrival"),
        ("08:00,08:02", "08:00,08:01", "row 2: train up leaves A at 2024-05-01 08:01, before its timetabled departure"),
        ("08:23,08:24", "08:23,08:23", "row 5: train down spends 0 min in A, and its minimum halt is 1"),
        ("08:23,08:24", "08:22,08:24", "row 4: train down spends 9 min in A-B, and its minimum running time is 10"),
        ("08:02,1,1", "08:02,1,2", "row 2: train up takes track 2 of A-B, whose tracks are 1 to 1"),
        ("up,A", "Up,A", "row 2: the timetable has no such call of train Up at A"),
        ("down,A,08:23,08:24,1,\n", "", "train down lacks its call at A"),
        ("08:24,1,\n", "08:24,1,\nghost,A,09:00,09:01,1,\n", "row 6: the timetable has no such call of train ghost"),
    ],
)
def test_a_broken_rule_is_named_with_its_row(check, old, new, message):
    assert message in check(*plan(old, new), status=1)


def test_the_breach_that_happens_first_is_named(check):
    both = plan("08:12,08:13,1,\ndown,B,08:05", "08:13,08:13,1,\ndown,B,08:04")
    assert "row 4: train down enters B at 2024-05-01 08:04" in check(*both, status=1)


def test_the_rules_come_from_the_environment_unless_a_key_replaces_them(check):
    Path("wide.yaml").write_text("format: 1\nlayout: line\ntimetable: line/timetable.csv\nrules: {headway: 2}\n")
    assert "the headway is 2 min" in check("wide.yaml", plan()[1], status=1)
    check("wide.yaml", "plan.csv", "rules.headway=1")
    # `down` has no minimum halt at B, and goes first.
    Path("plan.csv").write_text(
        SCHEDULE.splitlines()[0]
        + "\nup,A,08:00,08:16,1,1\nup,B,08:26,08:27,1,\ndown,B,08:05,08:05,2,1\ndown,A,08:15,08:18,2,\n"
    )
    assert "before its timetabled departure" in check("line", "plan.csv", status=1)
    assert "delay 7.0000" in check("line", "plan.csv", "rules.early_departures=true")


@pytest.mark.parametrize(
    ("words", "old", "new", "message"),
    [
        ((), "08:23", "soon", "plan.csv, row 5: arrival 'soon' is not a time"),
        ((), "08:02,1,1", "08:02,1,", "plan.csv, row 2: section_track is empty"),
        ((), "station_track", "remark", "station_track"),
        (("rules.headway=x",), "", "", "rules.headway must be a whole number, not x"),
        (("headway=2",), "", "", "unknown key headway; the keys are"),
        (("disruptions=late.csv",), "", "", "without any disruption"),
        (("flatland_python=python",), "", "", "does not apply to a timetable"),
        (("third",), "", "", "give FILE and PLAN"),
    ],
)
def test_bad_input_has_status_2(check, words, old, new, message):
    assert message in check(*plan(old, new), *words, status=2)


def test_what_is_no_plan_or_has_none_is_bad_input(check):
    assert "absent.csv: No such file" in check("line", "absent.csv", status=2)
    assert "line is a folder" in check("line", "line", status=2)
    for env in ("station", "circuits", "flatland"):
        assert "no plan to check" in check(env, plan()[1], status=2)


def test_the_command_imports_nothing_of_the_simulator():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "marl_rail.check", *plan()], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout[:19]) == (0, "valid: delay 1.5000")
    imported = [line.rpartition("|")[2].strip() for line in done.stderr.splitlines()]
    assert "marl_rail.kinds.lines.checking.schedules" in imported
    kernel = "marl_rail.sim", "marl_rail.planners", "marl_rail.kinds.lines.slow_orders"
    assert [name for name in imported if name.startswith(kernel)] == []


def scheduled(env, **keys):
    simulation = Simulation(load_railway(env, priorities="table", rules={"shift": 0}, **keys), safety=True)
    load_policy("safe").play(simulation)
    write_schedule(Path("plan.csv"), simulation.railway, simulation.state.journal)
    return simulation.result().delay


def test_a_schedule_of_generated_trains_has_the_simulators_delay():
    delay = scheduled("line60", trains=20)
    assert check_plan("line60", "plan.csv", CheckOptions(trains=20)).value == pytest.approx(delay)
    assert delay > 0


def test_it_agrees_with_another_checker_when_a_time_or_a_track_changes(lines, check_schedule):
    folder = lines / "HYP-1"
    timetable = min(folder.glob("perturbed_timetables/*.csv"))
    scheduled(folder, timetable=timetable)
    rows = list(csv.reader(Path("plan.csv").read_text().splitlines()))
    chance = random.Random(0)
    verdicts = []
    for _ in range(24):
        changed = [list(row) for row in rows]
        row = chance.choice(changed[1:])
        column = chance.randrange(2, 5)
        if column == 4:
            row[column] = chance.randint(1, 4)
        else:
            row[column] = (datetime.fromisoformat(row[column]) + timedelta(minutes=chance.randint(-2, 2))).isoformat()
        Path("plan.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in changed))
        try:
            theirs = pytest.approx(check_schedule(folder, timetable, Path("plan.csv")))
        except check_schedule.BrokenRule:
            theirs = None
        try:
            ours = check_plan(folder, "plan.csv", CheckOptions(str(timetable))).value
        except BrokenRuleError:
            ours = None
        assert ours == theirs
        verdicts.append(ours is None)
    assert 4 < sum(verdicts) < 20
