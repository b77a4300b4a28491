"""The railway's file tells which kind of plan is to be checked."""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from marl_rail.checking.options import CheckOptions
from marl_rail.checking.verdict import Verdict, demand
from marl_rail.errors import require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.request import PathLike, Request, find
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.formats.files.text import reading
from marl_rail.kind_registry import has_module, kind_module

ROUNDING = 1e-9


def check_plan(env: PathLike, plan: PathLike, options: CheckOptions | None = None) -> Verdict:
    """Return what the plan achieves on the railway, which is given as `schedule env=` takes it.

    It raises BrokenRuleError if the plan is not valid, and InputError if a file or an option cannot be used.
    """
    options = options or CheckOptions()
    path = Path(plan).expanduser()
    with files_as_input():
        request = _request(env, options)
        require(not path.is_dir(), f"{path} is a folder; give the schedule.csv, solution.json or actions.csv in it")
        with reading(request.spec.dates, request.spec.encoding):
            kind = request.recognised_kind()
            advice = "give a problem, a level, or a line with its timetable (timetable=FILE)"
            require(kind and has_module(kind, "checking"), f"{request.name} has no plan to check; {advice}")
            verdict: Verdict = kind_module(str(kind), "checking").check_plan(request, path, options)
    if options.expect is not None:
        _demand_value(path, verdict, options.expect)
    return verdict


def _request(env: PathLike, options: CheckOptions) -> Request:
    found = find(env)
    spec = changed(found.spec, {"dates": options.dates, "encoding": options.encoding})
    timetable = Path(options.timetable).expanduser() if options.timetable else None
    priorities = options.priorities or "table"
    return replace(found, spec=spec, trains=options.trains, timetable=timetable, priorities=priorities)


def _demand_value(plan: Path, verdict: Verdict, expected: Decimal) -> None:
    """Raise BrokenRuleError unless the verdict's value rounds to the expected one."""
    last_digit = 10.0 ** min(0, int(expected.as_tuple().exponent))
    agrees = abs(verdict.value - float(expected)) <= last_digit / 2 + ROUNDING
    demand(agrees, f"{plan}: the {verdict.measure} is not {expected}; the plan has {verdict.text}")
