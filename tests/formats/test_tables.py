"""Tables as people save them give the railway of a clean file."""

import re
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest

from marl_rail import InputError, load_railway

STATIONS, SECTIONS = "station,tracks\nA,2\nB,3\nC,2\n", "from,to,tracks\nA,B,1\nB,C,1\n"
TIMETABLE = """train,station,arrival,departure
1,A,2024-01-13 23:40,2024-01-13 23:45
1,B,2024-01-13 23:58,2024-01-14 00:02
1,C,2024-01-14 00:12,2024-01-14 00:12
2,C,2024-01-13 09:05,2024-01-13 09:05
2,B,2024-01-13 12:15,2024-01-13 12:16
"""
STAMP = r"\d{4}-\d\d-\d\d \d\d:\d\d"


def line(timetable=TIMETABLE, names="ABC", page="utf-8", **options):
    Path("line").mkdir(exist_ok=True)
    for name, text in (("stations", STATIONS), ("sections", SECTIONS), ("timetable", timetable)):
        named = re.sub(r"\b[ABC]\b", lambda match: names["ABC".index(match[0])], text)
        Path(f"line/{name}.csv").write_bytes(named.encode(page))
    return load_railway("line", **options)


def spelled(spell):
    return re.sub(STAMP, lambda match: f'"{spell(datetime.fromisoformat(match[0]))}"', TIMETABLE)


def content(railway):
    return railway.layout, railway.trains, railway.epoch


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%dT%H:%M:59Z", "%Y-%m-%dT%H:%M:%S.000+05:30", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M%S", "%Y年%m月%d日 %H:%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H.%M", "%d-%m-%Y %Hh%M", "%H:%M %d.%m.%y"),
        *("%d %b %Y %H:%M", "%a, %B %d, %Y %I:%M:%S %p", "%d-%b-%y %H:%M"),
    ],
)
def test_spellings_of_dates(pattern):
    assert content(line(spelled(lambda time: time.strftime(pattern)))) == content(line())


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    "spell",
    [
        lambda time: f"{time:%H:%M}",
        lambda time: f"{time:%H%M}",
        lambda time: f"{time.hour + 24 * (time.day - 13)}:{time:%M}:00",
        lambda time: f"{(time - datetime(1899, 12, 30)) / timedelta(days=1):.6f}".replace(".", ","),
    ],
)
def test_bare_times_past_midnight_and_serial_numbers(spell):
    assert line(spelled(spell)).trains == line().trains


@pytest.mark.needs("lines")
def test_a_date_column_serves_bare_times():
    text = re.sub(r"\d{4}-\d\d-\d\d ", "", TIMETABLE).replace("\n", ",13.01.2024\n").replace("13.01.2024", "Date", 1)
    assert content(line(text)) == content(line())


@pytest.mark.needs("lines")
def test_an_ambiguous_date_says_how_to_settle_it():
    text = spelled(lambda time: f"{time.day - 10}/2/2024 {time:%H:%M}")
    with pytest.raises(InputError, match=r"row 2: .* could be 03 February or 02 March; add dates=day_first"):
        line(text)
    assert line(text, dates="day_first").epoch == datetime(2024, 2, 3, 9, 5)
    assert line(text, dates="month_first").epoch == datetime(2024, 3, 2, 9, 5)


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ["Genève", "Zürich", "Århus"]),
        ("cp1250", ["Łódź", "Wrocław", "Elbląg"]),
        ("cp1251", ["Москва", "Тверь", "Бологое"]),
        ("gbk", ["北海东", "大河口", "南岭"]),
        ("gbk", ["上海虹桥", "杭州东", "宁波"]),
        ("cp949", ["서울", "대전", "동대구"]),
        ("cp949", ["광명", "천안아산", "부산"]),
        ("cp950", ["臺北", "板橋", "新竹"]),
        ("cp932", ["京都", "大阪", "神戸"]),
        ("cp1255", ["תל אביב", "נתניה", "חיפה"]),
        ("cp874", ["กรุงเทพ", "อยุธยา", "ลพบุรี"]),
        ("cp1256", ["القاهرة", "طنطا", "الإسكندرية"]),
        ("cp932", ["東京", "しながわ", "新横浜"]),
        ("utf-16-le", ["दिल्ली", "القاهرة", "北京"]),
    ],
)
def test_names_in_any_script(page, names):
    assert [each.name for each in line(names=names, page=page).layout.resources[:3]] == names


@pytest.mark.needs("lines")
def test_encoding_settles_a_code_page_that_cannot_be_guessed():
    assert line(names=["Plzeň", "Brno", "Cheb"], page="cp1250", encoding="cp1250").layout.resources[0].name == "Plzeň"


@pytest.mark.needs("lines")
def test_a_start_with_minimum_times_is_a_timetable():
    text = """Train,Station,Start time,Min halt (min),Min run (min)
1,A,2024-01-13 23:40,5,13
1,B,,4,"10,0"
1,C,,,
2,C,2024-01-13 09:05,0,3:10
2,B,,1,
"""
    assert content(line(text)) == content(line())


@pytest.mark.needs("lines")
def test_a_workbook_with_date_cells_holds_a_whole_line():
    book = openpyxl.Workbook()
    for title, text in (("Stations", STATIONS), ("Sections", SECTIONS), ("Timetable", TIMETABLE)):
        sheet = book.create_sheet(title)
        sheet.append(["Winter plan"])
        for row in text.splitlines():
            cells = [int(cell) if cell.isdecimal() else cell for cell in row.split(",")]
            sheet.append([None, *(datetime.fromisoformat(c) if re.match(STAMP, str(c)) else c for c in cells)])
    book.save("line.xlsx")
    assert content(load_railway("line.xlsx")) == content(line())
    assert load_railway("line", timetable="line.xlsx").trains == line().trains


@pytest.mark.needs("lines")
def test_a_timetable_alone_implies_its_line():
    Path("plan.csv").write_text(
        TIMETABLE + "3,C,2024-01-13 23:50,2024-01-13 23:50\n3,A,2024-01-14 00:30,2024-01-14 00:30\n"
    )
    railway = load_railway("plan.csv")
    assert {"-".join(sorted(each.name.split("-"))): each.tracks for each in railway.layout.resources} == {
        "A": 1,
        "B": 1,
        "C": 1,
        "A-B": 1,
        "B-C": 2,
    }
    assert len(railway.trains[2].itinerary) == 5


@pytest.mark.needs("lines")
def test_several_problems_are_listed_at_once():
    extra = "2,B,2024-01-13 12:15,2024-01-13 12:16\n3,Z,08:00,08:00\n4,A,2024-01-13 08:00,\n4,C,2024-01-13 09:00,\n"
    with pytest.raises(InputError) as caught:
        line(TIMETABLE.replace("14 00:12,", "13 23:00,") + extra)
    for cause in ("row 8: unknown station Z", "backwards in row 4", "row 7: a duplicate of row 6", "needs a row for B"):
        assert cause in str(caught.value)


@pytest.mark.needs("lines")
def test_state_and_disruptions_take_bare_times_and_near_dates():
    from marl_rail.kinds.lines.formats.disruptions import read_disruptions
    from marl_rail.kinds.lines.formats.situation import read_state
    from marl_rail.kinds.lines.scheduling.situation import Closure

    railway = line(TIMETABLE.replace("01-13", "02-03").replace("01-14", "02-04"))
    Path("state.csv").write_text("Train;Station;Arrival;Departure\n1;A;23:41;00:01\n")
    past = read_state(Path("state.csv"), railway)
    assert [event.time for event in past.events[0]] == [876, 896]
    Path("trouble.csv").write_text("kind,station,tracks,start,end\nclosed,B,1,3/2/2024 10:05,11:05\n")
    assert read_disruptions(Path("trouble.csv"), railway, past) == [Closure(1, 60, 120)]


@pytest.mark.needs("stations")
def test_a_matrix_in_any_case_with_a_column_of_notes():
    Path("clean.csv").write_text(",a,b,c\na,0,5,0\nb,0,0,7\nc,0,0,0\n")
    Path("noted.csv").write_text("Title\nSignal;A;B;C;Notes\na;0;5,0;0;old\nb;0;0;7;\nc;0;0;0;\n")
    assert load_railway("noted.csv", timing="seconds").layout == load_railway("clean.csv", timing="seconds").layout


def test_workbooks_that_are_huge_or_broken_are_refused(monkeypatch):
    monkeypatch.setattr("marl_rail.formats.tables.sheets.MAX_WORKBOOK_BYTES", 10**6)
    with zipfile.ZipFile("huge.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 3 * 10**6)
    with zipfile.ZipFile("other.xlsx", "w") as archive:
        archive.writestr("letter.txt", "Dear all")
    Path("text.xlsx").write_text("station")
    Path("old.xls").write_text("")
    for name, message in {
        "huge.xlsx": "unpacks to 3 MB",
        "other.xlsx": "not a workbook",
        "text.xlsx": "damaged",
        "old.xls": "save it as",
    }.items():
        with pytest.raises(InputError, match=message):
            load_railway(name)


def alone(text, header="train,station,arrival,departure"):
    Path("plan.csv").write_text(f"{header}\n{text}")
    return load_railway("plan.csv")


def runs(**routes):
    return "".join(
        f"{name},{at},08:{5 * k:02},08:{5 * k:02}\n" for name, way in routes.items() for k, at in enumerate(way)
    )


@pytest.mark.needs("lines")
@pytest.mark.parametrize("routes", [{"T": "ABCA"}, {"T": "ABCDEF", "U": "DEFABC"}])
def test_an_inferred_ring_stays_closed(routes):
    assert [len(train.itinerary) for train in alone(runs(**routes)).trains] == [
        2 * len(way) - 1 for way in routes.values()
    ]


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    "text",
    [
        "T,A,-,23:50,2024-05-01\nT,B,24:10,24:12,\nT,C,24:30,-,\n",
        "T,A,,11.50 pm,5/13/2024 0:00\nT,B,0010,0012,5/13/2024 0:00\nT,C,0:30,,5/13/2024 0:00\n",
        "T,A,2024-05-01 23:50 GMT+2,\nT,B,2024-05-01 22:10 UTC,2024-05-02 00:12 GMT+2\nT,C,2024-05-01 22:30Z,\n",
    ],
)
def test_mixed_spellings_around_midnight(text):
    (train,) = alone(text, "train,station,arrival,departure,date").trains
    assert [(leg.arrival, leg.due) for leg in train.itinerary[::2]] == [(0, 0), (20, 22), (40, 40)]


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (runs(T="AB", U="Ba"), "row 5: station a is spelled A above"),
        (runs(T="AB") + "T,A,32:00,32:00\n", "train T starts again in row 4"),
        (runs(T="AB").replace("\n", ',"Night Star\n', 1) + runs(U="BA"), "row 2: a quotation mark opens here"),
    ],
)
def test_a_doubtful_timetable_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        alone(text, "train,station,arrival,departure,note")


@pytest.mark.needs("lines")
def test_headers_with_notes_are_read_and_near_misses_are_named(caplog):
    railway = alone(
        "T,A,8:00,8:00,2,1\nT,B,9:00,9:00,2,1\n", "train,station,arrival,departure,Priority (1=high),min_run (h)"
    )
    assert (railway.trains[0].priority, railway.trains[0].itinerary[1].duration) == (2, 60)
    assert "min_run (h) is ignored" in caplog.text
    with pytest.raises(InputError, match="no column for train"):
        alone(runs(T="AB"), "zug,station,arrival,departure")


@pytest.mark.needs("stations")
def test_a_matrix_in_a_workbook_with_a_title_and_an_empty_last_row():
    book = openpyxl.Workbook()
    for row in (["Yard", "2024", "draft"], [None, "a", "b", "c"], ["a", None, 60], ["b", None, None, 70], ["c"]):
        book.active.append(row)
    book.save("yard.xlsx")
    layout = load_railway("yard.xlsx", timing="seconds").layout
    assert [place.duration for place in layout.places] == [60, 60, 70, 70]
