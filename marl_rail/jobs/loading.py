"""Build the railway that `env=` describes. Its size, its trains and its breakdown rate may be `[min, max]` ranges."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.errors import naming, require, require_one_of, require_whole
from marl_rail.formats.environments.environment_file import GENERATOR_KEYS, changed, mention_other_kinds_rules
from marl_rail.formats.environments.request import PRIORITY_SOURCES, PathLike, Request, Source, find
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.formats.files.text import reading
from marl_rail.jobs.kind import kind_named, kind_of
from marl_rail.kind_registry import DEFAULT_KIND
from marl_rail.plugins import Registry
from marl_rail.railway.mixtures import Mixture, Varied
from marl_rail.railway.model import Railway
from marl_rail.railway.own_layouts import OwnLayouts
from marl_rail.sim.registry import rulebook_class

DEFAULT_SIZE = 3  # for a registered generator

Count = int | Sequence[int] | None  # a number, or a range `[min, max]`
LayoutFactory = Callable[[np.random.Generator, int], Source]

LAYOUTS: Registry[LayoutFactory] = Registry("env")


def register_layouts(name: str, factory: LayoutFactory) -> None:
    """Make `env=name` available. `factory(rng, size)` returns a new layout, in any form that `env=` takes.

    >>> import networkx
    >>> def passing_loop(rng, size):
    ...     return networkx.DiGraph([(0, 1), (1, 2), (1, 3), (2, 4), (3, 4), (4, 5)])
    >>> marl_rail.register_layouts("passing_loop", passing_loop)
    >>> len(marl_rail.load_railway("passing_loop", trains=2).trains)
    2
    """
    require(callable(factory), f"{name} needs a function that makes a layout, not {factory!r}")
    LAYOUTS.add(name, factory, factory)


@dataclass(frozen=True)
class _Keys:
    """The keywords of `load_railway`."""

    trains: Any
    size: Any
    timetable: Path | None
    state: Path | None
    priorities: str
    of_file: Mapping[str, Any]  # those that replace keys of an environment file
    rules: Mapping[str, Any]


def load_railway(
    env: Source = "station",
    *,
    trains: Count = None,
    size: Count = None,
    timetable: PathLike | None = None,
    state: PathLike | None = None,
    priorities: str = "auto",
    mirror: bool | None = None,
    timing: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    rules: Mapping[str, Any] | None = None,
) -> Railway:
    """Build the railway that `env` describes. The keywords replace what it says.

    >>> railway = marl_rail.load_railway("station", trains=3, rules={"headway": 2})
    >>> len(railway.trains), railway.rules.headway
    (3, 2)
    """
    require_one_of("priorities", priorities, PRIORITY_SOURCES)
    of_file = {"mirror": mirror, "timing": timing, "dates": dates, "encoding": encoding}
    return _load(env, _Keys(trains, size, _path(timetable), _path(state), priorities, of_file, rules or {}))


def env_name(env: Any) -> str:
    """Return what messages and results call an environment."""
    if isinstance(env, list | tuple):
        return f"[{','.join(map(env_name, env))}]"
    return env.name if isinstance(env, Railway) else str(env)


def _path(given: PathLike | None) -> Path | None:
    return None if given is None else Path(given).expanduser()


def _load(env: Source, keys: _Keys) -> Railway:
    if isinstance(env, Railway):
        return _changed_railway(env, keys)
    if isinstance(env, list | tuple):
        return _mixture(env, keys, env_name(env))
    if isinstance(env, str) and LAYOUTS.is_loaded(env):
        return _over_ranges(partial(_own_layouts, env, LAYOUTS[env], keys), keys.size, keys.trains)
    with files_as_input():
        request = find(env)
        spec = changed(request.spec, keys.of_file)
        files_given: dict[str, Any] = {"timetable": keys.timetable, "state": keys.state, "priorities": keys.priorities}
        request = replace(request, spec=spec, trains=keys.trains, size=keys.size, **files_given)
        with reading(spec.dates, spec.encoding):
            files = request.layout_files
    if files:
        with naming(f"{request.name} has no stations.csv, so each of its files is read as a layout"):
            return _mixture(files, replace(keys, rules=_merged(spec.rules, keys.rules)), request.name)
    request = with_ranges_lifted(request)
    return _over_ranges(partial(_read, request, keys.rules), request.size, request.trains)


def _over_ranges(load: Callable[[Any, Any], Railway], size: Any, trains: Any) -> Railway:
    """Return `load(size, trains)`, or a family of such railways if either is a range."""
    sizes = range_in("size", size)
    train_counts = range_in("trains", trains)
    if not (sizes or train_counts):
        return load(size, trains)
    require_whole(1, 10**9, trains=train_counts and train_counts[0])
    railway = Varied(partial(_with_defaults, load, size, trains), sizes, train_counts).as_railway()
    _require_can_be_mixed(railway)
    return railway


def _with_defaults(load: Callable[[Any, Any], Railway], size: Any, trains: Any, *drawn: int | None) -> Railway:
    """Call `load` with the size and the number of trains that were drawn, and with the given ones for None."""
    drawn_size, drawn_trains = drawn
    return load(size if drawn_size is None else drawn_size, trains if drawn_trains is None else drawn_trains)


def _read(request: Request, rules: Mapping[str, Any], size: Any, trains: Any) -> Railway:
    """Have the kind that recognises a request read it."""
    spec = request.spec
    with naming(request.name):
        is_range = rate_range_in(spec.rules.get("breakdown_rate")) is not None
    read_rules = spec.rules | {"breakdown_rate": None} if is_range else spec.rules
    request = replace(request, size=size, trains=trains, spec=replace(spec, rules=read_rules))
    with files_as_input(), reading(spec.dates, spec.encoding):
        railway = kind_named(request.recognised_kind() or DEFAULT_KIND).read(request)
    return _under_rules(railway, _merged(spec.rules, rules), is_built=False)


def _merged(rules: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the rules with these changes. None changes nothing, but an unknown key is kept, to be refused."""
    return {**changes, **rules, **{key: value for key, value in changes.items() if value is not None}}


def _mixture(envs: Sequence[Source], keys: _Keys, name: str) -> Railway:
    require(envs, "env is an empty list")
    railway = Mixture(tuple(_load(env, keys) for env in envs)).as_railway(name)
    _require_can_be_mixed(railway)
    return railway


def _require_can_be_mixed(railway: Railway) -> None:
    kind = kind_of(railway)
    require(kind.can_be_mixed, f"{railway.name}: {kind.name} cannot be mixed, since their results differ in form")


def _own_layouts(name: str, factory: LayoutFactory, keys: _Keys, size: Any, trains: Any) -> Railway:
    require_whole(0, 10**9, size=size)
    make = partial(_made_by, name, factory, replace(keys, size=None, trains=trains))
    railway = OwnLayouts(name, make, DEFAULT_SIZE if size is None else size).as_railway()
    _require_can_be_mixed(railway)
    return railway


def _made_by(name: str, factory: LayoutFactory, keys: _Keys, random: np.random.Generator, size: int) -> Railway:
    made = factory(random, size)
    with naming(f"env={name}"):
        railway = _load(made, keys)
        require(railway.family is None, f"its function must give one layout, and {railway.name} stands for several")
    return railway


def _changed_railway(railway: Railway, keys: _Keys) -> Railway:
    """Return a railway that is already built under other rules, which is all that can still change."""
    given = {"trains": keys.trains, "size": keys.size, "timetable": keys.timetable, "state": keys.state}
    for key, value in (given | {key: keys.of_file[key] for key in ("mirror", "timing")}).items():
        require(value is None, f"{key} cannot change a railway that is already built")
    return _under_rules(railway, keys.rules, is_built=True) if keys.rules else railway


def _under_rules(railway: Railway, changes: Mapping[str, Any], is_built: bool) -> Railway:
    """Return the railway with these changes to its rules, which its rulebook must have."""
    stated = {key for key, value in changes.items() if value is not None}
    if "breakdown_rate" in stated:
        rates = rate_range_in(changes["breakdown_rate"])
        railway = replace(railway, breakdown_range=rates)
        changes = {**changes, "breakdown_rate": rates[1]} if rates else changes
    railway = kind_of(railway).under_rules(railway, changes, is_built)
    mention_other_kinds_rules(railway.name, railway.rules, changes, kind_of(railway).has_published_rules)
    rulebook_class(railway).check(railway)
    return replace(railway, stated_rules=railway.stated_rules | stated)


def range_in(key: str, value: Any, number_type: type = Integral) -> tuple[Any, Any] | None:
    """Return the ends of a range, or None if the value is no list."""
    if not isinstance(value, list | tuple):
        return None
    numbers = all(isinstance(end, number_type) and not isinstance(end, bool) for end in value)
    what = "whole numbers" if number_type is Integral else "numbers"
    is_range = len(value) == 2 and numbers and value[0] <= value[1]
    require(is_range, f"a range of {key} is [least,most], with two {what}, not {list(value)}")
    plain = int if number_type is Integral else float
    return plain(value[0]), plain(value[1])


def rate_range_in(value: Any) -> tuple[float, float] | None:
    """Return the ends of a range of breakdown rates, or None if the value is no list."""
    ends = range_in("rules.breakdown_rate", value, Real)
    require(ends is None or (ends[0] >= 0 and ends[1] <= 1), f"rules.breakdown_rate must be from 0 to 1, not {value}")
    return ends


def with_ranges_lifted(request: Request) -> Request:
    """Move the ranges of an environment file into the request's own keys, unless those replace them."""
    spec = request.spec
    if isinstance(spec.trains, list) and spec.trains and all(isinstance(end, Real) for end in spec.trains):
        trains = spec.trains if request.trains is None else request.trains
        request = replace(request, trains=trains, spec=replace(spec, trains=None))
    for generator in GENERATOR_KEYS:
        for key in ("size", "trains"):
            settings = getattr(request.spec, generator) or {}
            if isinstance(settings.get(key), list):
                value = settings[key] if getattr(request, key) is None else getattr(request, key)
                without_it: dict[str, Any] = {generator: settings | {key: None}}
                request = replace(request, spec=replace(request.spec, **without_it), **{key: value})
    return request
