"""Exports and printed timetables read as their authors meant."""

from pathlib import Path

import pytest

from marl_rail import InputError, load_railway
from marl_rail.assumptions import collecting_assumptions
from marl_rail.kinds.lines.formats.situation import read_state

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


BOTH_WAYS = {"R1": "Pier 0800 Quay 0810", "R2": "Quay 1400 Pier 1410"}


@pytest.mark.parametrize(
    "text",
    [
        "Station,R1\nPier,08:00\nQuay,08:10\n\nStation,R2\nQuay,14:00\nPier,14:10\n",
        "Station,R1,,Station,R2\nPier,08:00,,Quay,14:00\nQuay,08:10,,Pier,14:10\n",
        "Train,Pier,Quay\nR1,08:00,08:10\nTrain,Quay,Pier\nR2,14:00,14:10\n",
        "R1,Station,R2\n08:00,Pier,14:10\n08:10,Quay,14:00\n",
        "Station,R1,R2\n,AM,PM\nPier,8:00,2:10\nQuay,8:10,2:00\n",
        "Station,Running time,Code,R1,R2\nPier,0:00,1010,08:00,14:10\nQuay,0:10,1020,08:10,14:00\n"
        "Fahrzeit,,,0:10,0:10\n",
        "Train,Pier,Quay,Duration (h)\nR1,08:00,08:10,0:10\nR2,14:10,14:00,0:10\n",
        "train,station,time,AM/PM\nR1,Pier,8:00,AM\nR1,Quay,8:10,AM\nR2,Quay,2:00,PM\nR2,Pier,2:10,PM\n",
        "train,station,time\nR1,Pier,上午 8:00\nR1,Quay,오전 8:10\nR2,Quay,午後2:00\nR2,Pier,2:10 μ.μ.\n",
    ],
)
def test_more_layouts_of_a_page(text):
    assert calls(text) == BOTH_WAYS


def test_what_a_page_says_beside_its_times():
    text = "Station,Day,RE,RE\nTrain no,,1012,1014\nMiles End,1,22:00,23:00\nQuay,2,23:10,23:50\n"
    assert calls(text) == {"RE 1012": "Miles End 2200 Quay 1+2310", "RE 1014": "Miles End 2300 Quay 1+2350"}


def test_a_twelve_hour_clock_passes_noon(caplog):
    assert calls(f"{HEADER}\nT,P,,11:40\nT,Q,12:20,12:50\nT,R,1:05,\n") == {"T": "P 1140 Q 1220-1250 R 1305"}
    assert "12-hour clock" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Station,R1\nP,08:00\nQ,08:10\nSundays,\nP,09:00\nQ,09:10\n", "runs the same way twice"),
        (f"{HEADER},day\nT,P,,08:00,1\nT,Q,09:00,,2?\n", "row 3: '2.' is no day"),
        (f"{HEADER}\nT,P,,08:00 GMT\nT,Q,11:20 CET,\n", "row 3: arrival"),
        (f"{HEADER},day\nT,P,,23:40,31\nT,Q,00:10,,1\n", "row 3: the day falls from 31 to 1"),
    ],
)
def test_what_cannot_be_told_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        calls(text)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (f"{HEADER}\nT,P,,7:00\nT,Harbour,7:10,\nU,P,,8:00\nU,Harbuor,8:10,", "row 5: is Harbuor meant as Harbour?"),
        (f"{HEADER}\n123,P,,7:00\n123,Q,7:10,7:11\n132,R,7:20,7:21\n132,S,7:30,", "row 4: is train 132 meant as 123?"),
        (f"{HEADER}\nR 1,P,,7:00\nR 2,Q,7:10,7:11\nR 3,R,7:20,", "has only one call"),
        (f"{HEADER},Travel date\nT,P,,7:00,2024-05-01\nT,Q,7:10,,2024-05-01", "the column Travel date is ignored"),
    ],
)
def test_more_slips_are_named(text, doubt, caplog):
    calls(text)
    assert doubt in caplog.text


def assumed(text):
    with collecting_assumptions() as assumptions:
        found = calls(text)
    return found, [assumption.taken for assumption in assumptions]


@pytest.mark.parametrize("blank", ["", "-"])
def test_trains_that_skip_alternate_stops_share_the_line_of_the_page(blank):
    page = "Station,A 1,B 2\nP,8:00,9:40\nQ,8:10,#\nR,#,9:20\nS,8:30,#\nT,8:40,9:00".replace("#", blank)
    found, said = assumed(page)
    assert found == {"A 1": "P 0800 Q 0810 R 0820 S 0830 T 0840", "B 2": "T 0900 S 0910 R 0920 Q 0930 P 0940"}
    assert "trains from Q to S pass R" in said


def test_a_branch_on_the_page_is_not_passed():
    page = "Station,A 1,B 2\nP,8:00,9:00\nQ,8:10,9:10\nX,8:20,\nY,8:30,\nR,,9:20"
    assert calls(page)["B 2"] == "P 0900 Q 0910 R 0920"


@pytest.mark.parametrize(
    "column",
    [
        "Milepost 0.00 4.20 11.35",
        "Whatever 0.00 0.45 1.30",
        "Height 412 455 530",
        "Zone2 1.75 12.9 7",
        "Info lift - café",
    ],
)
def test_a_column_without_times_is_no_train(column):
    page = "Station,{},R 1\nP,{},8:00\nQ,{},8:06\nR,{},8:15".format(*column.split())
    found, said = assumed(page)
    assert found == {"R 1": "P 0800 Q 0806 R 0815"}
    assert f"{column.split()[0]} is ignored" in said


@pytest.mark.parametrize("row", ["Fare,4.20,4.20", "Coaches,12,10", "Price,£12.50,£9.10", "Seats,312,"])
def test_a_row_without_times_is_no_station(row):
    found, said = assumed(f"Station,R 1,R 3\nP,8:00,9:00\nQ,8.06,906\nR,8:15,9:15\n{row}")
    assert found == {"R 1": "P 0800 Q 0806 R 0815", "R 3": "P 0900 Q 0906 R 0915"}
    assert f"{row.split(',')[0]} is ignored" in said


@pytest.mark.parametrize(
    "page", ["Pe,Qu,Ro\n8:00,8:04,8:09\n8:15,8:19,8:24", "Pe,8:00,8:15\nQu,8:04,8:19\nRo,8:09,8:24"]
)
def test_trains_without_names_are_numbered(page):
    assert calls(page) == {"Train 1": "Pe 0800 Qu 0804 Ro 0809", "Train 2": "Pe 0815 Qu 0819 Ro 0824"}


@pytest.mark.parametrize("word", ["via", "passing", "Pass.", "thru", "no stop", "(pass)", "does not stop"])
def test_words_for_passing(word):
    assert calls(f"Station,X 3\nP,9:00\nQ,{word}\nR,9:16") == {"X 3": "P 0900 Q 0908 R 0916"}


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("Station,R 1,X 3\nP,8:00,9:00\nQ,8:10,whoosh\nR,8:20,9:16", "'whoosh' is not a time; .* a bar"),
        ("Station,R 1,R 3\nP,,\nQ,,", "looks like a printed timetable, but no train has a time"),
        ("Station,R 1,R 3\nP,x,x\nQ,x,", "looks like a printed timetable, but no train has a time"),
    ],
)
def test_a_page_that_cannot_be_read_says_what_to_write(page, message):
    with pytest.raises(InputError, match=message):
        calls(page)


@pytest.mark.parametrize("zero", ["0:00", "0", "00:00:00"])
def test_a_zero_at_the_end_of_a_journey_is_a_call_only_if_the_train_is_due_then(zero):
    page = "Station,R 1,R 3,R 5,R 7\nP,22:00,#,23:00,23:40\nQ,22:10,8:10,23:10,23:50\nR,22:20,8:20,#,#"
    found = calls(page.replace("#", zero))
    assert [found[f"R {k}"] for k in (3, 5, 7)] == ["Q 0810 R 0820", "P 2300 Q 2310", "P 2340 Q 2350 R 1+0000"]


def test_a_printed_trains_name_is_never_taken_for_a_slip(caplog):
    calls("Station,R 101,R 103\nP,8:00,\nQ,8:10,\nR,,8:30\nS,,8:40\nT,8:34,")
    assert "meant as" not in caplog.text


@pytest.mark.parametrize(
    "header",
    [
        "Service,Location,Scheduled arrival,Scheduled departure",
        "Trip ID,Stop ID,Planned arr. time,Planned dep. time",
        "train,Staion,Arival,Departrue",
    ],
)
def test_usual_headers_and_slips_in_them(header):
    found, said = assumed(f"{header}\nT,P,,7:00\nT,Q,7:10,7:12")
    assert found == {"T": "P 0700 Q 0710-0712"}
    assert ("the column Arival is read as arrival" in said) == ("Arival" in header)


def test_a_header_that_is_another_word_is_not_taken():
    assert calls(f"{HEADER},Arrival delay\nT,P,,7:00,0\nT,Q,7:10,,3") == {"T": "P 0700 Q 0710"}


@pytest.mark.needs("stations", "flatland")
def test_json_of_another_kind_is_named():
    Path("plan.json").write_text('{"nodes": [], "trainruns": []}')
    with pytest.raises(InputError, match="neither a Flatland level or drawing nor a DISPLIB problem"):
        load_railway("plan.json")


def test_a_nul_byte_is_named():
    with pytest.raises(InputError, match="row 3: there is a NUL byte"):
        calls(f"{HEADER}\nT,P,,7:00\nT,Q\0,7:10,\n")


def test_the_choice_between_two_columns_is_named():
    found, said = assumed("train,station,Public time,Planned arr,Public arr,dep\nT,P,,,,7:00\nT,Q,,7:10,7:12,")
    assert found == {"T": "P 0700 Q 0710"}
    assert "the column Planned arr is read, and not Public arr" in said


def test_a_state_takes_actual_times_and_never_scheduled_ones():
    calls(f"{HEADER}\nT,P,,7:00\nT,Q,7:10,")
    railway = load_railway("plan.csv")
    state = Path("state.csv")
    state.write_text("train,station,arrival,departure\nT,P,7:00,7:05")
    expected = read_state(state, railway)
    state.write_text("train,station,Scheduled departure,Actual arrival,Actual departure\nT,P,7:00,7:00,7:05")
    assert read_state(state, railway) == expected
    state.write_text("train,station,Scheduled arrival,Scheduled departure\nT,P,7:00,7:00")
    with pytest.raises(InputError, match="no column for arrival"):
        read_state(state, railway)


def test_a_station_in_full_width_letters_is_not_taken_for_another():
    with pytest.raises(InputError, match="station P is spelled \uff30 above"):
        calls(f"{HEADER}\nT,\uff30,,7:00\nT,Q,7:10,\nU,Q,,8:00\nU,P,8:10,")


@pytest.mark.parametrize("header", ["priority", "train_priority", "Prio"])
def test_headers_for_the_priority(header):
    Path("plan.csv").write_text(f"{HEADER},{header}\nT,P,,7:00,4\nT,Q,7:10,,4")
    assert load_railway("plan.csv").trains[0].priority == 4


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("T,P,7:40,,30\nT,Q,,7:00,10\nT,R,7:20,7:21,20", "Q 0700 R 0720-0721 P 0740"),
        ("T,P,5:00,,3\nT,Q,,19:00,1\nT,R,23:00,23:05,2", "Q 1900 R 2300-2305 P 1+0500"),
        ("T,P,7:10,,2\nT,Q,,7:00,1", "Q 0700 P 0710"),
    ],
)
def test_a_column_of_sequence_gives_the_running_order(rows, expected):
    assert calls(f"{HEADER},stop_sequence\n{rows}") == {"T": expected}


def test_a_number_along_the_line_is_no_running_order():
    found, said = assumed(f"{HEADER},seq\nT,P,,7:00,1\nT,Q,7:10,,2\nU,Q,,8:00,2\nU,P,8:10,,1")
    assert found == {"T": "P 0700 Q 0710", "U": "Q 0800 P 0810"}
    assert "the column seq is ignored" in said


@pytest.mark.parametrize(
    ("page", "cell"),
    [
        ("Station,R 1,R 3\nP,6.45,9.4\nQ,6.53,9.5\nR,7.04,10", "row 2: arrival '9.4'"),
        ("Station,Early,Late\nP,6.45,9.4\nQ,6.53,9.5\nR,7.04,10", "row 2: arrival '9.4'"),
        ("Station,R 1,R 3\nP,6.45,7.45\nQ,7,8\nR,7.14,8.14", "row 3: arrival '7'"),
        ("Train,P,Q,R\nR 1,6.45,6.53,7.04\nR 3,9.4,9.5,10", "row 3: arrival '9.4'"),
    ],
)
def test_times_that_have_lost_their_zeros_are_refused(page, cell):
    with pytest.raises(InputError, match=f"{cell} .* two decimals"):
        calls(page)


@pytest.mark.parametrize("corner", ["Train", "Train Nos.", "Train numbers", "Services"])
def test_corners_above_times_with_a_point(corner):
    assert calls(f"{corner},P,Q\nR 1,6.50,6.58\nR 3,7.45,8.00") == {"R 1": "P 0650 Q 0658", "R 3": "P 0745 Q 0800"}
