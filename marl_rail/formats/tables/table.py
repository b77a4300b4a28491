"""The one reader of tables. It finds the header, and names the row of every problem and each column that is unused."""

import difflib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import islice
from pathlib import Path
from unicodedata import normalize

from marl_rail.assumptions import assume, name_unused
from marl_rail.errors import InputError, raise_problems, require
from marl_rail.formats.tables.cells import Cells, MergedCell, NumberCell, TitleCell, cell_error, column_letters
from marl_rail.formats.tables.sheets import Location, RowSource, mention_hidden, row_sources
from marl_rail.formats.tables.times import Calendar, Moment
from marl_rail.notices import some_of

HEADER_WITHIN = 30  # rows; a title may stand above the header
MAX_NUMBER = 10**7
TOTALS = ("total", "totals")  # in the first cell of a last row that is no data
TYPO_SIMILARITY = 0.8  # the similarity from which a name is suspected of being misspelt
MIN_LETTERS_FOR_TYPO = 6  # of a header that is still read with a typo; a shorter one may be another word
MAX_PROBLEMS = 100  # reading stops here
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ANSWERS = dict.fromkeys(("yes", "y", "true", "1", "x"), True) | dict.fromkeys(("no", "n", "false", "0", ""), False)

Columns = Mapping[str, tuple[str, ...]]  # our name for a column -> other headers that mean the same, the surest first
Meanings = dict[str, tuple[int, str]]  # a header's key -> its rank, and our name for its column


class CellError(InputError):
    """A problem in one column of a row, so that its message can name the cell."""

    def __init__(self, column: str, message: str) -> None:
        super().__init__(message)
        self.column = column


def parse_number(text: str) -> float:
    """Read a number with a decimal point or comma. Refuse one whose separator could stand for thousands."""
    if cause := cell_error(text):
        raise InputError(f"the cell {cause}")
    if not isinstance(text, NumberCell):
        signed = text.replace("\N{MINUS SIGN}", "-")
        require(_NUMBER.fullmatch(signed), f"{text!r} is not a number")
        unclear = _THOUSANDS.fullmatch(signed)
        require(not unclear, f"{text!r} could be thousands or decimals; write it without the separator")
        text = signed.replace(",", ".")
    require(abs(float(text)) <= MAX_NUMBER, f"{text} is larger than {MAX_NUMBER}")
    return float(text)


@lru_cache(maxsize=4096)  # each kind asks for the same headers again, in every file
def name_key(header: str) -> str:
    """Return a header's letters and digits in lower case, by which headers are compared."""
    return re.sub(r"[\W_]", "", header).casefold()


@dataclass(frozen=True, slots=True)
class Row:
    """A row has its cells under our names for the columns. Its methods raise CellError for a wrong cell."""

    line: int
    cells: dict[str, str]
    headers: Mapping[str, str]  # as the file spells them
    positions: Mapping[str, int] = field(default_factory=dict)  # of its cells in the file

    def has(self, column: str) -> bool:
        """Tell whether the cell is filled."""
        return bool(self.cells.get(column))

    def require(self, column: str, condition: object, message: str) -> None:
        if not condition:
            raise CellError(column, message)

    def text(self, column: str) -> str:
        """Return a cell that must be filled, as the spreadsheet shows it."""
        if not self.has(column):
            raise CellError(column, f"{self.headers.get(column, column)} is empty")
        cell = self.cells[column]
        shown = getattr(cell, "shown", "")
        return shown if shown and "." not in shown else str(cell)

    def known(self, column: str, names: Collection[str], what: str = "station") -> str:
        """Return a cell that must be one of `names`. The message for any other suggests a close one."""
        name = self.text(column)
        if name not in names:
            spelled = {other.casefold(): other for other in islice(names, 2000)}
            close = difflib.get_close_matches(name.casefold(), spelled, 1, 0.8)
            raise CellError(column, f"unknown {what} {name}" + (f"; is it {spelled[close[0]]}?" if close else ""))
        return name

    def number(self, column: str, minimum: float = 0, default: float | None = None) -> float:
        """Return a cell as a number of `minimum` or more. It may be empty only if there is a default."""
        if default is not None and not self.has(column):
            return default
        self.text(column)
        text = self.cells[column]
        try:
            number = int(text) if text.isdecimal() and len(text) < 7 else parse_number(text)
        except InputError as error:
            raise CellError(column, f"{self.headers[column]} {error}") from None
        if number < minimum:
            raise CellError(column, f"{self.headers[column]} must be {minimum:g} or more, not {text}")
        return number

    def whole(self, column: str, minimum: int = 0, default: int | None = None) -> int:
        """Return a cell as a whole number of `minimum` or more. It may be empty only if there is a default."""
        if default is not None and not self.has(column):
            return default
        number = self.number(column, -MAX_NUMBER)
        if number < minimum or number != int(number):
            wanted = f"must be a whole number of {minimum} or more"
            raise CellError(column, f"{self.headers[column]} {wanted}, not {self.text(column)}")
        return int(number)

    def without_unit(self, column: str, unit: str) -> "Row":
        """Return a row with this cell alone, less the pattern `unit` at its end."""
        cell = self.cells.get(column, "")
        bare = cell if isinstance(cell, NumberCell) else re.sub(rf"(?<=\d) ?({unit})$", "", cell, flags=re.IGNORECASE)
        return Row(self.line, {column: bare}, self.headers)

    def minutes(self, column: str, default: float | None = None) -> float:
        """Return the minutes in a cell that holds a number of them, or a time such as 0:05."""
        cell = self.cells.get(column, "")
        if not cell and default is not None:
            return default
        shown = cell.shown if isinstance(cell, NumberCell) else ""
        if not shown and cell.isdecimal():  # as nearly all are, and the patterns are slow
            return self.number(column)
        if clock := re.fullmatch(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?", shown or cell):
            return 60 * int(clock[1]) + int(clock[2]) + int(clock[3] or 0) / 60
        return self.without_unit(column, r"min(ute)?s?\.?|'").number(column)

    def yes(self, column: str) -> bool:
        """Tell whether a cell says yes. An empty one says no."""
        answer = self.cells.get(column, "")
        self.require(column, answer.casefold() in _ANSWERS, f"{self.headers.get(column)} is Yes or No, not {answer!r}")
        return _ANSWERS[answer.casefold()]

    def moment(self, column: str, calendar: Calendar, exact: bool = False) -> Moment:
        """Return a cell as a time, with its day if it has one. Unless it is `exact`, its seconds are dropped."""
        self.text(column)
        try:
            return (calendar.exact_moment if exact else calendar.moment)(self.cells[column])
        except InputError as error:
            raise CellError(column, f"{self.headers[column]} {self.text(column)!r} {error}") from None

    def date(self, column: str, calendar: Calendar) -> datetime | None:
        """Return the date that another column gives to a bare time in `column`, if any does."""
        source = next(filter(self.has, (f"{column}_date", "date")), None)
        if source is None:
            return None
        try:
            return calendar.day(self.cells[source])
        except InputError as error:
            raise CellError(source, f"{self.headers[source]} {self.text(source)!r} {error}") from None


class Table:
    """A table has rows, and collects the problems that are found in them.

    Use `with table.checking(row):` around the work on a row. End with `table.finish()`, which names each column of the
    file that is not in `headers` by then, and reports what went wrong.
    """

    def __init__(self, where: Location, headers: dict[str, str], rows: list[Row]) -> None:
        self.where = where
        self.headers = headers  # of the columns that are read
        self.rows = rows
        self.problems: list[str] = []
        self.total: Row | None = None  # a last row that was taken for a sum
        self.header: Cells = []  # the file's whole header row
        self.body: dict[int, Cells] = {}  # all cells of each row, by its number
        self.positions: dict[str, int] = {}  # of the columns that are read
        self.candidates: dict[str, list[int]] = {}  # the positions of all that could serve as each, the best first
        self.absent: dict[str, str] = {}  # the keys of the headers that the file could have, each with its column
        self.undecided: dict[str, str] = {}  # a message for each column whose two best candidates are equally good

    def cells_at(self, position: int) -> Cells:
        """Return the cells of one of the file's columns."""
        return [cells[position] if position < len(cells) else "" for cells in self.body.values()]

    def names_in(self, *columns: str) -> set[str]:
        """Return all that stands in these columns, and in the others that could serve as them."""
        return {cell for name in columns for k in self.candidates.get(name, ()) for cell in self.cells_at(k) if cell}

    def choose(self, column: str, score: Callable[[Cells], float]) -> None:
        """Of several columns that could serve as `column`, read the one whose cells score best. A tie changes none."""
        candidates = self.candidates.get(column, [])
        if len(candidates) < 2:
            return
        scores = {position: score(self.cells_at(position)) for position in candidates}
        candidates.sort(key=lambda position: -scores[position])
        if scores[candidates[0]] > scores[candidates[1]]:
            self.undecided.pop(column, None)
        self.positions[column] = candidates[0]
        self.headers[column] = self.header[candidates[0]]
        cells = dict(zip(self.body, self.cells_at(candidates[0]), strict=True))
        for row in filter(None, (*self.rows, self.total)):
            row.cells[column] = cells[row.line]

    def choose_by_names(self, column: str, names: Collection[str]) -> None:
        """Choose the column that has most of the `names` that other tables use."""
        self.choose(column, lambda cells: sum(cell in names for cell in set(cells)))

    def ignore(self, *columns: str) -> None:
        """Stop reading these columns, so that they are named as unused."""
        for column in filter(self.positions.__contains__, columns):
            del self.positions[column], self.headers[column], self.candidates[column]
            self.undecided.pop(column, None)
            for row in self.rows:
                row.cells.pop(column, None)

    def tidy_names(self, *columns: str) -> None:
        """Read a name such as 3.0, which pandas makes of 3, as 3. Warn of names that differ only in their spelling."""
        spellings = dict[str, str]()
        for row, column in ((row, column) for row in self.rows for column in columns if row.has(column)):
            if whole := re.fullmatch(r"(\d+)\.0", row.cells[column]):
                row.cells[column] = whole[1]
            name = row.text(column)
            first = spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)
            if first != name:
                taken = f"{name} is taken for another name than {first}"
                assume(self.place(row, column), taken, "They are spelled apart.", "Is that meant?", doubtful=True)

    def unused(self) -> dict[int, str]:
        """Return the header of each column that serves as none of ours, or its letters if it has only cells."""
        headed = {k: cell for k, cell in enumerate(self.header) if cell and not isinstance(cell, MergedCell)}
        rows = map(enumerate, self.body.values())
        filled = {k for row in rows for k, cell in row if cell and k not in headed and type(cell) is not MergedCell}
        unused = (headed.keys() | filled).difference(*self.candidates.values())
        return {position: headed.get(position) or column_letters(position) for position in sorted(unused)}

    def misspelt(self, header: str) -> str | None:
        """Return the missing column whose name an unknown header resembles, if there is one."""
        close = difflib.get_close_matches(name_key(header[:200].partition("(")[0]), self.absent, 1, TYPO_SIMILARITY)
        return self.absent[close[0]] if close else None

    def calendar(
        self, *columns: str, near: tuple[datetime, datetime] | None = None, zone: timedelta | None = None
    ) -> Calendar:
        """Return a calendar for the times in these columns and in the columns of dates."""
        dates = [name for name in self.headers if name.endswith("date")]
        return Calendar((row.cells.get(column, "") for row in self.rows for column in (*columns, *dates)), near, zone)

    def place(self, row: Row, column: str | None = None) -> str:
        """Name a row, or one of its cells, for a message."""
        return self.where.at(row.line, row.positions.get(column or ""))

    @contextmanager
    def checking(self, row: Row) -> Iterator[None]:
        """Note an InputError within the block as a problem of this row, and go on."""
        try:
            yield
        except InputError as error:
            self.problems.append(f"{self.place(row, getattr(error, 'column', None))}: {error}")
            if len(self.problems) >= MAX_PROBLEMS:
                self.finish()

    def close(self) -> list[str]:
        """Name the columns that are not read, and return the problems."""
        reason = "Both could be meant. The first has the content that fits better, or else the more usual header."
        for column, (_, *others) in self.candidates.items():
            if others and column not in self.undecided:
                taken = f"the column {self.headers[column]} is read, and not {some_of(self.header[k] for k in others)}"
                assume(self.where, taken, reason, "Remove the wrong one.", doubtful=True)
        unused = self.unused().values()
        hints = []
        for header in islice(unused, MAX_PROBLEMS):
            in_words = (self.absent.get(word) for word in re.split(r"[\W_]", header.casefold())[::-1])
            if meant := self.misspelt(header) or next(filter(None, in_words), None):
                hints.append(f"If {header} is meant as {meant}, name it so.")
        read = ", ".join(self.header[position] for position in sorted(self.positions.values()))
        name_unused(self.where, "column", unused, " ".join(hints) or f"The columns read are {read}.")
        if self.total and self.total not in self.rows[-1:]:
            assume(self.place(self.total), "this row is ignored", "It looks like a sum.", "If not, rename Total.")
        return [*self.undecided.values()] or self.problems

    def finish(self) -> None:
        """Name the columns that are not read, and raise InputError if any problem was noted."""
        raise_problems(self.close())

    def refuse_error_cells(self) -> None:
        """Raise InputError if any cell holds a spreadsheet's error, or has no value."""
        checked = ((row, name, cell_error(cell)) for row in self.rows for name, cell in row.cells.items())
        named = (f"{self.place(row, name)}: {self.headers[name]} {cause}" for row, name, cause in checked if cause)
        raise_problems(list(islice(named, MAX_PROBLEMS)))


def read_table(
    where: Path | Location,
    required: Columns,
    optional: Columns | None = None,
    may_be_empty: bool = False,
    with_typos: bool = True,
) -> Table:
    """Read a table with these columns. Of several for one, a filled one counts, and then the surest header."""
    asked = where if isinstance(where, Location) else Location(where)
    meaning = _meanings({**required, **(optional or {})}, with_typos)
    source, line, header = _find_header(asked, meaning, required)
    table = Table(source.where, {}, [])
    _take_header(table, line, header, meaning)
    for number, cells in source.rows():
        if number <= line or cells == header or any(type(cell) is TitleCell for cell in cells[:2]):
            continue
        named = {name: cells[position] for name, position in table.positions.items() if position < len(cells)}
        if any(cell and cell != table.headers[name] for name, cell in named.items()):
            table.rows.append(Row(number, named, table.headers, table.positions))
            table.body[number] = cells
        # In a text file that is most often a decimal comma or a name with a comma. In a sheet it is a note.
        if not table.where.sheet and any(cells[len(header) :]):
            table.problems.append(f"{table.where}, row {number}: more cells than the header has")
    for column in table.candidates:
        table.choose(column, any)
    if table.rows and _is_total(table.rows[-1], required):
        table.total = table.rows.pop()
    table.refuse_error_cells()
    require(table.rows or table.total or may_be_empty, f"{table.where}: there are no rows below the header")
    return table


def _is_total(row: Row, required: Columns) -> bool:
    """Tell whether a row is a sum, and not the row of a train or a station that is called Total."""
    first = min(row.positions, key=row.positions.__getitem__)
    filled = [cell for name, cell in row.cells.items() if cell and name != first]
    # The first two columns say what a row is about. Later ones may be empty, as the last call's track is.
    is_data = all(map(row.has, islice(required, 2))) and len(filled) > 1 and not all(map(_NUMBER.fullmatch, filled))
    return name_key(row.cells.get(first, "")) in TOTALS and not is_data


def _take_header(table: Table, line: int, header: Cells, meaning: Meanings) -> None:
    """Give the table each column that we know, with the surest of its headers first."""
    keys = {k: _key(cell, meaning) for k, cell in enumerate(header) if not isinstance(cell, MergedCell)}
    table.header = header
    for (_, name), position in sorted((meaning[key], k) for k, key in keys.items() if key in meaning):
        table.candidates.setdefault(name, []).append(position)
        surest = table.positions.setdefault(name, position)
        table.headers[name] = header[surest]
        if position != surest and keys[position] == keys[surest]:
            table.undecided[name] = f"{table.where.at(line)}: more than one column means {header[surest]}"
    table.absent = {key: name for key, (_, name) in meaning.items() if name not in table.headers and key.isalnum()}
    typos = [f"the column {header[k]} is read as {name}" for name, k in table.positions.items() if "?" in keys[k]]
    assume(table.where, typos, "It is one letter away, and no other column fits.", "Rename it.", doubtful=True)


def _columns_in(cells: Cells, meaning: Meanings) -> set[str]:
    """Return our names for the columns that a row would have as a header."""
    keys = (_key(cell, meaning) for cell in cells)
    return {meaning[key][1] for key in keys if key in meaning}


def _find_header(where: Location, meaning: Meanings, required: Columns) -> tuple[RowSource, int, Cells]:
    """Return the first source with all required columns, with the number and the cells of its header."""
    missing = list(required)
    closest = None
    found = list[tuple[RowSource, int, Cells]]()
    for source in row_sources(where):
        best = None
        for line, cells in islice(source.rows(), HEADER_WITHIN):
            names = _columns_in(cells, meaning)
            lacking = [name for name in required if name not in names]
            if len(lacking) < len(missing):
                missing = lacking
                closest = source
            # Of a header in two tiers, the lower one says more.
            if best and (lacking or len(names) <= best[0] or not source.where.sheet):
                break
            best = None if lacking else (len(names), line, cells)
        if best:
            found.append((source, *best[1:]))
        if found and not source.where.sheet:
            break
    chosen = found[0][0] if found else closest
    if chosen:
        mention_hidden(chosen.where, where)
    if len(found) > 1:
        others = some_of(other.where.sheet for other, _, _ in found[1:])
        taken = f"this sheet is read, and not sheet {others}"
        assume(found[0][0].where, taken, "It is the first with these columns.", "Hide the others.", doubtful=True)
    wanted = ", ".join(" or ".join((name, *required[name][:1])) for name in missing)
    require(found, f"{where}: the header has no column for {wanted}")
    return found[0]


def possible_headers(where: Location, columns: Columns) -> Iterator[set[str]]:
    """Yield, for each row near the top, those of the columns that it would have as a header."""
    meaning = _meanings(columns)
    for source in row_sources(where):
        yield from (_columns_in(cells, meaning) for _, cells in islice(source.rows(), HEADER_WITHIN))


def has_columns(where: Location, columns: Columns) -> bool:
    """Tell whether some row near the top is a header with all these columns."""
    return set(columns) in possible_headers(where, columns)


def _meanings(columns: Columns, with_typos: bool = True) -> Meanings:
    """Return the rank and our name for each header's key. One with a note ranks lower, and one with a typo lowest."""
    meaning: Meanings = {}
    for name, others in columns.items():
        for rank, header in enumerate((name, *others)):
            meaning.setdefault(name_key(header), (rank, name))
            meaning.setdefault(name_key(header) + "()", (rank + 1000, name))
            if with_typos and len(name_key(header)) >= MIN_LETTERS_FOR_TYPO:
                meaning.setdefault(name_key(header) + "?", (rank + 2000, name))
    return meaning


def _key(header: str, meaning: Collection[str]) -> str:
    """Return a header's key in `meaning`.

    A note in brackets may follow a name, unless it is a unit that is not ours.
    """
    header = header[:200]
    noted = re.fullmatch(r"(.+)[(\[](?!(h|hrs?|hours?|s|secs?|seconds?)\.?[)\]])[^()]*[)\]]", header, re.IGNORECASE)
    word = name_key(header)
    if word in meaning:
        return word
    if noted:
        return name_key(noted[1]) + "()"
    if not word.isalpha() or re.search(r"[(\[]", header):
        return word
    near = [key for key in meaning if key.endswith("?") and _is_one_edit_from(word, key[:-1])]
    return near[0] if len(near) == 1 else word


def _is_one_edit_from(word: str, meant: str) -> bool:
    """Tell whether two different words have a Damerau-Levenshtein distance of 1, and the same first letter."""
    if abs(len(word) - len(meant)) > 1 or word[0] != meant[0]:
        return False
    while word and word[:1] == meant[:1]:
        word = word[1:]
        meant = meant[1:]
    is_swapped = word[:2][::-1] + word[2:] == meant
    return word[1:] in (meant, meant[1:]) or word == meant[1:] or is_swapped
