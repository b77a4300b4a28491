"""`schedule` with a state and disruptions."""

import csv
import random
import re
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from marl_rail import InputError
from marl_rail.errors import NoScheduleError
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.planners.search.planner import SearchOptions

DAY = "2024-05-01"
TIMETABLE = """train,station,arrival,departure,priority
up,A,@08:00,@08:00,1
up,B,@08:10,@08:12,1
up,C,@08:22,@08:22,1
down,C,@08:00,@08:00,2
down,B,@08:10,@08:12,2
down,A,@08:22,@08:22,2
next,A,@08:30,@08:30,1
next,B,@08:40,@08:40,1
"""
STATE, DISRUPTIONS = (
    "train,station,arrival,departure\n",
    "kind,train,station,to_station,minutes,percent,tracks,start,end\n",
)


def write(name, text):
    Path(name).write_text(text.replace("@", f"{DAY} "))
    return name


def rows(name):
    with Path("out", name).open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def _line(_private_folders):
    write("stations.csv", "station,tracks\nA,2\nB,2\nC,2\n")
    write("sections.csv", "from,to,tracks\nA,B,1\nB,C,1\n")
    write("timetable.csv", TIMETABLE)


def reschedule(state=None, disruptions=None, policy="search", env=".", **keys):
    """Return (train, station) -> (arrival, departure)."""
    tables = {
        "state": state and write("s.csv", STATE + state),
        "disruptions": disruptions and write("d.csv", DISRUPTIONS + disruptions),
    }
    schedule(ScheduleConfig(env=env, policy=policy, search=SearchOptions(500), out="out", **tables | keys))
    return {
        (row["train"], row["station"]): (row["arrival"][11:16], row["departure"][11:16]) for row in rows("schedule.csv")
    }


def test_a_sound_timetable_has_no_conflict_and_no_change():
    assert reschedule()["down", "A"] == ("08:22", "08:22")
    assert rows("conflicts.csv") == rows("changes.csv") == []


def test_conflicts_and_changes_are_listed():
    write("timetable.csv", TIMETABLE.replace("@08:30", "@08:15").replace("@08:40", "@08:25"))
    reschedule(policy="safe")
    assert rows("conflicts.csv") == [{"time": f"{DAY}T08:15:00", "resource": "A-B", "train": "next", "held_by": "down"}]
    assert [list(row.values()) for row in rows("changes.csv")] == [["next", "A", "8", "8", ""]]
    write("timetable.csv", TIMETABLE.replace("@08:30", "@08:13").replace("@08:40", "@08:23").replace(",2\n", ",9\n"))
    reschedule()
    assert [list(row.values()) for row in rows("changes.csv")] == [["down", "B", "12", "12", "next"]]


@pytest.mark.parametrize("policy", ["search", "safe", "mcts", "line"])
def test_the_past_stays_even_where_it_broke_a_minimum(policy):
    times = reschedule("up,A,@07:50,@07:58\nup,B,@08:05,\nnow,,@08:20,\n", policy=policy)
    assert (times["up", "A"], times["up", "B"][0]) == (("07:50", "07:58"), "08:05")
    assert min(times["up", "B"][1], times["down", "C"][0]) == "08:21"


def test_given_tracks_stay():
    write("s.csv", "train,station,arrival,departure,station_track\nup,A,@08:00,,2\n")
    schedule(ScheduleConfig(env=".", policy="safe", state="s.csv", out="out"))
    assert rows("schedule.csv")[0]["station_track"] == "2"


def test_late_trains():
    assert reschedule(disruptions="late,next,,,20")["next", "A"] == ("08:50", "08:50")
    assert reschedule(disruptions="late,up,B,,7")["up", "B"] == ("08:10", "08:19")
    assert reschedule("up,A,@08:00,@08:00\n", "late,up,,,30")["up", "B"][1] == "08:42"


def test_slower_running():
    assert reschedule(disruptions="slow,next,,,3")["next", "B"][0] == "08:43"
    times = reschedule(disruptions="slow,,B,A,,15")
    assert (times["up", "B"][0], times["down", "B"][0]) == ("08:12", "08:10")


@pytest.mark.parametrize("policy", ["search", "safe", "line"])
def test_no_train_uses_a_closed_section(policy):
    times = reschedule(disruptions="closed,,A,B,,,,@08:05,@08:25", policy=policy)
    assert times["up", "A"][1] == "08:25"
    assert times["down", "B"][1] > "08:25"


def test_closing_one_station_track_moves_the_meet():
    times = reschedule(disruptions="closed,,B,,,,1,@08:05,@09:00")
    assert (times["up", "B"], times["down", "C"][1]) == (("08:10", "08:12"), "08:23")


def test_a_closure_waits_for_the_train_that_is_on_the_track(capsys):
    times = reschedule("up,A,@08:00,@08:00\nnow,,@08:02,\n", "closed,,A,B,,,,@08:00,@08:45")
    assert (times["up", "B"][0], min(times["down", "B"][1], times["next", "A"][1])) == ("08:10", "08:45")
    assert f"only from {DAY}T08:11:00" in capsys.readouterr().out


def test_a_deadlocked_state_names_trains_and_places():
    write("stations.csv", "station,tracks\nA,2\nB,1\nC,2\n")
    with pytest.raises(InputError, match=r"s\.csv: .* already deadlocked: trains up in A-B, down in B wait"):
        reschedule("down,C,@08:00,@08:00\ndown,B,@08:10,\nup,A,@08:00,@08:11\n")
    with pytest.raises(NoScheduleError, match=r"trains up in .*, down in "):
        reschedule("down,C,@08:00,@08:00\nup,A,@08:00,@08:00\n")
    assert not Path("out/schedule.csv").exists()


@pytest.mark.parametrize(
    ("state", "disruptions", "message"),
    [
        ("ghost,A,@08:00,", None, "s.csv, row 2: train ghost is not in the timetable"),
        ("up,B,@08:10,", None, "row 2: train up needs a row for A first"),
        ("up,A,@08:00,\nup,B,@08:10,", None, "row 3: train up has no departure"),
        ("up,A,@08:00,@07:00", None, "row 2: time runs backwards"),
        ("up,A,@08:00,@08:30\nnow,,@08:10,", None, "row 2: this lies after the present time"),
        (
            "up,A,@08:00,@08:00\nnext,A,@08:01,@08:02",
            None,
            "s.csv, row 3: train next enters A-B, which has no track free",
        ),
        (None, "flood,,A", "d.csv, row 2: kind=flood is unknown"),
        (None, "late,up", "row 2: minutes is empty"),
        ("up,A,@08:00,@08:00", "late,up,A,,5", "no departure left from A"),
        (None, "closed,,A,C,,,,@08:00,@09:00", "no section joins A and C"),
        (None, "closed,,A,,,,3,@08:00,@09:00", "more tracks at once than the 2 of A"),
        (None, "closed,,A,,,,,@09:00,@08:00", "must end after it starts"),
        (None, "late,up,,,5,,,@08:00,@09:00", "`late` takes no end"),
        (None, "slow,,A,B,,0.5", "write 50% or 0.5%"),
    ],
)
def test_a_wrong_table_names_row_and_cause(state, disruptions, message):
    with pytest.raises(InputError, match=message):
        reschedule(state, disruptions)


@pytest.mark.parametrize("seed", range(5))
def test_any_moment_of_a_searched_schedule_can_be_rescheduled(seed):
    """Such states often have more trains bound for a station than the safety mask would allow."""
    schedule(ScheduleConfig(env="line120", search=SearchOptions(20_000), seed=seed, out="out"))
    now = (datetime(2024, 1, 1, 6) + timedelta(minutes=random.Random(seed).randrange(2000))).isoformat()

    def so_far():
        past = [row for row in rows("schedule.csv") if row["arrival"] <= now]
        return [row if row["departure"] <= now else row | {"departure": "", "section_track": ""} for row in past]

    before = so_far()
    write("s.csv", "\n".join(",".join(row) for row in [before[0], *map(dict.values, before), ["now", "", now]]))
    write("d.csv", DISRUPTIONS + f"slow,,Elm,Fir,4\nclosed,,Oak,Pine,,,,{now},2024-01-02 18:00")
    schedule(ScheduleConfig(env="line120", search=SearchOptions(2000), state="s.csv", disruptions="d.csv", out="out"))
    assert so_far() == before


@pytest.mark.parametrize("policy", ["search", "safe", "forced_wait", "mcts"])
def test_no_train_calls_at_a_closed_station(policy):
    times = reschedule(disruptions="closed,,B,,,,,@08:05,@08:50", policy=policy)
    assert min(arrival for (_, station), (arrival, _) in times.items() if station == "B") >= "08:50"


@pytest.mark.parametrize("policy", ["search", "safe"])
def test_no_train_slips_in_while_a_closed_station_empties(policy):
    state = "down,C,@08:00,@08:00\ndown,B,@08:10,\nup,A,@08:00,\nnow,,@08:10,"
    write("sections.csv", "from,to,tracks\nA,B,2\nB,C,1\n")
    times = reschedule(state, "closed,,B,,,,,@08:10,@09:00", policy=policy)
    assert times["down", "B"][1] == "08:12"
    assert min(times["up", "B"][0], times["next", "B"][0]) >= "09:00"


def test_every_train_that_passes_is_listed():
    reschedule(disruptions="late,up,,,60")
    assert rows("changes.csv")[0]["now_after"] == "down; next"


def test_random_disturbances_strike_only_after_the_present():
    rules = {"slow_rate": 1, "slow_max": 1}
    times = reschedule("up,A,@08:00,@08:00\nup,B,@08:10,\n", policy="safe", rules=rules)
    assert (times["up", "B"][0], times["next", "B"][0] > "08:40") == ("08:10", True)


@pytest.mark.parametrize("policy", ["search", "safe", "line", "mcts"])
def test_a_train_under_way_waits_outside_a_closed_station(policy):
    state = "up,A,@08:00,@08:00\ndown,C,@08:00,\nnow,,@08:04,"
    times = reschedule(state, "closed,,B,,,,,@08:07,@08:50", policy=policy)
    assert times["up", "B"][0] == "08:50"
    assert times["down", "B"][0] >= "08:50"


def test_closures_that_overlap_close_the_track_throughout():
    times = reschedule(disruptions="closed,,A,B,,,,@07:00,@08:20\nclosed,,B,A,,,,@08:10,@09:15")
    assert min(times["up", "A"][1], times["next", "A"][1], times["down", "B"][1]) == "09:15"


@pytest.mark.parametrize("policy", ["search", "safe", "exact"])
@pytest.mark.parametrize(
    ("state", "order", "arrival"),
    [
        ("next,A,@08:30,@08:30\nnow,,@08:36,", "200,,,", "08:48"),  # 4 minutes are left
        ("next,A,@08:30,@08:30\nnow,,@08:36,", "200,,@08:34,", "08:52"),
        (None, "100,,@08:20,@08:36", "08:43"),  # 3 minutes' way in the first 6
        (None, "100,,@08:38,@09:00", "08:42"),
        (None, "100,,@08:40,@09:00", "08:40"),
        (None, "12.5%,,,", "08:42"),
    ],
)
def test_only_what_is_run_under_a_slow_order_takes_longer(policy, state, order, arrival):
    write("timetable.csv", "\n".join(TIMETABLE.split("\n")[:1] + TIMETABLE.split("\n")[7:]))
    assert reschedule(state, f"slow,,A,B,,{order}", policy=policy, seconds=0.1)["next", "B"][0] == arrival


def test_the_order_of_the_rows_makes_no_difference():
    rows_ = ["slow,next,,,4", "slow,,A,B,,50"]
    write("timetable.csv", TIMETABLE.replace("@08:30", "@10:30").replace("@08:40", "@10:40"))
    assert [reschedule(None, "\n".join(each))["next", "B"][0] for each in (rows_, rows_[::-1])] == ["10:49"] * 2


@pytest.mark.parametrize(
    ("period", "start"), [("00:30,08:20", "01T00:30"), ("23:00,08:20", "04-30T23:00"), ("22:00,23:30", "01T22:00")]
)
def test_a_bare_period_falls_where_the_trains_run(period, start, capsys):
    write("timetable.csv", TIMETABLE.replace("@08:30", "@22:30").replace("@08:40", "@22:40"))
    reschedule(disruptions=f"closed,,A,B,,,,{period}")
    assert f"{start}:00 until" in capsys.readouterr().out


def test_times_in_another_zone_are_brought_to_the_timetables():
    write("timetable.csv", re.sub(r"(@\d\d:\d\d)", r"\1+02:00", TIMETABLE))
    assert reschedule(disruptions="closed,,A,B,,,,@05:00Z,@06:20Z")["up", "A"][1] == "08:20"


@pytest.mark.parametrize(
    ("state", "row", "cause"),
    [
        (None, "closed,,B,,,,,2024-05-03 08:00,2024-05-03 09:00", "no train runs there from 2024-05-03"),
        (None, "closed,,B,C,,,,@09:00,@10:00", "no train runs there"),
        ("up,A,@08:00,\nnow,,@08:05,", "closed,,B,,,,,@07:00,@08:00", "it ended at"),
        ("up,A,@08:00,\nnow,,@08:25,", "late,up,,,10", "train up could be no earlier"),
        (None, "late,up,,,0", "train up could be no earlier"),
        (None, "slow,,,,0", "it adds no time"),
        (None, "slow,next,,,5,,,@09:00,", "no train runs there"),
    ],
)
def test_a_disruption_without_effect_is_reported(state, row, cause, caplog):
    reschedule(state, f"slow,down,,,1\n{row}")
    assert re.findall(r"row (\d): this has no effect", caplog.text) == ["3"]
    assert cause in caplog.text


@pytest.mark.parametrize(
    ("table", "meant"),
    [
        ("kind,tarin,minutes\nslow,up,5", "train"),
        ("kind,Zug,minutes\nslow,up,5", "train"),
        ("kind,,minutes\nslow,up,5", "train"),
        ("kind,section,minutes\nslow,A-B,5", "station"),
        ("kind,station,to,start,end\nclosed,A,B,08:00,09:00", "to_station"),
        ("kind,station,track,start,end\nclosed,B,1,08:00,09:00", "tracks"),
        ("kind,minutes,valid\nslow,5,09:00", "start or end"),
    ],
)
def test_a_misnamed_column_never_widens_an_order(table, meant):
    with pytest.raises(InputError, match=f"row 2: the column .* is unknown. If it is meant as {meant},"):
        schedule(ScheduleConfig(env=".", disruptions=write("d.csv", table)))
    noted = write("d.csv", "id,kind,train,minutes,reason\n1,late,next,5,up")
    assert schedule(ScheduleConfig(env=".", policy="safe", disruptions=noted)).delay == pytest.approx(10 / 8)


def test_a_state_may_have_placeholders_and_is_doubted_on_the_wrong_day(caplog):
    times = reschedule("up,A,00:00,08:03\nup,B,08:13,00:00\nnow,,08:14,")
    assert (times["up", "A"], rows("schedule.csv")[2]["arrival"][:13]) == (("08:03", "08:03"), f"{DAY}T08")
    assert "Is that meant" not in caplog.text
    reschedule("up,A,,2024-04-30 08:00")
    assert "row 2: train up is at A 24 hours earlier than expected" in caplog.text


def test_periods_from_now_for_whole_days_and_swapped(caplog):
    assert reschedule("up,A,@08:00,\nnow,,@08:01,", "closed,,A,B,,,,now,08:20")["up", "A"][1] == "08:20"
    assert reschedule(None, f"closed,,A,B,,,,{DAY},{DAY}")["up", "A"][1] == "00:00"
    reschedule(None, "closed,,A,B,,,,09:00,08:10")
    assert "Are start and end swapped?" in caplog.text


@pytest.mark.parametrize("row", ["slow,A,B,50,08:00", "closed,A,B,,08:00"])
@pytest.mark.parametrize(("header", "cell"), [("duration_minutes", "15"), ("Duration", "0:15")])
def test_a_duration_stands_for_an_end(row, header, cell):
    def planned(column, value):
        table = write("d.csv", f"kind,station,to_station,percent,start,{column}\n{row},{value}")
        schedule(ScheduleConfig(env=".", policy="safe", disruptions=table, out="plan"))
        return Path("plan/schedule.csv").read_text()

    assert planned(header, cell) == planned("end", "08:15") != planned("end", "12:00")
    with pytest.raises(InputError, match=r"row 2: the column hours is unknown. If it is meant as duration \(in min"):
        planned("hours", "1")
