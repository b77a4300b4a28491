"""Exports and printed timetables read as their authors meant."""

from pathlib import Path

import pytest

from marl_rail import InputError, load_railway

HEADER = "train,station,arrival,departure"


def calls(text, env="plan.csv"):
    """Each train as `station arrival-departure ...`, with the day before a time where it is not the first."""
    Path("plan.csv").write_text(text)
    railway = load_railway(env, timetable=None if env == "plan.csv" else "plan.csv")
    start = 60 * railway.epoch.hour + railway.epoch.minute

    def clock(tick):
        day, minute = divmod(start + tick, 1440)
        return f"{day}+" * bool(day) + f"{minute // 60:02}{minute % 60:02}"

    def call(leg):
        name = railway.layout.resources[railway.layout.places[leg.place].resource].name
        return f"{name} {clock(leg.arrival)}" + f"-{clock(leg.due)}" * (leg.due != leg.arrival)

    return {train.name: " ".join(map(call, train.itinerary[::2])) for train in railway.trains}


@pytest.mark.parametrize(
    "time",
    [
        *("17:05*", "(17:05)", "[17:05]", "'17:05:00'", "~17:05", "17:05†", "17.05½", "17:05¹", "17:05 [a]", "17 05"),
        *("a 17:05", "17:05d", "arr. 17:05", "17:05 dep", "17:05 Uhr", "1705 hrs", "17/05", "5:05 p.m.*", "17:05 IST"),
        *("\uff11\uff17\uff1a\uff10\uff15", "17:05着", "\u200e17:05", "17h05 x", '"=""17:05"""', "17:05 s"),
    ],
)
def test_marks_around_a_time(time):
    assert calls(f"{HEADER}\nT,P,,16:40\nT,Q,{time},\n") == {"T": "P 1640 Q 1705"}


@pytest.mark.parametrize("time", ["17:05+1", "17:05 (+1)", "17:05⁺¹", "17:05* +1d", "17:05 (day 2)", "17:05 next day"])
def test_marks_for_a_later_day(time):
    assert calls(f"{HEADER}\nT,P,,16:40\nT,Q,{time},\n") == {"T": "P 1640 Q 1+1705"}


def test_a_and_p_are_halves_of_the_day_only_in_a_table_of_twelve_hours():
    assert calls(f"{HEADER}\nT,P,,11:50a\nT,Q,12:30p,1:05p\n") == {"T": "P 1150 Q 1230-1305"}
    assert calls(f"{HEADER}\nT,P,,11:50d\nT,Q,12:30a,\n") == {"T": "P 1150 Q 1230"}


@pytest.mark.parametrize("time", ["17:05-17:09", "17:05 or 18:05", "17:65", "soon"])
def test_what_is_no_single_time_is_refused(time):
    with pytest.raises(InputError, match="row 3: arrival"):
        calls(f"{HEADER}\nT,P,,16:40\nT,Q,{time},\n")


@pytest.mark.parametrize("none", ["00:00", "0:00:00", "'00:00:00'", "0", "12:00 AM", "--", "Source", "N/A", "99:99"])
def test_placeholders_at_the_ends(none):
    text = f"{HEADER}\nT,P,{none},09:10\nT,Q,09:30,{none}\nOwl,Q,23:40,23:45\nOwl,P,00:00,00:00\nLark,P,00:00,00:04\n"
    assert calls(text + "Lark,Q,00:30,\n") == {
        "T": "P 0910 Q 0930",
        "Owl": "Q 2340-2345 P 1+0000",
        "Lark": "P 0000-0004 Q 0030",
    }


def test_placeholders_with_dates_and_at_stations_that_are_passed():
    text = f"{HEADER},date\nT,P,00:00,09:10,@\nT,Q,00:00,00:00,@\nT,R,09:30,00:00,@\n".replace("@", "2024-05-01")
    assert calls(text) == {"T": "P 0910 Q 0920 R 0930"}
    dated = f"{HEADER}\nT,P,@00:00,@09:10\nT,Q,@09:30,@00:00\n".replace("@", "2024-05-01 ")
    assert calls(dated) == {"T": "P 0910 Q 0930"}


@pytest.mark.parametrize(
    ("header", "days"),
    [
        ("Day", ["1", "2", "3"]),
        ("day offset", ["0", "1", "2"]),
        ("Day No.", ["Day 1", "Day 2", "Day 3"]),
        ("day", ["Sat", "Sun", "Mon"]),
        ("Day", ["2024-05-01", "2024-05-02", "2024-05-03"]),
        ("date,day", ["2024-05-01,1", "2024-05-01,2", "2024-05-01,3"]),
        ("date,day", ["2024-05-01,1", "2024-05-02,2", "2024-05-03,3"]),
    ],
)
def test_a_column_of_days(header, days):
    text = "{},{}\nT,P,,07:00,{}\nT,Q,08:00,08:10,{}\nT,R,09:00,,{}\n".format(HEADER, header, *days)
    assert calls(text) == {"T": "P 0700 Q 1+0800-1+0810 R 2+0900"}


@pytest.mark.parametrize("day", [1, 2])
def test_a_halt_over_midnight_has_either_day(day):
    text = f"{HEADER},day\nT,P,,22:00,1\nT,Q,23:55,00:05,{day}\nT,R,01:00,,2\n"
    assert calls(text) == {"T": "P 2200 Q 2355-1+0005 R 1+0100"}


def test_a_train_may_be_named_once():
    assert calls(f'{HEADER}\nT,P,,7:00\n,Q,7:10,\nU,Q,,8:00\n"""",P,8:10,\n') == {
        "T": "P 0700 Q 0710",
        "U": "Q 0800 P 0810",
    }
    with pytest.raises(InputError, match="row 4: train is empty"):
        calls(f"{HEADER}\nT,P,,7:00\nT,Q,7:10,\n,Q,,8:00\nU,P,8:10,\n")


PRINTED = {"S 1": "Pier 2340 Quay 2350-2352 Reef 1+0010", "S 2": "Reef 0900 Quay 0915-0916 Pier 0930"}


@pytest.mark.parametrize(
    "text",
    [
        "Station,S 1,S 2\nPier,23:40,09:30\nQuay arr,23:50,09:15\nQuay dep,23:52,09:16\nReef,00:10,09:00\n",
        "Winter\n;;km;S 1;S 2\nPier;ab;0;23.40*;9:30\nQuay;an;7;23:50;9:16\n;ab;;23:52;9:15\nReef;an;19;0:10;9:00\n",
        "Train,S 1,S 2\nNotes,daily,daily\nPier,2340,0930\nQuay,23:50-23:52,09:15/09:16\nReef,0010,0900\n",
        "Train,Pier,Quay (arr),Quay (dep),Reef\nS 1,23:40,23:50,23:52,00:10\nS 2,09:30,09:15,09:16,09:00\n",
        "Train,Pier,Quay,,Reef\n,dep,arr,dep,arr\nS 1,23:40,23:50,23:52,00:10\nS 2,09:30,09:15,09:16,09:00\n",
        "Station,S 1,,S 2,\n,arr,dep,arr,dep\nPier,,23:40,09:30,\nQuay,23:50,23:52,09:15,09:16\nReef,00:10,,,09:00\n",
    ],
)
def test_printed_timetables(text):
    assert calls(text) == PRINTED


@pytest.mark.parametrize("mark", ["|", "", "\u2193", "-"])
@pytest.mark.parametrize("env", ["plan.csv", "line"])
def test_an_express_in_a_printed_timetable_passes_its_stations(mark, env):
    Path("line").mkdir()
    Path("line/stations.csv").write_text("station,tracks\nP,2\nQ,2\nR,2\n")
    Path("line/sections.csv").write_text("from,to,tracks\nP,Q,1\nQ,R,1\n")
    text = f"Station,1,3\nP,08:00,09:00\nQ,08:10,{mark}\nR,08:40,09:20\n"
    assert calls(text, env)["3"] == "P 0900 Q 0905 R 0920"


def test_a_printed_timetable_that_could_be_either_way_round_asks():
    with pytest.raises(InputError, match="write Station or Train"):
        calls(",Owl,Lark\nPier,08:00,09:00\nQuay,08:10,09:10\n")


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        ("T,P,,7:00\nT,Q,7:10,17:12\nT,R,17:20,", "row 3: train T stands for 10 h 02 min at Q"),
        ("T,P,,7:00\nT,Q,7:10,\nU,P,,8:00\nU,Q,10:10,", "row 5: train U takes 2 h 10 min from P to Q, where 10 min"),
        ("T,P,,7:00\nT,Q,7:50,\nU,P,,8:00\nU,Q,8:50,\nV,P,,9:00\nV,Q,9:05,", "row 7: train V takes 5 min"),
        ("IC 12,P,,7:00\nic12,Q,7:10,7:11\nic12,R,7:20,\nIC 12,S,7:30,", "row 3: is train ic12 meant as IC 12?"),
        ("IC 12,P,,7:00\nIC 21,Q,7:10,7:11\nIC 12,R,7:20,", "row 3: is train IC 21 meant as IC 12?"),
        ("Lrak,P,,7:00\nLark,Q,7:10,7:11\nLark,R,7:20,", "row 2: is train Lrak meant as Lark?"),
    ],
)
def test_what_is_implausible_names_its_row(rows, doubt, caplog):
    calls(f"{HEADER}\nT,P,,7:00\nT,Q,7:10,7:12\nT,R,7:20,\n")
    assert not caplog.text
    calls(f"{HEADER}\n{rows}\n")
    assert doubt in caplog.text
