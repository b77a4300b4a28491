"""The check of a plan for a signalled railway. It shares only the readers of the tables with the simulator."""

from pathlib import Path

from marl_rail.checking.options import CheckOptions
from marl_rail.checking.verdict import Verdict
from marl_rail.errors import require
from marl_rail.formats.environments.request import Request
from marl_rail.kinds.signalled.checking.files import read_plan
from marl_rail.kinds.signalled.checking.rules import check_signalled
from marl_rail.kinds.signalled.formats.reading import read_signalled
from marl_rail.kinds.signalled.model import TrackLayout
from marl_rail.kinds.signalled.rules import DEFAULT_RULES


def check_plan(request: Request, plan: Path, options: CheckOptions) -> Verdict:
    """Check schedule.csv and blocking.csv, of which `plan` is either, against the railway that the request names."""
    require(request.path, f"{request.name} is generated, and only a railway with tables can be checked")
    assert request.path
    what = "a signalled railway"
    options.refuse(what, "timetable", "trains", "priorities", "headway", "early_departures", "flatland_python")
    railway = read_signalled(request.path)
    rules = request.rules(DEFAULT_RULES)
    setup = rules.setup if options.setup is None else options.setup
    release = rules.release if options.release is None else options.release
    if not isinstance(railway.infrastructure, TrackLayout):
        options.refuse("a table of routes", "setup", "release")
        setup = release = 0
    return check_signalled(railway, read_plan(plan, railway), setup, release)
