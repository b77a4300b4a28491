"""Tell whether `env=` names plain track, on which trains choose their routes."""

from marl_rail.assumptions import collecting_assumptions
from marl_rail.errors import InputError
from marl_rail.formats.environments.environment_file import GENERATOR_KEYS
from marl_rail.formats.environments.request import Request
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES
from marl_rail.kinds.stations.formats import read_matrix
from marl_rail.notices import each_once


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
        return path.suffix.lower() == ".txt"
    try:
        with each_once(silent=True), collecting_assumptions():
            read_matrix(path)
    except InputError:
        return False
    return True
