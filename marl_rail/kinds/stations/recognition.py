"""Tell whether `env=` names plain track, on which trains choose their routes."""

from marl_rail.assumptions import probing
from marl_rail.errors import InputError
from marl_rail.formats.edge_lists import is_edge_list
from marl_rail.formats.environments.environment_file import GENERATOR_KEYS
from marl_rail.formats.environments.request import Request
from marl_rail.formats.graphml import GRAPHML_SUFFIX
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES, Location
from marl_rail.kinds.stations.formats import MAX_SIGNALS, read_matrix


def recognises(request: Request) -> bool:
    """Tell whether no other kind needs to be asked. As the default kind, this one also gets what none recognises."""
    spec = request.spec
    if spec.random_layouts is not None:
        return True
    if request.timetable or spec.timetable or spec.generate is not None:
        return False
    if any(getattr(spec, key) is not None for key in GENERATOR_KEYS):
        return False
    path = request.path
    if path is None or path.is_dir():
        return path is None
    if path.suffix.lower() not in TEXT_SUFFIXES:
        return path.suffix.lower() in (".txt", GRAPHML_SUFFIX)
    try:
        with probing():
            return is_edge_list(path) or read_matrix(path) is not None
    except InputError:
        return False


def table_needs(where: Location) -> list[str]:
    """Say what a table would need to be read as track."""
    matrix = "a matrix, which needs the same signals in its header and its first column, and numbers between them"
    edge_list = "an edge list, which needs a CSV file with the columns from and to, and none for trains or their times"
    return [f"{matrix}. It is limited to {MAX_SIGNALS:,} signals", edge_list]
