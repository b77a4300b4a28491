"""What `env=` accepts: a bundled name, an environment file, tables, a workbook, a layout file or a graph."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias

import networkx as nx

from marl_rail.bundled import ENVS, LAYOUTS
from marl_rail.errors import InputError, naming, require, require_at_least, require_one_of
from marl_rail.formats.benchmark_files import benchmark_files, read_benchmark_file, read_benchmark_folder
from marl_rail.formats.circuit_tables import is_operation, read_operations
from marl_rail.formats.environment_file import Environment, Journey, changed, read_environment
from marl_rail.formats.files import files_as_input
from marl_rail.formats.json_files import is_json
from marl_rail.formats.layouts import read_grid, read_matrix, read_transitions
from marl_rail.formats.levels import LevelFolder
from marl_rail.formats.line_tables import find_table, read_line
from marl_rail.formats.sheets import TEXT_SUFFIXES, Location, is_workbook, tables_in
from marl_rail.formats.text import reading
from marl_rail.formats.timetable import PRIORITY_SOURCES, is_timetable, read_timetable
from marl_rail.formats.timetable_columns import UNDATED
from marl_rail.notices import warn
from marl_rail.railway.circuits import circuit_railway
from marl_rail.railway.drawing import mirrored
from marl_rail.railway.families import EitherWay, RandomLayouts
from marl_rail.railway.leaving import leaving_early
from marl_rail.railway.level import Level
from marl_rail.railway.line import Line
from marl_rail.railway.model import LEVEL_RULES, PARTS, PROBLEM_RULES, Family, Layout, Railway, Rules, Train
from marl_rail.railway.problem_track import ProblemFolder, problem_parts
from marl_rail.railway.random_levels import RandomLevels
from marl_rail.railway.routes import routed_train
from marl_rail.railway.signals import signal_layout
from marl_rail.railway.splits import ANY_START
from marl_rail.railway.traffic import Traffic, generate_trains
from marl_rail.railway.transitions import level_parts

NEWER_NAMES = ("flatland",)  # a user's folder had such a name first, and keeps it
RANDOM_TRAINS = 4
MOST_GENERATED_TRAINS = 100_000
TIMETABLE_RULES = {"shift": 30, "reward": "delay"}
CIRCUITS_ONLY = "days", "warm_up_days", "crew_first", "crew_every", "crew_minutes"
CIRCUIT_RULES = {"headway": 0, "reward": "delay"}

PathLike: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = "PathLike | Railway | nx.Graph[Any]"


def bundled_names() -> list[str]:
    return sorted(path.stem for path in ENVS.glob("*.yaml"))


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
        name, folder, spec = ("graph", Path(), Environment()) if isinstance(env, nx.Graph) else _describe(env)
    spec = changed(spec, {"mirror": mirror, "timing": timing, "dates": dates, "encoding": encoding})
    paths = (None if path is None else Path(path).expanduser() for path in (timetable, state))
    with files_as_input(), reading(spec.dates, spec.encoding):
        railway = _Request(name, folder, spec, trains, size, *paths, priorities).railway(env)  # type: ignore[arg-type,call-arg]
    return _under_rules(railway, rules)


def _under_rules(railway: Railway, changes: Mapping[str, Any] | None) -> Railway:
    rules = changed(railway.rules, changes)
    idle = [f"rules.{key}" for key in CIRCUITS_ONLY if getattr(rules, key) != getattr(Rules, key)]
    if idle and railway.kind in ("timetable", "routing"):
        warn(f"{railway.name}: only circuits have {', '.join(idle)}, so it has no effect here.")
    return replace(
        railway, rules=rules, trains=leaving_early(railway.trains) if rules.early_departures else railway.trains
    )


def states_rule(env: Source, rule: str) -> bool:
    """Whether `env` sets the rule itself. A railway that is already built has set all."""
    return isinstance(env, Railway) or (not isinstance(env, nx.Graph) and rule in _describe(env)[2].rules)


def _holds_a_railway(path: Path) -> bool:
    return path.is_dir() and bool(tables_in(path) or benchmark_files(path))


def _describe(env: object) -> tuple[str, Path, Environment]:
    """The environment's name, the folder that its paths start from, and its keys."""
    if not isinstance(env, str | os.PathLike):
        raise InputError(f"env must be a name, a path, a networkx graph or a Railway, not {env!r}")
    name = os.fspath(env)
    path = Path(name).expanduser()
    if isinstance(env, str) and name in bundled_names() and not (name in NEWER_NAMES and _holds_a_railway(path)):
        path = ENVS / f"{name}.yaml"
    require(name and path.exists(), f"env={name} is no file, folder or bundled name ({', '.join(bundled_names())})")
    if path.is_dir():
        return name, path, Environment(layout=".")
    is_file_of_keys = path.suffix.lower() in (".yaml", ".yml")
    return name, path.parent, read_environment(path) if is_file_of_keys else Environment(layout=path.name)


@dataclass
class _Request:
    name: str
    folder: Path
    spec: Environment
    trains: int | None
    size: int | None
    timetable: Path | None
    state: Path | None
    priorities: str

    def railway(self, env: object) -> Railway:
        spec, path = self.spec, self._layout_path() if self.spec.layout else None
        if path and (path.is_dir() or is_workbook(path)) and is_operation(path):
            self._refuse("circuits", "trains", "size", "timetable", "generate", "mirror", "either_way")
            return circuit_railway(read_operations(path, self.state), self._rules(CIRCUIT_RULES), self.name)
        require(self.state is None, f"{self.name}: state= is for circuits here; on a line, `schedule` takes it")
        if spec.random_layouts is not None:
            return self._generated()
        if spec.random_levels is not None:
            return self._generated_levels()
        require(self.size is None, f"{self.name}: size applies only to generated layouts, such as env=generated")
        if isinstance(env, nx.Graph):
            require(not env.is_multigraph(), "a multigraph is not supported; give a section's `tracks` instead")
            track = signal_layout(env, spec.timing == "seconds") if isinstance(env, nx.DiGraph) else Line(env)
            return self._with_traffic(track, None, RANDOM_TRAINS)
        if path is None:
            with naming(self.name):
                layout = read_transitions(spec.transitions or [])
            return self._with_traffic(layout, None, RANDOM_TRAINS)
        return self._from_file(path)

    def _refuse(self, what: str, *keys: str) -> None:
        for key in keys:
            given = getattr(self, key, None) or getattr(self.spec, key, None)
            require(not given, f"{self.name}: {key} and the like do not apply to {what}")
        require(self.spec.timing == "steps", f"{self.name}: timing=seconds needs an origin-destination matrix")

    def _rules(self, usual: Mapping[str, Any]) -> Rules:
        with naming(self.name):
            return changed(Rules(), {**usual, **self.spec.rules})

    def _layout_path(self) -> Path:
        for path in (self.folder / self.spec.layout, LAYOUTS / self.spec.layout):
            if path.exists():
                return path
        raise InputError(f"layout {self.spec.layout} is neither in {self.folder} nor bundled")

    def _generated(self) -> Railway:
        self._refuse("generated layouts", "timetable", "generate", "mirror", "either_way")
        with naming(self.name):
            family = changed(changed(RandomLayouts(), self.spec.random_layouts), {"trains": self.spec.trains})
            family = changed(family, {"trains": self.trains, "size": self.size})
        return Railway(*family.build(family.pick(0, ANY_START, 1.0)), self._rules({}), self.name, family=family)

    def _generated_levels(self) -> Railway:
        self._refuse("generated levels", "timetable", "generate", "mirror", "either_way")
        with naming(self.name):
            family = changed(changed(RandomLevels(), self.spec.random_levels), {"trains": self.spec.trains})
            return self._of_family(changed(family, {"trains": self.trains, "size": self.size}))

    def _of_family(self, family: RandomLevels | LevelFolder | ProblemFolder) -> Railway:
        """The member with most trains stands for all, so that there is room for each train of any."""
        return self._of_benchmark(family.build(family.largest), family)

    def _of_benchmark(self, parts: tuple[Any, ...], family: Family | None = None) -> Railway:
        built = dict(zip(PARTS, parts, strict=False))
        what, rules = ("Flatland levels", LEVEL_RULES) if built["level"] else ("DISPLIB problems", PROBLEM_RULES)
        if not isinstance(family, RandomLevels):
            self._refuse(what, "trains", "timetable", "generate", "mirror", "either_way")
        return Railway(**built, rules=self._rules(rules), name=self.name, family=family)

    def _from_benchmark_files(self, path: Path) -> Railway:
        if path.is_dir():
            return self._of_family(read_benchmark_folder(path))
        read = read_benchmark_file(path)
        return self._of_benchmark(level_parts(read) if isinstance(read, Level) else problem_parts(read))

    def _from_file(self, path: Path) -> Railway:
        if (benchmark_files(path) and not find_table(path, "stations")) if path.is_dir() else is_json(path):
            return self._from_benchmark_files(path)
        suffix, book = path.suffix.lower(), path.is_dir() or is_workbook(path)
        if path.is_dir() or (book and any(find_table(path, kind) for kind in ("stations", "sections", "connections"))):
            self._refuse("a line")
            # An environment file names its traffic itself.
            own = find_table(path, "timetable") if Path(self.name).expanduser() == path else None
            return self._with_traffic(read_line(path), own, None)
        if book or suffix in TEXT_SUFFIXES:
            where = (find_table(path, "timetable") if book else None) or Location(path)
            if where.sheet or is_timetable(where):
                return self._with_traffic(None, where, None)
            return self._with_traffic(read_matrix(path, self.spec.timing == "seconds"), None, RANDOM_TRAINS)
        expected = (
            "expected .yaml (environment), .csv or .xlsx (tables), .json or .json.gz (level or problem) or .txt (grid)"
        )
        require(suffix == ".txt", f"{path}: {expected}" + "; `convert` reads a GTFS feed" * (suffix == ".zip"))
        self._refuse("a grid")
        return self._with_traffic(read_grid(path), None, RANDOM_TRAINS)

    def _with_traffic(self, track: Line | Layout | None, own: Location | None, usual: int | None) -> Railway:
        """Without a `track`, the timetable implies it."""
        spec, name, epoch, zone = self.spec, self.name, None, None
        timetable = self.timetable or (self.folder / spec.timetable if spec.timetable else own)
        if isinstance(track, Layout):
            wanted = timetable or spec.generate is not None
            require(not wanted, f"{name}: a timetable needs a line, with stations and sections")
            layout, traffic = track, self._routed_trains(track, usual)
        elif timetable:
            require(self.trains is None, f"{name}: trains={self.trains} does not apply to a timetable")
            line, traffic, epoch, zone = read_timetable(timetable, track, self.priorities)
            layout = line.layout
        elif track is None:
            raise InputError(f"{name}: a line needs stations and sections, or a timetable")
        elif spec.generate is not None:
            layout, (traffic, epoch) = track.layout, self._generated_trains(track)
        else:
            layout, traffic = track.layout, self._routed_trains(track.layout, usual)
        layout = mirrored(layout) if spec.mirror else layout
        require(not (spec.either_way and epoch), f"{name}: either_way is for trains without a timetable")
        family = EitherWay(layout, traffic) if spec.either_way else None
        return Railway(layout, traffic, self._rules(TIMETABLE_RULES if epoch else {}), name, epoch, family, zone=zone)

    def _generated_trains(self, line: Line) -> tuple[tuple[Train, ...], datetime]:
        with naming(self.name):
            plan = changed(changed(Traffic(), self.spec.generate), {"trains": self.trains})
            require(plan.trains <= MOST_GENERATED_TRAINS, f"trains is limited to {MOST_GENERATED_TRAINS}")
            return generate_trains(line, plan), UNDATED

    def _routed_trains(self, layout: Layout, usual: int | None) -> tuple[Train, ...]:
        wanted = next((each for each in (self.trains, self.spec.trains, usual) if each is not None), None)
        with naming(self.name):
            if wanted is None:
                raise InputError("there is no timetable.csv")
            return _routed_trains(layout, wanted)


def _routed_trains(layout: Layout, trains: int | list[Any]) -> tuple[Train, ...]:
    if not isinstance(trains, list):
        require_at_least(1, trains=trains)
        require(trains <= MOST_GENERATED_TRAINS, f"trains is limited to {MOST_GENERATED_TRAINS}")
        return tuple(Train(str(k)) for k in range(trains))
    routed = []
    for k, entry in enumerate(trains):
        require(isinstance(entry, dict), f"train {k} needs the keys origin and destination")
        plan = changed(Journey(name=k), entry)
        ends = str(plan.origin), str(plan.destination)
        train = routed_train(layout, str(plan.name), *ends, plan.start, plan.priority, plan.heading)
        routed.append(replace(train, pace=plan.pace))
    require(len({train.name for train in routed}) == len(routed), "two trains have the same name")
    return tuple(routed)
