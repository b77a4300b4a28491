"""The check of Flatland's actions. No action is forbidden there, so a conflict shows as a forced halt and a loss."""

import json
import random
import sys
from pathlib import Path

import pytest

from marl_rail.kinds.flatland.railway.level import Weights

STRAIGHT = 0x0401


def level(**changes):
    """Train 1 follows train 0 eastwards along one track, one step behind it."""
    train = {"start": [0, 1], "heading": 1, "target": [0, 5], "steps_per_cell": 1}
    trains = [train | {"earliest_departure": 1 + k, "latest_arrival": 6 + k} for k in range(2)]
    content = {"format": "flatland-level", "version": 1, "grid": [[0x0004, *[STRAIGHT] * 5, 0x0100]], "max_steps": 10}
    content |= {"breakdown_rate": 0.01, "breakdown_steps": [1, 3]}
    Path("level.json").write_text(json.dumps(content | {"trains": trains, "breakdowns": []} | changes))
    return "level.json"


def actions(*rows):
    Path("actions.csv").write_text("".join(f"{row}\n" for row in rows))
    return "actions.csv"


@pytest.mark.usefixtures("in_flatland")
def test_one_action_that_causes_a_conflict_is_caught_against_the_stated_score(check):
    good = ["2,2"] * 7
    printed = check(level(), actions(*good), "expect=1.000")
    assert printed.startswith("valid: score 1.000000, 2 of 2 trains arrive, 0 forced halts, 7 steps")
    # Train 0 halts for a step, and train 1 runs up against it. Both are a step late, of 2 times 10.
    printed = check(level(), actions(*good[:3], "4,2", *good[4:], "2,2"), "expect=1.000", status=1)
    assert "the score is not 1.000; the plan has score 0.900000, 2 of 2 trains arrive, 1 forced halts" in printed


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["2,2", "2,5"], "actions.csv, row 2: '5' is no action"),
        (["first,second", "2,2"], "actions.csv, row 1: 'first' is no action"),
        ([], "actions.csv: there are no actions"),
        (["2.0;2E+00;", "2"], "actions.csv, row 2: 1 actions, but the level has 2 trains"),
        (["2,2"] * 11, "actions.csv, row 11: the level has only 10 steps"),
    ],
)
def test_a_bad_table_of_actions_has_status_2(check, rows, message):
    assert message in check(level(), actions(*rows), status=2)


def test_a_python_without_flatland_is_named(check):
    files = level(), actions("2,2")
    assert "absent is no program; install flatland-rl" in check(*files, "flatland_python=absent", status=2)
    printed = check(*files, f"flatland_python={sys.executable}", status=2)
    assert "No module named 'flatland" in printed
    assert "flatland_python=PATH" in printed


OUTCOMES = """
import json, runpy, sys
from pathlib import Path
from marl_rail.kinds.flatland.driver.replay import RailEnvReplay
judge = runpy.run_path(sys.argv[1])["judge"]
for level, actions in zip(sys.argv[2::2], sys.argv[3::2]):
    replay = RailEnvReplay(json.loads(Path(level).read_text()))
    replay.play([list(map(int, line.split(","))) for line in Path(actions).read_text().split()])
    print(json.dumps(replay.outcome()))
    judge([Path(level), Path(actions)], None)
"""


def with_a_stop():
    """Three trains, in version 2 with gradual starts, have a stop in the middle of the track."""
    stop = {"platforms": [[0, 3, 1]], "latest_arrival": 8, "earliest_departure": 10}
    train = {"start": [0, 1], "heading": 1, "targets": [[0, 5, 1]], "stops": [stop], "latest_arrival": 15}
    return {
        "version": 2,
        "trains": [train | {"speed": [5 - k, 5], "earliest_departure": k} for k in range(3)],
        "acceleration": [1, 2],
        "braking": [-1, 1],
        "level_free": [],
        "weights": Weights(2, 1, 9, 4, 0.5, 0.25, 3)._asdict(),
        "delay_rate": 0.3,
        "delay_steps": [1, 1],
        "delays": [[step, step % 3, 2] for step in range(4, 30)],
    }


def test_it_agrees_with_another_judge_on_both_versions(shared, in_flatland):
    chance = random.Random(0)
    words = []
    for number in range(16):
        version = with_a_stop() if number % 2 else {}
        path = Path(level(max_steps=30, breakdowns=[[3 + number, 0, 4], [21, 1, 2]], **version))
        trains = len(json.loads(path.read_text())["trains"])
        rows = [",".join(chance.choices("01234", (1, 1, 6, 1, 3), k=trains)) for _ in range(10 + number)]
        words += [path.rename(f"{number}.json"), Path(actions(*rows)).rename(f"{number}.csv")]
    printed = in_flatland("-c", OUTCOMES, shared / "tools" / "flatland_levels.py", *words)
    outcomes = [json.loads(line) for line in printed.splitlines()]
    assert len({outcome["score"] for outcome in outcomes}) > 10
    for ours, theirs in zip(outcomes[::2], outcomes[1::2], strict=True):
        for key in theirs.keys() & {"score", "arrived", "served", "steps"}:
            assert ours[key] == pytest.approx(theirs[key], abs=1e-9)
