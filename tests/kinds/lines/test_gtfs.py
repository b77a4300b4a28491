import csv
import re
import zipfile
from pathlib import Path

import pytest

from feeds import FEED
from marl_rail import InputError, load_railway
from marl_rail.jobs.convert import ConvertConfig, convert
from marl_rail.jobs.schedule import ScheduleConfig, schedule


def converted(changes=None, **keys):
    with zipfile.ZipFile("feed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in (FEED | (changes or {})).items():
            if text is not None:
                archive.writestr(f"feed/{name}", "\ufeff" + text)
    convert(ConvertConfig("feed.zip", out="line", **keys))
    return [row[:4] for row in rows("timetable")]


def assumed():
    return "\n".join(" ".join(row[1:]) for row in rows("feed_assumptions"))


def rows(name):
    return list(csv.reader(Path(f"line/{name}.csv").read_text().splitlines()))[1:]


def test_a_service_day_becomes_line_tables(capsys):
    assert converted(date="2024-01-02") == [
        ["local", "Alpha", "2024-01-02 23:50", "2024-01-02 23:50"],
        ["local", "'=Bravo", "2024-01-03 00:00", "2024-01-03 00:00"],
        ["local", "Charlie", "2024-01-03 00:30", "2024-01-03 00:30"],
        ["express", "Charlie", "2024-01-02 23:55", "2024-01-02 23:55"],
        ["express", "'=Bravo", "2024-01-03 00:10", "2024-01-03 00:10"],
        ["express", "Alpha", "2024-01-03 00:15", "2024-01-03 00:16"],
    ]
    assert rows("sections") == [["Alpha", "'=Bravo", "1"], ["'=Bravo", "Charlie", "2"]]
    said = capsys.readouterr().out
    assert all(word in said for word in ("ghost", "nowhere", "lost", "empty"))
    assert "trains between Charlie and Alpha pass =Bravo" in assumed()
    assert "the fewest tracks" in assumed()
    assert schedule(ScheduleConfig("line", seconds=0, out="plan")).delay == 0


def test_the_busiest_day_counts_exceptions_and_frequencies(capsys):
    calls = converted()
    assert "2024-01-10, the busiest" in capsys.readouterr().out
    assert [call[::3] for call in calls if call[0].startswith("shuttle")] == [
        *[["shuttle 06:00", "2024-01-10 06:00"], ["shuttle 06:00", "2024-01-10 06:07"]],
        *[["shuttle 06:30", "2024-01-10 06:30"], ["shuttle 06:30", "2024-01-10 06:37"]],
    ]
    assert {call[0] for call in converted({"calendar.txt": None})} == {"shuttle 06:00", "shuttle 06:30"}


def test_converting_again_keeps_the_users_edits():
    converted()
    Path("line/stations.csv").write_text("edited")
    assert {call[0] for call in converted(route="X")} == {"express"}
    assert Path("line/stations.csv.1.bak").read_text() == "edited"


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({}, {"date": "2024-01-01"}, "no train runs on 2024-01-01; the busiest day is 2024-01-10"),
        ({}, {"date": "1/2/24"}, "not a date"),
        ({}, {"route": "bus"}, "does not run on rails"),
        ({"stops.txt": None}, {}, "stops.txt is missing"),
        ({"trips.txt": "trip_id\n"}, {}, "trips.txt: there is no column route_id, service_id"),
        ({"stop_times.txt": FEED["stop_times.txt"].replace("23:55:00,C", "noon,C")}, {}, "row 6: 'noon' is not a time"),
        ({"frequencies.txt": FEED["frequencies.txt"].replace("1800", "0")}, {}, "row 2: .* headway_secs above 0"),
        ({"shapes.txt": "0" * 21_000_000}, {}, "unpacks to over 150 times"),
    ],
)
def test_a_wrong_feed_names_the_cause_and_writes_nothing(changes, keys, message):
    with pytest.raises(InputError, match=message):
        converted(changes, **keys)
    assert not Path("line").exists()


@pytest.mark.parametrize("feed", ["wkd.zip", "caltrain_20160406.zip", "viarail"])
def test_the_public_feeds_convert_and_schedule(shared, command, feed):
    command("convert", f"source={shared / 'data' / 'gtfs' / feed}", "out=my line [é], 2")
    result = schedule(ScheduleConfig("my line [é], 2", seconds=0, out="plan"))
    assert result.solved
    assert result.delay == 0
    stations, sections = (
        len(Path(f"my line [é], 2/{name}.csv").read_text().splitlines()) for name in ("stations", "sections")
    )
    assert stations - 3 <= sections < 1.05 * stations, "hops of expresses have become sections"


def test_trains_that_skip_different_stops_share_one_line():
    calls = (("local", "ABD"), ("express", "ACD"))
    times = "".join(f"{trip},8:{10 + 9 * k}:00,,{stop},{k}\n" for trip, way in calls for k, stop in enumerate(way))
    header = FEED["stop_times.txt"].partition("\n")[0]
    changes = {"stops.txt": FEED["stops.txt"] + "D,Delta,50.5,8,\n", "stop_times.txt": f"{header}\n{times}"}
    assert (len(converted(changes)), len(rows("sections"))) == (8, 3)


def feed_of(stops, trips, zone="UTC", day="20240605", header="stop_id,stop_name,stop_lat,stop_lon"):
    """`trips` has the calls of each, as `stop time` or `stop time distance`."""
    calls = [(trip, k, *call.split(), "") for trip, own in trips.items() for k, call in enumerate(own.split(","))]
    return {
        "agency.txt": f"agency_timezone\n{zone}\n",
        "calendar.txt": None,
        "frequencies.txt": None,
        "calendar_dates.txt": f"service_id,date,exception_type\nonce,{day},1\n",
        "stops.txt": f"{header}\n{stops}\n",
        "trips.txt": "route_id,service_id,trip_id\n" + "".join(f"r,once,{trip}\n" for trip in trips),
        "stop_times.txt": "trip_id,stop_sequence,stop_id,arrival_time,departure_time,shape_dist_traveled\n"
        + "".join(f"{trip},{k},{stop},{time}:00,{time}:00,{far}\n" for trip, k, stop, time, far, *_ in calls),
    }


def sections():
    return sorted("".join(sorted(row[:2])) for row in rows("sections"))


FIVE = "P,P,47.0,7\nQ,Q,47.1,7\nR,R,47.2,7\nS,S,47.3,7\nT,T,47.4,7"
TWO_TRAINS = {"slow": "P 6:00,Q 6:10,R 6:20,S 6:30,T 6:40", "fast": "T 7:00,R 7:14,P 7:28"}


@pytest.mark.parametrize(
    ("day", "times", "written"),
    [
        ("20241103", "P 0:30,Q 1:30", ["2024-11-03 01:30-04:00", "2024-11-03 01:30-05:00"]),
        ("20240309", "P 25:30,Q 26:30", ["2024-03-10 01:30-05:00", "2024-03-10 03:30-04:00"]),
        ("20240310", "P 0:10,Q 1:10", ["2024-03-09 23:10", "2024-03-10 00:10"]),
        ("20240310", "P 8:00,Q 9:00", ["2024-03-10 08:00", "2024-03-10 09:00"]),
    ],
)
def test_times_count_from_twelve_hours_before_noon(day, times, written):
    assert [call[2] for call in converted(feed_of(FIVE, {"night": times}, "America/New_York", day))] == written
    assert load_railway("line").trains[0].itinerary[2].arrival == 60


@pytest.mark.parametrize("station", "PQRT")
@pytest.mark.parametrize("position", ["-47.2,7", "7,47.2", "472,7", "0,0", ",", "47.9,7.6"])
def test_one_wrong_position_leaves_the_network_as_it_is(station, position):
    converted(feed_of(re.sub(f"{station},{station},.*", f"{station},{station},{position}", FIVE), TWO_TRAINS))
    assert sections() == ["PQ", "QR", "RS", "ST"]
    assert [row[2][-5:] for row in rows("timetable")[5:]] == ["07:00", "07:07", "07:14", "07:21", "07:28"]
    assert f"{station} is placed by the running times" in assumed()


@pytest.mark.parametrize(
    ("fast", "more"),
    [("P 7:00 0,T 7:30 41", []), ("P 7:00,T 7:30", []), ("P 7:00 0,T 7:30 9", ["PT"]), ("P 7:00,T 7:08", ["PT"])],
)
def test_an_express_round_a_horseshoe(fast, more):
    stops = "P,P,47,7\nQ,Q,47.1,7\nR,R,47.15,7.06\nS,S,47.1,7.12\nT,T,47,7.12"
    converted(feed_of(stops, {"slow": "P 6:00 0,Q 6:10 12,R 6:20 20,S 6:30 28,T 6:40 40", "fast": fast}))
    assert sections() == sorted(["PQ", "QR", "RS", "ST", *more])


def test_coupled_trains_hold_one_track():
    stops = FIVE + "\nU,U,47.0,7.2"
    trips = {
        "main": "P 6:00,Q 6:10,R 6:20,S 6:30,T 6:40",
        "wing": "U 5:55,Q 6:10,R 6:20,S 6:30",
        "twin": "P 6:00,Q 6:10",
    }
    calls = converted(feed_of(stops, trips))
    assert [call[:2] for call in calls if call[0] != "main"] == [["wing", "U"], ["wing", "Q"]]
    assert {row[2] for row in rows("sections")} == {"1"}
    assert "wing runs coupled with main from Q to S" in assumed()


def test_stations_that_the_feed_declares_stay_apart():
    stops = "up,Cross,47,7,1,\nP,Cross,47,7,0,up\n"
    stops += "down,Cross,47.001,7,1,\nR,Cross,47.001,7,0,down\nQ,Q,47.1,7,,\nS,S,46.9,7,,"
    header = "stop_id,stop_name,stop_lat,stop_lon,location_type,parent_station"
    converted(feed_of(stops, {"a": "P 6:00,Q 6:10", "b": "R 6:00,S 6:10"}, header=header))
    assert [row[0] for row in rows("stations")] == ["Cross", "Q", "Cross (down)", "S"]


@pytest.mark.parametrize(
    "name", ["Total", "totals", "#N/A", "station", "-", "'=x", "Q\u200b", "Q\xa0", '"a\nb"', "1;2;3;4", ""]
)
@pytest.mark.parametrize("stop", "PT")
def test_any_name_gives_tables_that_load(name, stop):
    stops = FIVE.replace(f"{stop},{stop},", f"{stop},{name},")
    converted(feed_of(stops, {"Total": TWO_TRAINS["fast"], "train": TWO_TRAINS["slow"]}))
    railway = load_railway("line")
    assert [len(train.itinerary) for train in railway.trains] == [9, 9]


def test_a_position_that_is_only_some_way_off():
    converted(feed_of(FIVE.replace("47.1", "47.5"), {"slow": TWO_TRAINS["slow"], "fast": "P 7:00,T 7:30"}))
    assert sections() == ["PQ", "QR", "RS", "ST"]


def test_platforms_without_a_parent_are_one_station():
    stops = "P,P,47,7\nQ1,Q Platform 1,47.1,7\nQ2,Q Platform 2,47.1001,7\nR,R,47.2,7"
    converted(feed_of(stops, {"up": "P 6:00,Q1 6:10,R 6:20", "down": "R 7:00,Q2 7:10,P 7:20"}))
    assert sections() == ["PQ", "QR"]


@pytest.mark.parametrize(("station", "other"), ["QP", "PQ", "RQ", "ST", "TS", "QS"])
def test_a_position_that_is_copied_from_another_station_changes_nothing(station, other):
    position = re.search(f"{other},{other},(.*)", FIVE)[1]
    converted(feed_of(re.sub(f"{station},{station},.*", f"{station},{station},{position}", FIVE), TWO_TRAINS))
    assert sections() == ["PQ", "QR", "RS", "ST"]
    assert f"the position of {station} " in assumed()


@pytest.mark.parametrize(
    "trips",
    [{"hill": "P 8:00 0,Q 8:12 23", "main": "P 9:00 0,R 9:12 20"}, {"hill": "P 8:00,Q 8:30", "main": "P 9:00,R 9:12"}],
)
def test_a_winding_branch_beside_the_main_line_stays_a_branch(trips):
    converted(feed_of("P,P,50,10\nQ,Q,50.09,10.03\nR,R,50.18,10", trips))
    assert sections() == ["PQ", "PR"]


def with_trips(changes, *trips, header="route_id,service_id,trip_id,block_id"):
    return changes | {"trips.txt": "\n".join([header, *trips])}


def test_modes_share_no_track():
    feed = feed_of(FIVE, {"metro": "P 6:00,Q 6:10,R 6:20,S 6:30", "rail": "P 6:00,R 6:20,S 6:30"})
    feed["routes.txt"] = "route_id,route_type\nm,1\nr,2"
    calls = converted(with_trips(feed, "m,once,metro", "r,once,rail"))
    assert [call[1] for call in calls if call[0] == "rail"] == ["P", "R", "S"]
    assert {one + other: tracks for one, other, tracks in rows("sections")} == {
        "PQ": "1",
        "QR": "1",
        "PR": "1",
        "RS": "2",
    }


@pytest.mark.parametrize(("platform", "trains"), [(1, 1), (2, 2)])
def test_only_trains_at_the_same_platforms_are_coupled(platform, trains):
    stops = "\n".join(f"{name}{k},{name},47.{row},7,{k}" for row, name in enumerate("PQR") for k in (1, 2))
    trips = {name: f"P{k} 6:00,Q{k} 6:10,R{k} 6:20" for name, k in (("red", 1), ("blue", platform))}
    calls = converted(feed_of(stops, trips, header="stop_id,stop_name,stop_lat,stop_lon,platform_code"))
    assert len(calls) == 3 * trains


@pytest.mark.parametrize(
    ("second", "block", "transfer", "is_one_train"),
    [
        ("Q 6:14,R 6:24", "k", "", True),
        ("Q 6:14,R 6:24", "", "4", True),
        ("Q 6:14,R 6:24", "k", "5", True),
        ("Q 6:14,R 6:24", "", "5", True),
        ("Q 6:14,P 6:24", "k", "5", False),
        ("Q 6:14,R 6:24", "", "", False),
        ("Q 6:14,P 6:24", "k", "", False),
        ("Q 9:14,R 9:24", "k", "", False),
        ("R 6:30,S 6:40", "k", "", False),
    ],
)
def test_blocks_and_in_seat_transfers_join_trips(second, block, transfer, is_one_train):
    feed = feed_of(FIVE, {"first": "P 6:00,Q 6:10", "second": second})
    feed["transfers.txt"] = f"from_trip_id,to_trip_id,transfer_type\nfirst,second,{transfer}"
    calls = converted(with_trips(feed, f"r,once,first,{block}", f"r,once,second,{block}"))
    assert [call[0] for call in calls] == (["first"] * 3 if is_one_train else ["first", "first", "second", "second"])
    assert (calls[1][3][-5:] == "06:14") == is_one_train
    assert ("first goes on as second" in assumed()) == is_one_train
    assert ("scheduled apart" in assumed()) == bool((block or transfer) and not is_one_train)


def test_seconds_are_named_only_where_there_are_some():
    feed = feed_of("P,P,47,7\nQ,Q,47.005,7", {"metro": "P 6:00,Q 6:01"})
    converted(feed)
    assert "seconds" not in assumed()
    converted(feed | {"stop_times.txt": feed["stop_times.txt"].replace("6:01:00", "6:00:50")})
    assert "seconds are dropped" in assumed()
    assert "metro takes no time from P to Q" in assumed()


def test_one_trip_with_two_runs_is_refused():
    feed = feed_of(FIVE, {"first": "P 6:00,Q 6:10", "second": "P 6:05,Q 6:15"})
    with pytest.raises(InputError, match="trip first has stop_sequence 0 twice"):
        converted(feed | {"stop_times.txt": feed["stop_times.txt"].replace("second", "first")})


def test_a_feed_without_a_usable_trip_gives_the_reasons():
    with pytest.raises(InputError, match=r"2 rail trips with no rows in stop_times\.txt: first, second"):
        converted(with_trips(feed_of(FIVE, {}), "r,once,first", "r,once,second"))


def test_a_feeds_folder_is_named_for_what_it_is():
    Path("feed").mkdir()
    for name, text in FEED.items():
        Path("feed", name).write_text(text)
    with pytest.raises(InputError, match=r"feed is a GTFS feed.*marl_rail\.convert source=feed"):
        load_railway("feed")


TRIANGLE = "P,P,47.0,7\nQ,Q,47.06,7.09\nR,R,47.12,7"


@pytest.mark.parametrize("trip", ["P 6:00,Q 6:10,R 6:20,P 6:34", "P 6:00,R 6:14,Q 6:24,P 6:34", "P 6:00,R 6:14,Q 6:24"])
def test_no_train_is_made_to_reverse_on_a_triangle(trip):
    calls = converted(feed_of(TRIANGLE, {"ring": trip, "local": "P 8:00,Q 8:10"}))
    assert sections() == ["PQ", "PR", "QR"]
    assert len(calls) == trip.count(",") + 3


def test_a_train_that_comes_back_along_a_straight_line_does_reverse():
    converted(feed_of(FIVE, {"back": "P 6:00,Q 6:10,R 6:20,P 6:38"}))
    assert sections() == ["PQ", "QR"]


@pytest.mark.parametrize("position", ["47.4,7", ","])
def test_one_doubtful_stop_does_not_change_a_distant_line(position):
    stops = f"{FIVE}\nU,U,{position}\nV,V,47.4,7.15"
    trips = {"odd": "P 6:00,Q 6:10,S 6:28,T 6:38", "even": "P 7:00,R 7:18,S 7:28,T 7:38", "side": "U 8:00,V 8:10"}
    calls = converted(feed_of(stops, trips))
    assert sections() == ["PQ", "QR", "RS", "ST", "UV"]
    assert ["odd", "R", "2024-06-05 06:19"] in [call[:3] for call in calls]
    assert "set aside" not in assumed()


@pytest.mark.parametrize(("agency", "calls", "tracks"), [("one", 2, "1"), ("other", 3, "2")])
def test_trains_of_two_operators_are_not_coupled(agency, calls, tracks):
    feed = feed_of(f"{FIVE}\nU,U,47.1,7.2", {"main": "P 6:00,Q 6:10,R 6:20,S 6:30", "wing": "U 6:05,R 6:20,S 6:30"})
    feed["routes.txt"] = f"route_id,agency_id,route_type\nm,one,2\nw,{agency},2"
    found = converted(with_trips(feed, "m,once,main", "w,once,wing"))
    assert sum(call[0] == "wing" for call in found) == calls
    assert ["R", "S", tracks] in rows("sections")


def test_files_that_are_not_read_are_named():
    converted({"shapes.txt": "shape_id", "fare_rules.txt": "fare_id"})
    assert "the files fare_rules.txt, shapes.txt are ignored" in assumed()
