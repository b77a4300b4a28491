"""`env=` names a bundled environment, a file or a folder. Here it is found, for a kind of railway to read."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeAlias

import networkx as nx

from marl_rail.bundled import ENVS, LAYOUTS
from marl_rail.errors import InputError, naming, require
from marl_rail.formats.edge_lists import is_edge_list, read_edge_list
from marl_rail.formats.environments.environment_file import Environment, read_environment, with_changes
from marl_rail.formats.environments.json_railways import JsonFile, json_paths, read_json_file
from marl_rail.formats.files.json_files import is_json
from marl_rail.formats.files.safekeeping import in_natural_order
from marl_rail.formats.graphml import GRAPHML_SUFFIX, read_graphml
from marl_rail.formats.line_tables import LINE_TABLES, find_table, holds_line_tables, read_line
from marl_rail.formats.tables.sheets import Location, tables_in
from marl_rail.kind_registry import KINDS, kind_module
from marl_rail.plugins import is_reserved
from marl_rail.railway.line import Line
from marl_rail.railway.model import OwnRules, Railway

MAX_TRAINS = 100_000  # that are generated or placed at random
PRIORITY_SOURCES = "auto", "table", "train_id"
ENVIRONMENT_SUFFIXES = ".yaml", ".yml"
LAYOUT_SUFFIXES = ".txt", ".csv", GRAPHML_SUFFIX

PathLike: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = "PathLike | Railway | nx.Graph[Any] | Sequence[Source]"


@cache
def bundled_files() -> Mapping[str, Path]:
    """Return the file of each environment that ships with the package, by name."""
    return dict(sorted((path.stem, path) for path in ENVS.rglob("*.yaml")))


def bundled_names() -> list[str]:
    """Return the names of the environments that ship with the package."""
    return list(bundled_files())


def find(env: object) -> Request:
    """Find the environment that `env` names. Any other file or folder counts as an environment with that layout."""
    if isinstance(env, nx.Graph):
        return Request("graph", Path(), Environment(), env)
    if not isinstance(env, str | os.PathLike):
        raise InputError(f"env must be a name, a path, a networkx graph, a Railway or a list of such, not {env!r}")
    name = os.fspath(env)
    path = Path(name).expanduser()
    if isinstance(env, str) and name in bundled_names() and (is_reserved("env", name) or not _holds_a_railway(path)):
        path = bundled_files()[name]
    require(name and path.exists(), f"env={name} is no file, folder or bundled name ({', '.join(bundled_names())})")
    if path.is_dir():
        advice = f"turn it into tables with python -m marl_rail.convert source={name} out=DIR"
        require(not _is_only_a_feed(path), f"{name} is a GTFS feed; {advice}")
        return Request(name, path, Environment(layout="."))
    if path.suffix.lower() in ENVIRONMENT_SUFFIXES:
        return Request(name, path.parent, read_environment(path))
    return Request(name, path.parent, Environment(layout=path.name))


def _is_only_a_feed(folder: Path) -> bool:
    return (folder / "stop_times.txt").is_file() and not find_table(folder, "timetable")


def _holds_a_railway(path: Path) -> bool:
    return path.is_dir() and bool(tables_in(path) or json_paths(path))


@dataclass
class Request:
    """A request is an environment, with the keys that replace what it says. Its files are read once, when needed."""

    name: str
    folder: Path
    spec: Environment
    graph: nx.Graph[Any] | None = None
    trains: Any = None  # a number; in the loader also a range
    size: Any = None
    timetable: Path | None = None
    state: Path | None = None
    priorities: str = "table"

    @cached_property
    def path(self) -> Path | None:
        """Return the file or folder of the layout, or None if the environment describes its track itself."""
        if not self.spec.layout:
            return None
        for path in (self.folder / self.spec.layout, LAYOUTS / self.spec.layout):
            if path.exists():
                return path
        raise InputError(f"layout {self.spec.layout} is neither in {self.folder} nor bundled")

    @cached_property
    def json_files(self) -> list[JsonFile]:
        """Return the layout's JSON file, or those of its folder. A folder with a line's tables has none."""
        if self.path is None:
            return []
        if not self.path.is_dir():
            return [read_json_file(self.path)] if is_json(self.path) else []
        paths = json_paths(self.path)
        if not paths or find_table(self.path, "stations"):
            return []
        return [read_json_file(path) for path in paths]

    def only_json_file(self) -> JsonFile:
        """Return the one problem or level that a plan is checked against."""
        count = len(self.json_files)
        require(count == 1, f"{self.path} holds {count} problems or levels; give the one that the plan is for")
        return self.json_files[0]

    @cached_property
    def layout_files(self) -> list[Path]:
        """Return the files of a folder that holds one layout in each, or nothing for any other environment.

        Where it has environment files, the other files are the ones that those name.
        """
        if self.path is None or not self.path.is_dir() or json_paths(self.path):
            return []
        if any(find_table(self.path, table) for table in (*LINE_TABLES, "timetable")):
            return []
        if Request(self.name, self.path, Environment(layout=".")).recognised_kind():
            return []
        files = [path for path in self.path.iterdir() if path.is_file() and not path.name.startswith(".")]
        environments = [path for path in files if path.suffix.lower() in ENVIRONMENT_SUFFIXES]
        if environments and Path(self.name).expanduser() == self.path:
            return in_natural_order(environments)
        return in_natural_order([path for path in files if path.suffix.lower() in LAYOUT_SUFFIXES])

    @cached_property
    def track_graph(self) -> nx.Graph[Any] | None:
        """Return the graph that was given, or that of an edge list or a GraphML file, or None for other track."""
        if self.path is None:
            return self.graph
        in_seconds = self.spec.timing == "seconds"
        if self.path.suffix.lower() == GRAPHML_SUFFIX:
            return read_graphml(self.path, in_seconds)
        has_timetable = bool(self.timetable or self.spec.timetable or self.spec.generate is not None)
        return read_edge_list(self.path, in_seconds, has_timetable) if is_edge_list(self.path) else None

    @cached_property
    def line(self) -> Line | None:
        """Return the stations and sections of an undirected graph or of tables, or None if the track has none."""
        if (graph := self.track_graph) is not None:
            with naming(self.name):
                require(not graph.is_multigraph(), "a multigraph is not supported; give a section's `tracks` instead")
                if graph.is_directed():
                    return None
                advice = "for running times, give a directed graph of signals, or a timetable"
                require(self.spec.timing == "steps", f"timing=seconds does not apply to an undirected graph; {advice}")
                return Line(graph)
        if self.path is None or not holds_line_tables(self.path):
            return None
        self.refuse("a line")
        return read_line(self.path)

    def rules(self, defaults: OwnRules) -> OwnRules:
        """Return the rules that the environment states, with `defaults` for those that it does not."""
        with naming(self.name):
            return with_changes(defaults, self.spec.rules)

    def recognised_kind(self) -> str | None:
        """Return the first kind of railway that recognises the request. Later ones are not imported."""
        return next((kind for kind in KINDS if kind_module(kind, "recognition").recognises(self)), None)

    def table_needs(self, where: Location) -> list[str]:
        """Return what each kind has tried a table as, and what that needs, for a table that none of them reads."""
        modules = (kind_module(kind, "recognition") for kind in KINDS)
        return [needs for module in modules if hasattr(module, "table_needs") for needs in module.table_needs(where)]

    def refuse(self, what: str, *keys: str) -> None:
        """Raise InputError if one of these keys is given, or `timing`, since they do not apply to `what`."""
        self.refuse_keys(what, *keys)
        needs = "an origin-destination matrix, or a directed graph"
        require(self.spec.timing == "steps", f"{self.name}: timing=seconds needs {needs}")

    def refuse_keys(self, what: str, *keys: str) -> None:
        for key in keys:
            given = getattr(self, key, None) or getattr(self.spec, key, None)
            require(not given, f"{self.name}: {key} and the like do not apply to {what}")

    def refuse_state(self) -> None:
        """Raise InputError if the trains' positions at the start are given."""
        require(self.state is None, f"{self.name}: state= is for circuits here; on a line, `schedule` takes it")

    def refuse_size(self) -> None:
        """Raise InputError if a size is given."""
        require(self.size is None, f"{self.name}: size applies only to generated layouts, such as env=generated")
