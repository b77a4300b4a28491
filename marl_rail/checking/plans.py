"""The railway's file tells which kind of plan is to be checked."""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from marl_rail.checking.options import CheckOptions
from marl_rail.checking.verdict import Verdict, demand
from marl_rail.errors import naming, require
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.json_railways import JsonFile
from marl_rail.formats.environments.request import PathLike, Request, find
from marl_rail.formats.files.json_files import is_json
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.formats.files.text import reading
from marl_rail.kinds.displib.checking import check_solution
from marl_rail.kinds.displib.files import is_problem, is_solution, problem_of
from marl_rail.kinds.flatland.checking.actions import check_actions
from marl_rail.kinds.flatland.formats.drawings import level_in
from marl_rail.kinds.lines.checking.schedule_files import read_calls, read_timetabled
from marl_rail.kinds.lines.checking.schedules import check_schedule

FOR_TIMETABLES = "timetable", "trains", "priorities", "headway", "early_departures", "dates"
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
            check = _check_on_json if request.json_files else _check_on_line
            verdict = check(request, path, options)
    if options.expect is not None:
        _demand_value(path, verdict, options.expect)
    return verdict


def _request(env: PathLike, options: CheckOptions) -> Request:
    found = find(env)
    return Request(
        name=found.name,
        folder=found.folder,
        spec=changed(found.spec, {"dates": options.dates, "encoding": options.encoding}),
        graph=None,
        trains=options.trains,
        size=None,
        timetable=Path(options.timetable).expanduser() if options.timetable else None,
        state=None,
        priorities=options.priorities or "table",
    )


def _check_on_line(request: Request, plan: Path, options: CheckOptions) -> Verdict:
    timetabled = read_timetabled(request)
    options.refuse("a timetable", "flatland_python")
    require(not is_json(plan), f"{plan}: the plan for a timetable is a table, such as schedule.csv")
    given = {name: getattr(options, name) for name in ("headway", "early_departures")}
    timetabled = replace(timetabled, **{name: value for name, value in given.items() if value is not None})
    return check_schedule(timetabled, read_calls(plan, timetabled), str(plan))


def _check_on_json(request: Request, plan: Path, options: CheckOptions) -> Verdict:
    file = _only_file(request)
    require(not is_solution(file.content), f"{file.path} is a DISPLIB solution; give its problem first")
    if is_problem(file.content):
        options.refuse("a DISPLIB problem", *FOR_TIMETABLES, "flatland_python")
        with naming(file.path):
            problem = problem_of(file.content, file.name)
        return check_solution(problem, plan)
    with naming(file.path):
        level = level_in(file.content, file.name)
    options.refuse("a Flatland level", *FOR_TIMETABLES)
    require(
        not request.spec.rules, f"{request.name} changes the level's rules, which flatland-rl cannot; give the level"
    )
    return check_actions(level, plan, options.flatland_python)


def _only_file(request: Request) -> JsonFile:
    count = len(request.json_files)
    require(count == 1, f"{request.path} holds {count} problems or levels; give the one that the plan is for")
    return request.json_files[0]


def _demand_value(plan: Path, verdict: Verdict, expected: Decimal) -> None:
    """Raise BrokenRuleError unless the verdict's value rounds to the expected one."""
    last_digit = 10.0 ** min(0, int(expected.as_tuple().exponent))
    agrees = abs(verdict.value - float(expected)) <= last_digit / 2 + ROUNDING
    demand(agrees, f"{plan}: the {verdict.measure} is not {expected}; the plan has {verdict.text}")
