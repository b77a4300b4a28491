"""Check Flatland's actions with flatland-rl itself, which replays them in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from marl_rail.checking.options import FOR_SIGNALS, FOR_TIMETABLES, CheckOptions
from marl_rail.checking.verdict import Verdict
from marl_rail.errors import InputError, naming, require
from marl_rail.formats.environments.request import Request
from marl_rail.formats.files.json_files import is_json
from marl_rail.formats.tables.sheets import Location, row_sources
from marl_rail.formats.tables.table import parse_number
from marl_rail.kinds.flatland.formats.drawings import level_in
from marl_rail.kinds.flatland.formats.saving import level_content
from marl_rail.kinds.flatland.railway.level import Level

REPLAY = Path(__file__).parent / "driver" / "replay.py"
OWN_VENV = Path(".venv-flatland", "Scripts/python.exe" if os.name == "nt" else "bin/python")
ADVICE = "install flatland-rl==4.3.0 in a virtual environment, and name its Python with flatland_python=PATH"
ACTIONS = {str(action): action for action in range(5)}


def check_plan(request: Request, plan: Path, options: CheckOptions) -> Verdict:
    """Replay a file of actions on the level that the request names."""
    require(request.json_files, f"{request.name} has no plan to check; give the file of one level")
    file = request.only_json_file()
    with naming(file.path):
        level = level_in(file.content, file.name)
    options.refuse("a Flatland level", *FOR_SIGNALS, *FOR_TIMETABLES)
    advice = "which flatland-rl cannot; give the level"
    require(not request.spec.rules, f"{request.name} changes the level's rules, {advice}")
    return check_actions(level, plan, options.flatland_python)


def check_actions(level: Level, path: Path, python: str | None = None) -> Verdict:
    """Return the score of the actions in this file. All actions are allowed: a move into a conflict is refused."""
    actions = read_actions(path, len(level.trains), level.max_steps)
    found = _replayed(level, actions, flatland_python(python))
    parts = [f"score {found['score']:.6f}", f"{found['arrivals']} of {len(level.trains)} trains arrive"]
    if found["stops"]:
        parts.append(f"{found['stops_served']} of {found['stops']} stops served")
    parts += [f"{found['forced_halts']} forced halts", f"{found['steps']} steps in flatland-rl {found['version']}"]
    return Verdict("score", found["score"], ", ".join(parts))


def read_actions(path: Path, trains: int, max_steps: int) -> list[list[int]]:
    """Read a table without a header, which has a row for each step and an action for each train."""
    require(not is_json(path), f"{path}: the plan for a Flatland level is a table of actions, such as actions.csv")
    # Of the delimiters or sheets, the right one gives the first row most cells.
    source = max(row_sources(Location(path)), key=lambda source: len(next(iter(source.rows()), (0, ()))[1]))
    actions: list[list[int]] = []
    for line, cells in source.rows():
        filled = ((position, cell) for position, cell in enumerate(cells) if cell or position < trains)
        row = [_action(cell, source.where, line, position) for position, cell in filled]
        require(len(row) == trains, f"{source.where.at(line)}: {len(row)} actions, but the level has {trains} trains")
        require(len(actions) < max_steps, f"{source.where.at(line)}: the level has only {max_steps} steps")
        actions.append(row)
    require(actions, f"{path}: there are no actions")
    return actions


def _action(cell: str, where: Location, line: int, position: int) -> int:
    if cell in ACTIONS:
        return ACTIONS[cell]
    with suppress(InputError):
        number = parse_number(cell)
        if number in ACTIONS.values():
            return int(number)
    cause = f"{cell[:20]!r} is no action; the file has only the numbers 0 to 4, and no header"
    raise InputError(f"{where.at(line, position)}: {cause}")


def flatland_python(given: str | None = None) -> str:
    """Return the Python that has flatland-rl: the given one, that of `.venv-flatland`, or this one."""
    given = given or os.environ.get("FLATLAND_PYTHON")
    if given:
        found = shutil.which(Path(given).expanduser())
        require(found, f"{given} is no program; {ADVICE}")
        return str(found)
    for folder in (Path.cwd(), Path(__file__).resolve().parents[3]):
        if (folder / OWN_VENV).exists():
            return str(folder / OWN_VENV)
    library = find_spec("flatland")  # any folder of that name is found too, but has no origin
    require(library and library.origin, f"Flatland's actions are replayed in flatland-rl, which is not here; {ADVICE}")
    return sys.executable


def _replayed(level: Level, actions: list[list[int]], python: str) -> dict[str, Any]:
    task = json.dumps({"level": level_content(level), "actions": actions}, default=lambda array: array.tolist())
    done = subprocess.run([python, str(REPLAY)], input=task, capture_output=True, text=True, errors="replace")
    answer = done.stdout.strip().rpartition("\n")[2]
    if done.returncode or not answer.startswith('{"score"'):
        cause = done.stderr.strip().rpartition("\n")[2] or "it gives no result"
        raise InputError(f"{python} cannot replay the level: {cause}. If it lacks flatland-rl, {ADVICE}")
    return dict(json.loads(answer))
