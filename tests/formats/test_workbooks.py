"""A workbook reads as a person sees it."""

import re
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from marl_rail import InputError, load_railway

ROWS = [
    ["train", "station", "arrival", "departure"],
    ["Owl", "Pier", time(22, 0), time(22, 5)],
    ["Owl", "Quay", time(22, 30), time(22, 30)],
    ["Lark", "Quay", time(23, 0), time(23, 0)],
    ["Lark", "Pier", time(23, 25), time(23, 26)],
]
TIMES = {"Owl": [(0, 5), (30, 30)], "Lark": [(60, 60), (85, 86)]}


def book_of(rows=ROWS):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book, book.active


def times(book=None):
    if book:
        book.save("plan.xlsx")
    trains = load_railway("plan.xlsx").trains
    return {train.name: [(leg.arrival, leg.due) for leg in train.itinerary[::2]] for train in trains}


def edit_sheet(book, pattern, new):
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("plan.xlsx", "w") as edited:
        for name in plain.namelist():
            text = plain.read(name).decode()
            edited.writestr(name, re.sub(pattern, new, text) if name.endswith("sheet1.xml") else text)


@pytest.mark.needs("lines")
@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
@pytest.mark.parametrize("title", ["Draft", "Timetable"])
def test_a_hidden_sheet_is_left_out(state, title, caplog):
    book, _ = book_of()
    old = book.create_sheet(title, 0)
    for row in ROWS[:3]:
        old.append(row)
    old.sheet_state, book.active = state, 1
    assert times(book) == TIMES
    assert f"left out: sheet {title}" in caplog.text


@pytest.mark.needs("lines")
def test_a_second_visible_timetable_is_named(caplog):
    book, sheet = book_of()
    book.copy_worksheet(sheet).title = "Sunday"
    assert times(book) == TIMES
    assert "not sheet Sunday" in caplog.text


@pytest.mark.needs("lines")
def test_hidden_rows_and_columns_are_left_out_and_named(caplog):
    book, sheet = book_of([[*row, "departure" if row is ROWS[0] else time(23, 59)] for row in ROWS])
    sheet.row_dimensions[4].hidden = sheet.row_dimensions[5].hidden = sheet.column_dimensions["E"].hidden = True
    assert times(book) == {"Owl": TIMES["Owl"]}
    assert "row 4, 5" in caplog.text
    assert "column E" in caplog.text


@pytest.mark.needs("lines")
def test_merged_cells_count_for_all_that_they_cover():
    top = ["train", "station", "Times", None]
    book, sheet = book_of([["Winter"], top, [None, None, *ROWS[0][2:]], *ROWS[1:3], ["Later trains"], *ROWS[3:]])
    for cells in ("A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "C5:D5", "A6:D6", "A7:A8", "C7:D7"):
        sheet.merge_cells(cells)
    assert times(book) == TIMES


def test_a_vast_merged_range_is_refused():
    edit_sheet(book_of()[0], "</sheetData>", '</sheetData><mergeCells><mergeCell ref="A2:XFD1048576"/></mergeCells>')
    with pytest.raises(InputError, match="more than 10,000,000 cells"):
        times()


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("><f>C3</f><v/>", "never calculated"),
        ('><f t="shared" si="0"/>', "never calculated"),
        ('><f t="array" ref="D3">C3</f><v></v>', "never calculated"),
        ("><f>C3</f><v>0</v>", "never calculated"),  # as programs write it that cannot calculate
        (' t="e"><f>1/0</f><v>#DIV/0!</v>', "the error #DIV/0!"),
        (' s="1"><v>-0.2</v>', "no date or time"),
    ],
)
def test_a_cell_without_a_value_is_named(content, cause):
    edit_sheet(book_of()[0], '<c r="D3".*?</c>', f'<c r="D3"{content}</c>')
    with pytest.raises(InputError, match=f"cell D3: departure holds .*{cause}"):
        times()


@pytest.mark.needs("lines")
@pytest.mark.parametrize("content", [' s="1"><f>C3</f><v>0.9375</v>', ' t="str"><f>""</f><v></v>'])
def test_a_calculated_formula_counts_with_its_value(content):
    edit_sheet(book_of()[0], '<c r="D3".*?</c>', f'<c r="D3"{content}</c>')
    assert times() == TIMES


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("value", "pattern"),
    [
        (2205, r"00\:00"),
        (2205, '00":"00'),
        (2205, "0000"),
        (22.05, "0.00"),
        (time(0, 22, 5), "mm:ss"),
        (time(10, 5), 'h:mm" PM"'),
        (timedelta(hours=22, minutes=5), "[h]:mm"),
    ],
)
def test_a_number_shown_as_a_time(value, pattern):
    book, sheet = book_of()
    sheet["D2"], sheet["D2"].number_format = value, pattern
    assert times(book) == TIMES


@pytest.mark.needs("lines")
def test_a_train_number_is_read_as_it_is_shown():
    book, sheet = book_of()
    for row, (number, pattern) in enumerate([(42, "00000")] * 2 + [(7, '"RE "0')] * 2, 2):
        sheet.cell(row, 1, number).number_format = pattern
    assert list(times(book)) == ["00042", "RE 7"]


@pytest.mark.needs("lines")
def test_dates_counted_from_1904():
    book, sheet = book_of([ROWS[0], ["T", "P", None, datetime(2024, 5, 1, 23)], ["T", "Q", 1.25, None]])
    book.epoch, sheet["C3"].number_format = CALENDAR_MAC_1904, "hh:mm"
    assert times(book) == {"T": [(0, 0), (420, 420)]}
    assert load_railway("plan.xlsx").epoch == datetime(2024, 5, 1, 23)


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("value", "pattern"), [(0.25, "0%"), (0.25, "0.0 %"), (25, '0"%"'), (25, r"0\%"), ("25 %", "@")]
)
def test_percent_cells(value, pattern):
    from marl_rail.kinds.lines.formats.disruptions import read_disruptions
    from marl_rail.kinds.lines.scheduling.situation import Past

    times(book_of()[0])
    book, sheet = book_of([["kind", "percent"], ["slow", value]])
    sheet["B2"].number_format = pattern
    book.save("slow.xlsx")
    (slow,) = read_disruptions(Path("slow.xlsx"), load_railway("plan.xlsx"), Past())
    assert slow.order.factor == 1.25
