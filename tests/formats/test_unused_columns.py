"""Every column of a user's table is read or named, and content decides between two that could serve."""

import csv
import logging
import re
import shutil
from contextlib import suppress
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marl_rail
from feeds import FEED
from marl_rail import InputError, load_railway
from marl_rail.assumptions import collecting_assumptions
from marl_rail.bundled import LAYOUTS
from marl_rail.checking.plans import check_plan
from marl_rail.checking.verdict import BrokenRuleError
from marl_rail.jobs.convert import ConvertConfig, convert
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.jobs.scheduler import Inputs

CALLS = "up,Oak,08:00,08:00\nup,Elm,08:10,08:10\n"
LINE = {
    "stations.csv": "station,tracks\nOak,2\nElm,2\n",
    "sections.csv": "from,to,tracks\nOak,Elm,1\n",
    "timetable.csv": f"train,station,arrival,departure\n{CALLS}",
}
PLAN = "train,station,arrival,departure,station_track,section_track\nup,Oak,08:00,08:00,1,1\nup,Elm,08:10,08:10,1,\n"
PAGE = "\n".join(
    ",".join([first, *(cell.format(hour) for hour in range(6, 16))])
    for first, cell in (("Station", "R {}"), ("Oak", "{}:00"), ("Elm", "{}:10"))
)
ROUTES = {
    "routes.csv": "route,from,to,seconds,section,released\nmain,West,East,60,plain,\n",
    "trains.csv": "train,stock,from,to,enters\nup,unit,West,East,08:00:00\n",
}


def written(files):
    shutil.rmtree("own", ignore_errors=True)
    Path("own").mkdir()
    for name, text in files.items():
        Path("own", name).write_text(text)
    return Path("own")


def bundled(name):
    return {path.name: path.read_text() for path in (LAYOUTS / name).glob("*.csv")}


def load(name=""):
    return lambda: load_railway(Path("own", name), trains=1 if name == "track.csv" else None)


def reschedule():
    railway = load_railway("own", rules={"shift": 0})
    kind_of(railway).scheduler(railway, Inputs(Path("own/so_far.csv"), Path("own/trouble.csv"), None, None))


def check():
    with suppress(BrokenRuleError):
        check_plan("own", "own/schedule.csv")


def convert_feed():
    convert(ConvertConfig("own", out="converted"))
    return [row["taken"] for row in csv.DictReader(Path("converted/feed_assumptions.csv").read_text().splitlines())]


# For each case: its kind of railway, the tables that get a column, the further ones, and what reads them.
CASES = {
    "line": ("lines", LINE, {}, load()),
    "timetable alone": ("lines", {"day.csv": LINE["timetable.csv"]}, {}, load("day.csv")),
    "printed": ("lines", {"page.csv": PAGE}, {}, load("page.csv")),
    "connections": (
        "lines",
        {"connections.csv": "station,loop,section\nOak,1,7\nElm,1,7\n"},
        {"timetable.csv": LINE["timetable.csv"]},
        load(),
    ),
    "rescheduling": (
        "lines",
        {
            "so_far.csv": "train,station,arrival,departure\nup,Oak,08:00,\n",
            "trouble.csv": "kind,train,minutes\nlate,up,5\n",
        },
        LINE,
        reschedule,
    ),
    "schedule": ("lines", {"schedule.csv": PLAN}, LINE, check),
    "feed": ("lines", FEED, {}, convert_feed),
    "circuits": ("circuits", bundled("circuits"), {}, load()),
    "start": ("circuits", {"Start.csv": "Circuit name,Origin,Destination\n"}, bundled("circuits"), load()),
    "signalled": ("signalled", bundled("station_signalled"), {}, load()),
    "routes": ("signalled", ROUTES, {}, load()),
    "signalled plan": (
        "signalled",
        {
            "schedule.csv": "train,station,arrival,departure,station_track\nup,West,08:00:00,08:00:00,\n",
            "blocking.csv": "train,section,locked,released\nup,plain,08:00:00,08:01:00\n",
        },
        ROUTES,
        check,
    ),
    "matrix": ("stations", {"track.csv": "signal,a,b,c\na,0,5,0\nb,0,0,7\nc,0,0,0\n"}, {}, load("track.csv")),
    "edge list": ("stations", {"track.csv": "from,to\na,b\nb,c\n"}, {}, load("track.csv")),
}
TABLES = [
    pytest.param(case, name, marks=pytest.mark.needs(kind))
    for case, (kind, tables, _, _) in CASES.items()
    for name in tables
]


def with_columns(text, headers, position, cell):
    rows = list(csv.reader(text.splitlines()))
    at = 1 + position % len(rows[0])  # the first column of a page or a matrix says what the table is
    added = [headers, *[[cell] * len(headers)] * len(rows)]
    return "".join(",".join([*row[:at], *new, *row[at:]]) + "\n" for row, new in zip(rows, added, strict=False))


def assumed(read):
    with collecting_assumptions() as assumptions:
        own = read()
    return own if isinstance(own, list) else [assumption.taken for assumption in assumptions]


@pytest.mark.parametrize(("case", "name"), TABLES)
@settings(max_examples=4)
@given(
    headers=st.lists(st.from_regex(r"zq[a-z]{2,8}", fullmatch=True), min_size=1, max_size=8, unique=True),
    position=st.integers(0, 9),
    cell=st.sampled_from(["blue", "", "see note"]),
)
def test_unknown_columns_are_named_in_one_line(case, name, headers, position, cell, caplog):
    _, tables, others, read = CASES[case]
    written(others | tables | {name: with_columns(tables[name], headers, position, cell)})
    caplog.set_level(logging.INFO, "marl_rail")
    caplog.clear()
    for lines in (assumed(read), caplog.messages):
        (line,) = [line for line in lines if headers[0] in line]
        assert "ignored" in line
        assert set(headers) <= set(line.replace(",", " ").split())


@pytest.mark.parametrize(("case", "name"), [each for each in TABLES if each.values[0] != "feed"])
def test_a_table_whose_columns_are_all_read_gets_no_note(case, name):
    _, tables, others, read = CASES[case]
    written(others | tables)
    assert [taken for taken in assumed(read) if "ignored" in taken] == []


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("header", "cell", "named"),
    [
        ("", "blue", "the column E is ignored"),
        ("time", "09:00", "the column time is ignored"),
        ("start", "07:00", "the column start is ignored"),
        ("SubNetwork", "1", "the column SubNetwork is ignored"),
        ("train_priority", "high", "the column train_priority is ignored"),
        ("stop_sequence", "1", "the column stop_sequence is ignored"),
    ],
)
def test_a_column_that_is_known_or_has_no_header_is_named_too_if_it_has_no_effect(header, cell, named):
    written(LINE | {"timetable.csv": with_columns(LINE["timetable.csv"], [header], 3, cell)})
    assert assumed(load()) == [named]


@pytest.mark.needs("lines")
def test_a_column_of_dates_beside_dated_times_is_named():
    dated = LINE["timetable.csv"].replace(",08", ",2024-05-01 08")
    written(LINE | {"timetable.csv": with_columns(dated, ["date"], 3, "2024-06-01")})
    assert assumed(load()) == ["the column date is ignored"]


@pytest.mark.needs("lines")
def test_a_workbook_names_the_sheet_of_an_unused_column(caplog):
    book = openpyxl.Workbook()
    for name, text in LINE.items():
        sheet = book.create_sheet(name.removesuffix(".csv"))
        for row in csv.reader(with_columns(text, ["owner"] * (name == "sections.csv"), 0, "us").splitlines()):
            sheet.append(row)
    book.save("line.xlsx")
    load_railway("line.xlsx")
    assert [message.partition(". ")[0] for message in caplog.messages] == [
        "line.xlsx, sheet sections: the column owner is ignored"
    ]


@pytest.mark.needs("lines")
def test_a_table_that_is_only_probed_loses_no_warning_and_adds_none(caplog):
    Path("day.csv").write_bytes(LINE["timetable.csv"].replace("Oak", "Genève").encode("cp1252"))
    load_railway("day.csv")
    (message,) = caplog.messages
    assert "Windows-1252" in message


@pytest.mark.needs("lines", "stations")
@pytest.mark.parametrize("job", ["schedule", "evaluate", "train"])
def test_each_job_writes_what_it_has_left_unused(job):
    written(LINE | {"timetable.csv": with_columns(LINE["timetable.csv"], ["length", "operator"], 3, "7")})
    keys = {"env": "own", "out": "out", "figures": []}
    if job == "schedule":
        schedule(ScheduleConfig(policy="safe", **keys))
    elif job == "evaluate":
        marl_rail.evaluate_policies(["safe"], episodes=1, **keys)
    else:
        marl_rail.train_policy(algo="q_table", steps=1, episodes=1, compare=[], wandb={"mode": "disabled"}, **keys)
    assert Path("out/assumptions.csv").read_text().count("the columns length, operator are ignored") == 1


def trains_of(files):
    railway = load_railway(written(files))
    layout = railway.layout
    return {
        train.name: [layout.resources[layout.places[leg.place].resource].name for leg in train.itinerary[::2]]
        for train in railway.trains
    }


@pytest.mark.needs("lines")
@pytest.mark.parametrize("header", ["station_code,station_name", "code,name", "station_name,station_id"])
@pytest.mark.parametrize("rows", ["Oak,Oakham,2\nElm,Elmet,2", "OK,Oak,2\nEL,Elm,2"])
def test_stations_go_by_the_column_that_the_sections_use(header, rows):
    assert trains_of(LINE | {"stations.csv": f"{header},tracks\n{rows}"}) == {"up": ["Oak", "Elm"]}


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    "changes",
    [
        {"sections.csv": "from_name,to_name,from_code,to_code,tracks\nOakham,Elmet,Oak,Elm,1"},
        {"timetable.csv": "train,station,station_code,arr,dep\nup,Oakham,Oak,,8:00\nup,Elmet,Elm,8:10,"},
        {"timetable.csv": "train,Station (name),Station (code),arr,dep\nup,Oakham,Oak,,8:00\nup,Elmet,Elm,8:10,"},
        {"timetable.csv": "train,station,arr,dep,Planned dep\nup,Oak,,,8:00\nup,Elm,8:10,,"},
        {"timetable.csv": "train,trip_id,station,arr,dep\nup,1,Oak,,8:00\nup,2,Elm,8:10,"},
    ],
)
def test_content_decides_between_two_columns(changes, caplog):
    assert trains_of(LINE | changes) == {"up": ["Oak", "Elm"]}
    assert "is read, and not" in caplog.text


@pytest.mark.needs("lines")
def test_trains_go_by_the_column_that_tells_them_apart():
    rows = "Flyer,11,Oak,,8:00\nFlyer,11,Elm,8:10,\nFlyer,12,Elm,,9:00\nFlyer,12,Oak,9:10,"
    timetable = f"train,train_code,station,arr,dep\n{rows}"
    assert trains_of(LINE | {"timetable.csv": timetable}) == {"11": ["Oak", "Elm"], "12": ["Elm", "Oak"]}


@pytest.mark.needs("lines")
def test_two_columns_that_nothing_tells_apart_are_refused():
    with pytest.raises(InputError, match="row 1: more than one column means tracks"):
        trains_of(LINE | {"stations.csv": "station,tracks,tracks\nOak,2,3\nElm,2,3"})


@pytest.mark.needs("signalled")
def test_signals_go_by_the_column_that_the_track_uses():
    tables = bundled("station_signalled")
    clean = load_railway(written(tables)).layout
    signals = with_columns(tables["signals.csv"].replace("node", "signal", 1), ["node"], 1, "S 1")
    assert load_railway(written(tables | {"signals.csv": signals})).layout == clean


@pytest.mark.needs("signalled")
def test_numbered_nodes_and_platforms_as_pandas_writes_them():
    tables = bundled("station_signalled")
    clean = load_railway(written(tables)).layout
    changed = {name: re.sub(r"(?m)(^|,)(\d+)(?=,)", r"\1\2.0", tables[name]) for name in ("track.csv", "signals.csv")}
    assert load_railway(written(tables | changed)).layout == clean


@pytest.mark.needs("lines")
def test_a_train_called_total_keeps_its_last_call(check):
    written({name: text.replace("up", "Total") for name, text in (LINE | {"schedule.csv": PLAN}).items()})
    assert "valid" in check("own", "own/schedule.csv")


@pytest.mark.needs("lines")
def test_a_row_of_totals_is_named():
    written(LINE | {"stations.csv": LINE["stations.csv"] + "Total,4"})
    assert assumed(load()) == ["this row is ignored"]
