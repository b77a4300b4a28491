"""Build the railway that `env=` describes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from marl_rail.errors import require, require_one_of
from marl_rail.formats.environments.environment_file import changed
from marl_rail.formats.environments.request import PathLike, Request, Source, find
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.formats.files.text import reading
from marl_rail.formats.timetables.timetable import PRIORITY_SOURCES
from marl_rail.jobs.kinds.registry import kind_that_reads
from marl_rail.notices import warn
from marl_rail.railway.leaving import leaving_early
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebooks.circuits.rulebook import Circuits
from marl_rail.sim.rulebooks.registry import rulebook_class


def load_railway(
    env: Source = "station",
    *,
    trains: int | None = None,
    size: int | None = None,
    timetable: PathLike | None = None,
    state: PathLike | None = None,
    priorities: str = "auto",
    mirror: bool | None = None,
    timing: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    rules: Mapping[str, Any] | None = None,
) -> Railway:
    """Build the railway that `env` describes. The keywords replace what it says."""
    if isinstance(env, Railway):
        given = {"trains": trains, "size": size, "timetable": timetable, "state": state}
        for key, value in (given | {"mirror": mirror, "timing": timing}).items():
            require(value is None, f"{key} cannot change a railway that is already built")
        undone = env.rules.early_departures and (rules or {}).get("early_departures") is False
        require(not undone, "rules.early_departures cannot be taken back from a railway that is already built")
        return _under_rules(env, rules) if rules else env
    require_one_of("priorities", priorities, PRIORITY_SOURCES)
    with files_as_input():
        found = find(env)
        spec = changed(found.spec, {"mirror": mirror, "timing": timing, "dates": dates, "encoding": encoding})
        request = Request(
            found.name, found.folder, spec, found.graph, trains, size, _path(timetable), _path(state), priorities
        )
        with reading(spec.dates, spec.encoding):
            railway = kind_that_reads(request).read(request)
    return _under_rules(railway, rules)


def _path(given: PathLike | None) -> Path | None:
    return None if given is None else Path(given).expanduser()


def _under_rules(railway: Railway, changes: Mapping[str, Any] | None) -> Railway:
    """Return the railway with these changes to its rules, which its rulebook must have."""
    railway = replace(railway, rules=changed(railway.rules, changes))
    rulebook = rulebook_class(railway)
    rulebook.check(railway)
    foreign = set(Circuits.extra_rules) - set(rulebook.extra_rules)
    idle = [f"rules.{rule}" for rule in railway.rules.changed() if rule in foreign]
    if idle:
        warn(f"{railway.name}: only circuits have {', '.join(idle)}, so it has no effect here.")
    if railway.rules.early_departures:
        return replace(railway, trains=leaving_early(railway.trains))
    return railway
