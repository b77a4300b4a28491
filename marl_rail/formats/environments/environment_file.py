"""The keys of an environment file and their types, with the keys `rules.*` that each kind adds."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

from marl_rail.errors import naming, require, require_one_of
from marl_rail.formats.files.yaml_files import read_yaml
from marl_rail.kind_registry import kind_modules
from marl_rail.notices import warn
from marl_rail.railway.model import OwnRules, Rules

FORMAT = 1
MAX_SETTING = 10**9
GENERATOR_KEYS = "random_layouts", "random_levels", "random_lines", "random_signalled"
TRACK_KEYS = "layout", *GENERATOR_KEYS, "transitions"

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Environment:
    """The keys of an environment file. docs/railways/railways.md describes them."""

    format: int = FORMAT
    layout: str = ""
    mirror: bool = False
    timing: str = "steps"
    trains: int | list | None = None  # type: ignore[type-arg]  # bare, for isinstance
    timetable: str | None = None
    generate: dict | None = None  # type: ignore[type-arg]
    random_layouts: dict | None = None  # type: ignore[type-arg]  # in place of `layout`
    random_levels: dict | None = None  # type: ignore[type-arg]  # in place of `layout`
    random_lines: dict | None = None  # type: ignore[type-arg]  # in place of `layout`
    random_signalled: dict | None = None  # type: ignore[type-arg]  # in place of `layout`
    transitions: list | None = None  # type: ignore[type-arg]  # in place of `layout`
    either_way: bool = False  # each episode has the layout or its mirror image
    dates: str | None = None
    encoding: str | None = None
    rules: dict = field(default_factory=dict)  # type: ignore[type-arg]

    def __post_init__(self) -> None:
        require_one_of("timing", self.timing, ("steps", "seconds"))
        given = [key for key in ("trains", "timetable", "generate") if getattr(self, key) is not None]
        require(len(given) < 2, f"{' and '.join(given)} exclude each other")
        tracks = [key for key in TRACK_KEYS if getattr(self, key) not in (None, "")]
        require(len(tracks) < 2, f"{' and '.join(tracks)} exclude each other")


def read_environment(path: Path) -> Environment:
    """Read an environment file, and check its format and the types of its keys."""
    keys = read_yaml(path)
    with naming(path):
        require(isinstance(keys, dict) and "format" in keys, f"an environment file starts with `format: {FORMAT}`")
        require(keys["format"] == FORMAT, f"format {keys['format']!r} is unknown; this version reads format {FORMAT}")
        require(any(keys.get(key) not in (None, "") for key in TRACK_KEYS), "the key `layout` is missing")
        return changed(Environment(), keys)


def changed(settings: Settings, changes: Mapping[str, Any] | None) -> Settings:
    """Return `settings` with the keys of `changes` that are not None, each checked against its declared type."""
    types = {key: hint for key, hint in get_type_hints(type(settings)).items() if key in vars(settings)}
    checked = {}
    for key, value in (changes or {}).items():
        require(key in types, f"unknown key {key}; the keys are {', '.join(types)}")
        if value is not None:
            value = value.item() if hasattr(value, "item") else value  # NumPy numbers
            kind = int | float if types[key] is float else types[key]
            fits = isinstance(value, kind) and isinstance(value, bool) == (kind is bool)
            require(
                fits, f"{key} must be of type {getattr(types[key], '__name__', types[key])}, not {reprlib.repr(value)}"
            )
            huge = isinstance(value, int | float) and not abs(value) <= MAX_SETTING
            require(not huge, f"{key} is limited to {MAX_SETTING}")
            checked[key] = value
    return replace(settings, **checked)  # type: ignore[type-var]


def rule_names() -> list[str]:
    """Return the name of every rule of every kind."""
    classes = Rules, *(module.RULES for module in kind_modules("rules"))
    return list(dict.fromkeys(rule.name for rules in classes for rule in fields(rules)))


def with_changes(rules: OwnRules, changes: Mapping[str, Any]) -> OwnRules:
    """Return the rules with these changes, leaving out those that are for another kind of railway."""
    for key in changes.keys() - vars(rules).keys():
        require(key in rule_names(), f"unknown key {key}; the keys are {', '.join(rule_names())}")
    return changed(rules, {key: value for key, value in changes.items() if key in vars(rules)})


def mention_other_kinds_rules(name: str, rules: Rules, changes: Mapping[str, Any], strict: bool) -> None:
    """Refuse the changes that are for another kind than that of `rules`. Unless `strict`, harmless ones only warn."""
    foreign = {key: value for key, value in changes.items() if key not in vars(rules)}
    for module in kind_modules("rules") if foreign else ():
        other = with_changes(module.RULES(), foreign)
        keys = ", ".join(f"rules.{rule}" for rule in other.changed())
        if keys:
            require(other.harmless_elsewhere and not strict, f"{name}: {keys} needs {other.made_for}")
            warn(f"{name}: only {other.made_for} have {keys}, so it has no effect here.")
