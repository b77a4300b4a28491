"""Any combination of disruptions means what it says."""

import csv
import random
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import pytest

from marl_rail import load_policy, load_railway
from marl_rail.jobs.policies import named_policy
from marl_rail.kinds.lines.formats.disruptions import read_disruptions
from marl_rail.kinds.lines.formats.situation import read_state
from marl_rail.kinds.lines.scheduling.idle_disruptions import idle_disruptions
from marl_rail.kinds.lines.scheduling.listings import write_schedule
from marl_rail.kinds.lines.scheduling.rescheduling import dispatch
from marl_rail.kinds.lines.scheduling.situation import Past, Situation
from marl_rail.planners.search.planner import SearchOptions
from schedule_checker import check

MIDNIGHT, FOR_EVER = datetime(2024, 5, 1), 10**6


def stamp(minute):
    return "" if minute is None else f"{MIDNIGHT + timedelta(minutes=minute):%Y-%m-%d %H:%M}"


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *(",".join("" if c is None else str(c) for c in row) for row in rows)]))


def random_line(rng):
    stations = list("PQRSTU"[: rng.randint(3, 6)])
    tracks = {each: rng.choice([1, 2, 2, 3]) for each in stations}
    tracks |= {frozenset(pair): rng.choice([1, 1, 2]) for pair in pairwise(stations)}
    timetable = {}
    for number in range(rng.randint(2, 7)):
        first = rng.randrange(len(stations) - 1)
        way, time, calls = stations[first : rng.randint(first + 2, len(stations))], rng.randint(480, 560), []
        for station in way[:: rng.choice([1, -1])]:
            calls.append((station, time, time := time + rng.randint(0, 3)))
            time += rng.randint(2, 14)
        timetable[f"t{number}"] = calls
    write("stations.csv", "station,tracks", [(each, tracks[each]) for each in stations])
    write("sections.csv", "from,to,tracks", [(*pair, tracks[frozenset(pair)]) for pair in pairwise(stations)])
    rows = [(train, at, stamp(a), stamp(d)) for train, calls in timetable.items() for at, a, d in calls]
    write("timetable.csv", "train,station,arrival,departure", rows)
    return tracks, timetable


def scheduled(policy, situation):
    simulation = dispatch(policy, situation, 0, True)
    assert simulation.outcome == "solved"
    write_schedule(Path("out/schedule.csv"), situation.timetable, simulation.state.journal)
    list(idle_disruptions(situation, simulation.state.journal))
    schedule, rows = {}, list(csv.DictReader(Path("out/schedule.csv").read_text().splitlines()))
    for row in rows:
        times = (
            (datetime.fromisoformat(row[key]) - MIDNIGHT) // timedelta(minutes=1) for key in ("arrival", "departure")
        )
        schedule.setdefault(row["train"], []).append((row["station"], *times))
    return schedule


def random_past(rng, railway):
    """The start of a safe schedule, so that there is a way to finish."""
    if rng.random() < 0.3:
        return -FOR_EVER, {}, Past()
    now, schedule = rng.randint(470, 580), scheduled(load_policy("safe"), Situation(railway))
    calls = [(train, *call) for train, own in schedule.items() for call in own if call[1] <= now]
    rows = [(train, at, stamp(arrival), stamp(left if left <= now else None)) for train, at, arrival, left in calls]
    write("state.txt", "train,station,arrival,departure", [*rows, ("now", None, stamp(now), None)])
    past = {train: [time for call in own for time in call[1:] if time <= now] for train, own in schedule.items()}
    return now, past, read_state(Path("state.txt"), railway)


def random_disruptions(rng, tracks, timetable, now, past):
    late, slow, closed, rows = [], [], [], []
    places = rng.sample(list(tracks), 3)  # few, so that they overlap
    for _ in range(rng.randint(1, 8)):
        train, place, start, kind = rng.choice(list(timetable)), rng.choice(places), rng.randint(470, 600), rng.random()
        end, ends = start + rng.randint(1, 70), (*sorted(place), None)[:2]
        to_leave = timetable[train][len(past.get(train, [])) // 2 :]
        if kind < 0.2 and to_leave:
            late.append((train, rng.choice(to_leave)[0], rng.randint(0, 60)))
            rows.append(("late", train, late[-1][1], None, late[-1][2]))
        elif kind < 0.5:
            section = place if isinstance(place, frozenset) else None
            train = train if section is None and rng.random() < 0.5 else None
            start, end = rng.choice([start, None]), rng.choice([end, None])
            percent, minutes = rng.choice([(rng.randint(1, 200), 0), (0, rng.randint(1, 9)), (50, 2)])
            slow.append((train, section, start or now, end or FOR_EVER, percent, minutes))
            rows.append(
                ("slow", train, *(ends if section else (None, None)), minutes, percent, None, stamp(start), stamp(end))
            )
        else:
            count = rng.choice([None, rng.randint(1, tracks[place])])
            closed.append((place, start, end, count or tracks[place]))
            rows.append(("closed", None, *ends, None, None, count, stamp(start), stamp(end)))
    write("trouble.txt", "kind,train,station,to_station,minutes,percent,tracks,start,end", rows)
    return late, slow, closed


@pytest.mark.parametrize(("name", "seeds"), [("search", 150), ("safe", 150), ("line", 30), ("forced_wait", 30)])
def test_the_checker_accepts_every_schedule(name, seeds):
    policy = load_policy(name) if name == "line" else named_policy(name, None, search=SearchOptions(300, chains=1))
    for seed in range(seeds):
        rng = random.Random(f"{name}{seed}")
        (tracks, timetable), headway = random_line(rng), rng.choice([1, 1, 3])
        railway = load_railway(".", rules={"shift": 0, "headway": headway})
        now, past, state = random_past(rng, railway)
        orders = random_disruptions(rng, tracks, timetable, now, past)
        print(seed)
        schedule = scheduled(policy, Situation(railway, state, read_disruptions(Path("trouble.txt"), railway, state)))
        check(tracks, timetable, schedule, now, past, *orders, headway)


def test_search_brings_every_train_through_disruptions_and_breakdowns():
    policy = named_policy("search", None, search=SearchOptions(300, chains=1))
    for seed in range(60):
        rng = random.Random(seed)
        tracks, timetable = random_line(rng)
        railway = load_railway(".", rules={"shift": 0, "headway": rng.choice([1, 3]), "breakdown_rate": 0.2})
        now, past, state = random_past(rng, railway)
        random_disruptions(rng, tracks, timetable, now, past)
        situation = Situation(railway, state, read_disruptions(Path("trouble.txt"), railway, state))
        assert dispatch(policy, situation, seed, False).outcome == "solved", seed


@pytest.mark.parametrize(
    ("late", "slow", "closed", "cause"),
    [
        ([("t", "P", 1)], [], [], "too soon"),
        ([], [(None, None, 5, 7, 100, 0)], [], "too fast"),
        ([], [], [(frozenset("PQ"), 9, 20, 1)], "is closed"),
    ],
)
def test_the_checker_can_fail(late, slow, closed, cause):
    plan, tracks = {"t": [("P", 0, 0), ("Q", 10, 10)]}, {"P": 1, "Q": 1, frozenset("PQ"): 1}
    check(tracks, plan, plan, -1, {}, [], [], [], 1)
    with pytest.raises(AssertionError, match=cause):
        check(tracks, plan, plan, -1, {}, late, slow, closed, 1)
