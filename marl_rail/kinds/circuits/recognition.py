"""Tell whether `env=` names the workbook or the folder of a freight operation."""

from marl_rail.formats.environments.request import Request
from marl_rail.formats.tables.sheets import Location, is_workbook
from marl_rail.kinds.circuits.tables import is_operation


def recognises(request: Request) -> bool:
    path = request.path
    return path is not None and (path.is_dir() or is_workbook(path)) and is_operation(path)


def table_needs(where: Location) -> list[str]:
    """Say what a workbook would need to be read as this kind."""
    needs = "a workbook of circuits, which needs the sheets Stations and Closed circuits or Open circuits"
    return [needs] if is_workbook(where.path) else []
