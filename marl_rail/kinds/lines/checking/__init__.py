"""The check of a schedule, which shares no code with the simulator."""

from dataclasses import replace
from pathlib import Path

from marl_rail.checking.options import FOR_SIGNALS, CheckOptions
from marl_rail.checking.verdict import Verdict
from marl_rail.errors import require
from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.json_files import is_json
from marl_rail.kinds.lines.checking.schedule_files import read_calls, read_timetabled
from marl_rail.kinds.lines.checking.schedules import check_schedule


def check_plan(request: Request, plan: Path, options: CheckOptions) -> Verdict:
    """Check a schedule against the line and the timetable that the request names."""
    timetabled = read_timetabled(request)
    options.refuse("a timetable", *FOR_SIGNALS, "flatland_python")
    require(not is_json(plan), f"{plan}: the plan for a timetable is a table, such as schedule.csv")
    given = {name: getattr(options, name) for name in ("headway", "early_departures")}
    timetabled = replace(timetabled, **{name: value for name, value in given.items() if value is not None})
    return check_schedule(timetabled, read_calls(plan, timetabled), str(plan))
