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
    assert all(word in said for word in ("ghost", "nowhere", "lost", "empty", "the fewest"))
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
def test_one_wrong_position_leaves_the_network_as_it_is(station, position, caplog, capsys):
    converted(feed_of(re.sub(f"{station},{station},.*", f"{station},{station},{position}", FIVE), TWO_TRAINS))
    assert sections() == ["PQ", "QR", "RS", "ST"]
    assert [row[2][-5:] for row in rows("timetable")[5:]] == ["07:00", "07:07", "07:14", "07:21", "07:28"]
    assert f"neighbours: {station}." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fast", "more"),
    [("P 7:00 0,T 7:30 41", []), ("P 7:00,T 7:30", []), ("P 7:00 0,T 7:30 9", ["PT"]), ("P 7:00,T 7:08", ["PT"])],
)
def test_an_express_round_a_horseshoe(fast, more):
    stops = "P,P,47,7\nQ,Q,47.1,7\nR,R,47.15,7.06\nS,S,47.1,7.12\nT,T,47,7.12"
    converted(feed_of(stops, {"slow": "P 6:00 0,Q 6:10 12,R 6:20 20,S 6:30 28,T 6:40 40", "fast": fast}))
    assert sections() == sorted(["PQ", "QR", "RS", "ST", *more])


def test_coupled_trains_hold_one_track(capsys):
    stops = FIVE + "\nU,U,47.0,7.2"
    trips = {
        "main": "P 6:00,Q 6:10,R 6:20,S 6:30,T 6:40",
        "wing": "U 5:55,Q 6:10,R 6:20,S 6:30",
        "twin": "P 6:00,Q 6:10",
    }
    calls = converted(feed_of(stops, trips))
    assert [call[:2] for call in calls if call[0] != "main"] == [["wing", "U"], ["wing", "Q"]]
    assert {row[2] for row in rows("sections")} == {"1"}
    assert "wing runs coupled with main from Q to S" in capsys.readouterr().out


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
