"""Tell whether `env=` names the folder or the workbook of a signalled railway, or asks for generated ones."""

from marl_rail.formats.environments.request import Request
from marl_rail.formats.line_tables import find_table
from marl_rail.formats.tables.sheets import Location, is_workbook


def recognises(request: Request) -> bool:
    """One table is too little evidence, since a folder of layouts may have a track.csv, and a line its trains.csv."""
    path = request.path
    if path is None or not (path.is_dir() or is_workbook(path)):
        return request.spec.random_signalled is not None
    found = {name for name in ("track", "route", "signal", "stock", "train") if find_table(path, name)}
    is_line = find_table(path, "stations") or find_table(path, "timetable")
    return len(found) > 1 and bool(found & {"track", "route", "signal"}) and not is_line


def table_needs(where: Location) -> list[str]:
    """Say what a workbook would need to be read as this kind."""
    needs = "a signalled railway, which needs the sheets track, signals, stock and trains, or routes and trains"
    return [needs] if is_workbook(where.path) else []
