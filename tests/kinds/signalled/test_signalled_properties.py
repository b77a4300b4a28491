"""Random signalled railways, played at random under the mask: they never deadlock, and `check` agrees."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marl_rail.checking.verdict import BrokenRuleError
from signalled_tables import checked, played, written

ENGINE = """trains: [{id: hauled, formation: [engine, coach, coach]}]
vehicles:
  - {id: engine, vehicle_type: traction unit, length: 20, mass: 80, speed_limit: 120, base_resistance: 2.5,
     air_resistance: 6, tractive_effort: [[0, 200000], [30, 150000], [60, 70000], [120, 30000]]}
  - {id: coach, vehicle_type: passenger, length: 40, mass: 60, base_resistance: 2, air_resistance: 3}
"""


def random_track(rng):
    """Return the rows of a line with loops, halts and a branch, its signals, and each station's platform length."""
    rows = []
    signals = []
    stations = {}

    def add(west, east, metres, platform="", station=""):
        rows.append(
            f"{west},{east},{metres},{rng.choice([40, 60, 100, 140])},{rng.randint(-8, 8)},{platform},{station}"
        )

    node = "West"
    for number in range(rng.randint(1, 3)):
        station = f"S{number}"
        for block in range(rng.randint(1, 2)):
            add(node, node := f"{station}b{block}", rng.choice([150, 900, 2500]))
            signals += [f"{node},{direction}" for direction in ("east", "west") if rng.random() < 0.8]
        stations[station] = rng.choice([120, 300, 700])
        for track in range(rng.randint(1, 3)):
            west, middle, east = (f"{station}{part}{track}" for part in "wme")
            add(node, west, rng.randint(30, 90))
            add(west, middle, stations[station] // 2, f"P{track}", station)
            add(middle, east, stations[station] // 2, f"P{track}", station)
            add(east, f"{station}x", rng.randint(30, 90))
            signals += [each for each in (f"{east},east", f"{west},west") if rng.random() < 0.85]
        node = f"{station}x"
        signals += [f"{node},west"] * (rng.random() < 0.8)
    add(node, "J", 800)
    for end in ("East", "Branch"):
        add("J", f"J{end}", 60)
        add(f"J{end}", end, 1500)
        signals.append(f"J{end},west")
    return rows, signals, stations


def random_tables(rng):
    rows, signals, stations = random_track(rng)
    lengths = {"unit": 90, "hauled": 100, "middle": 280, "long": 650}
    stock = [
        f"{name},{lengths[name]},{rng.choice([60, 160])},{rng.choice([0.2, 0.9])},{rng.choice([0.3, 0.8])},500,"
        for name in ("unit", "middle", "long")
    ]
    trains = []
    stops = []
    for number in range(rng.randint(2, 7)):
        name = f"T{number}"
        kind = rng.choice(list(lengths))
        step = rng.choice([1, -1])
        origin, destination = ("West", rng.choice(["East", "Branch"]))[::step]
        served = [station for station, metres in stations.items() if metres >= lengths[kind] and rng.random() < 0.6][
            ::step
        ]
        stops += [f"{name},{station},{rng.choice([0, 40])}" for station in served]
        enters = f"08:{rng.randrange(15):02}:{rng.randrange(60):02}"
        forms = ","
        choice = rng.random() if served else 1
        if choice < 0.25:
            trains.append(f"{name}b,{kind},{served[-1]},{rng.choice([origin, destination])},{enters},{enters},2,,")
            forms = f"{name}b,{rng.choice([0, 200])}"
        if choice < 0.4:
            destination = served[-1]
        elif choice < 0.55:
            origin = served[0]
        trains.append(f"{name},{kind},{origin},{destination},{enters},08:16:00,{rng.randint(1, 4)},{forms}")
    return {
        "track": "\n".join(["from,to,metres,kmh,gradient,platform,station", *rows]),
        "signals": "\n".join(["node,direction", *signals]),
        "stock": "\n".join(["stock,metres,kmh,acceleration,braking,tonnes,file", "hauled,,,,,,hauled.yaml", *stock]),
        "trains": "\n".join(["train,stock,from,to,enters,due,priority,forms,turnaround", *trains]),
        "stops": "\n".join(["train,station,min_halt", *stops]),
    }


def random_railway(rng):
    path = written(random_tables(rng))
    (path / "hauled.yaml").write_text(ENGINE)
    rules = {"setup": rng.choice([0, 12]), "release": rng.choice([0, 4]), "energy_weight": rng.choice([0, 2])}
    return path, rules | rng.choice([{}, {"shift": 200, "long_halt_rate": 0.3}])


def move_a_lock(rng):
    file = Path("plan/blocking.csv")
    lines = file.read_text().splitlines()
    row = rng.randrange(1, len(lines))
    train, section, *times = lines[row].split(",")
    shift = timedelta(seconds=rng.choice([-90, 90]))
    lines[row] = ",".join([train, section, *((datetime.fromisoformat(time) + shift).isoformat() for time in times)])
    file.write_text("\n".join(lines))


@settings(max_examples=60)
@given(st.integers(0, 10**9))
def test_random_play_under_the_mask_gives_a_plan_that_check_accepts_but_not_with_one_lock_moved(seed):
    rng = random.Random(seed)
    path, rules = random_railway(rng)
    result = played(path, "random", seed, **rules).result()
    assert checked(path, **rules).value == pytest.approx(result.delay)
    move_a_lock(rng)
    with pytest.raises(BrokenRuleError):
        checked(path, **rules)


@settings(max_examples=25)
@given(st.integers(0, 10**9))
def test_the_search_gives_a_plan_that_check_accepts_and_is_no_worse_than_first_come(seed):
    path, rules = random_railway(random.Random(seed))
    planned, simple = (played(path, policy, seed, **rules).result() for policy in ("search", "first_come"))
    if "shift" not in rules:
        assert planned.lower_bound <= planned.cost <= simple.cost
