"""Find the line and the timetable that `env=` names, or the traffic that it asks to have generated."""

from pathlib import Path

from marl_rail.errors import naming, require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.request import MAX_TRAINS, Request
from marl_rail.formats.line_tables import STATION, find_table, holds_line_tables
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES, Location, is_workbook
from marl_rail.formats.tables.table import possible_headers
from marl_rail.kinds.lines.formats.columns import TIMES, TRAIN
from marl_rail.kinds.lines.formats.printed_page import lacks_only_times
from marl_rail.kinds.lines.formats.timetable import is_timetable
from marl_rail.kinds.lines.generators.traffic import Traffic, generate_trains
from marl_rail.railway.line import Line
from marl_rail.railway.model import Train


def recognises(request: Request) -> bool:
    spec = request.spec
    return bool(timetable_of(request)) or spec.generate is not None or spec.random_lines is not None


def timetable_of(request: Request) -> Path | Location | None:
    """Return the timetable that was asked for, or the environment's, or the one that comes with the track."""
    if request.timetable:
        return request.timetable
    return request.folder / request.spec.timetable if request.spec.timetable else own_timetable(request)


def own_timetable(request: Request) -> Location | None:
    """Return the timetable that the file or folder of the layout holds, if there is one."""
    path = request.path
    if path is None:
        return None
    if holds_line_tables(path):
        is_named_itself = Path(request.name).expanduser() == path  # an environment file names its traffic
        return find_table(path, "timetable", is_timetable) if is_named_itself else None
    if not (is_workbook(path) or path.suffix.lower() in TEXT_SUFFIXES):
        return None
    table = (is_workbook(path) and find_table(path, "timetable", is_timetable)) or Location(path)
    return table if table.sheet or is_timetable(table) else None


def table_needs(where: Location) -> list[str]:
    """Say what a table would need to be read as a timetable, in either form."""
    columns = TRAIN | STATION | TIMES
    found = max(possible_headers(where, columns), key=len, default=set[str]())
    as_list = f"a timetable, which needs the columns {', '.join(columns)}"
    if found:
        present = ", ".join(column for column in columns if column in found)
        missing = ", ".join(column for column in columns if column not in found)
        as_list += f". The header has a column for {present}, but none for {missing}"
    as_page = (
        "a printed timetable, which needs Station or Train in its corner, names along both edges, and mostly times"
    )
    if lacks_only_times(where):
        as_page += ". It looks like a printed timetable, but no train has a time, such as 08:05"
    return [as_list, as_page]


def line_of(request: Request) -> Line | None:
    """Return the request's line, or None if it gives only a timetable, from which the line must be inferred."""
    has_timetable_only = request.line is None and request.path and (request.path.is_dir() or own_timetable(request))
    require(request.line or has_timetable_only, f"{request.name}: a timetable needs a line, with stations and sections")
    return request.line


def generated_trains(request: Request, line: Line) -> tuple[Train, ...]:
    """Return the trains that the key `generate` of the environment asks for."""
    with naming(request.name):
        traffic = changed(Traffic(), request.spec.generate)
        traffic = changed(traffic, {"trains": request.trains})
        require(traffic.trains <= MAX_TRAINS, f"trains is limited to {MAX_TRAINS}")
        return generate_trains(line, traffic)
