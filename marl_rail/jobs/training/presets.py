"""Presets: named files of training settings in configs/preset/, and the choice that `preset=auto` makes."""

import re
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from marl_rail.bundled import CONFIGS
from marl_rail.errors import naming, require, require_one_of
from marl_rail.formats.files.yaml_files import read_yaml
from marl_rail.jobs.config.keys import dotted, typed
from marl_rail.notices import tell, warn

PRESETS = CONFIGS / "preset"
SETTABLE = re.compile(r"obs|(obs|algo|rules|validation)\.\w+|actions|minutes|safety|in_turn|curriculum|masked_share")

Traits = Mapping[str, Any]  # what a preset's conditions ask about a run, such as its `algo` and its `obs`


@dataclass
class PresetCase:
    """Further settings of a preset, for the runs that meet a condition."""

    when: dict[str, Any]
    settings: dict[str, Any]


@dataclass
class Preset:
    """The content of a preset's file. A condition gives each trait a value, or a list of allowed values."""

    about: str = ""
    extends: str | None = None  # a bundled preset, whose settings come first
    auto: dict[str, Any] = field(default_factory=dict)  # the condition under which `preset=auto` takes it
    dropped_by: list[str] = field(default_factory=list)  # `preset=auto` drops it if the user gives one of these keys
    settings: dict[str, Any] = field(default_factory=dict)
    cases: list[Any] = field(default_factory=list)  # each a PresetCase, which OmegaConf cannot make within a list

    def settings_for(self, traits: Traits) -> dict[str, Any]:
        """Return the dotted keys that the preset sets for a run."""
        settings = read_preset(self.extends).settings_for(traits) if self.extends else {}
        settings |= dotted(self.settings)
        for case in self.cases:
            if _holds(case.when, traits):
                settings |= dotted(case.settings)
        return settings


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def read_preset(name: str) -> Preset:
    """Read a bundled preset by its name, or a user's own by its path."""
    if name.endswith((".yaml", ".yml")):
        return _read_file(Path(name).expanduser())
    require_one_of("preset", name, preset_names())
    return deepcopy(_read_bundled(PRESETS / f"{name}.yaml"))


@cache
def _read_bundled(path: Path) -> Preset:
    """Read a bundled preset only once, since `preset=auto` looks at several for every run."""
    return _read_file(path)


def _read_file(path: Path) -> Preset:
    content = read_yaml(path)
    with naming(path):
        preset: Preset = _as_dataclass(Preset, content, "a preset")
        preset.cases = [_as_dataclass(PresetCase, case, "each of the cases") for case in preset.cases]
        if preset.extends:
            require_one_of("extends", preset.extends, preset_names())
        for part in (preset, *preset.cases):
            for key in dotted(part.settings):
                require(SETTABLE.fullmatch(key), f"a preset cannot set {key}; give it as a key of the command")
    return preset


def automatic_preset(candidates: Collection[str], traits: Traits, given: Collection[str]) -> str:
    """Return the first candidate whose `auto` condition holds, or "none" with a message that says why."""
    for name in candidates:
        preset = read_preset(name)
        if not _holds(preset.auto, traits):
            continue
        causes = " and ".join(key for key in preset.dropped_by if key in given)
        if not causes:
            return name
        lost = len(preset.settings_for(traits))
        warn(f"preset=auto dropped {name} and its {lost} settings, because you gave {causes}. preset={name} keeps it.")
        return "none"
    tell("preset=auto took none, so the learner has its own defaults.")
    return "none"


def _as_dataclass(schema: type, content: Any, what: str) -> Any:
    require(isinstance(content, dict), f"{what} is a mapping with the key `settings`")
    return typed(schema, {str(key): value for key, value in content.items()})


def _holds(condition: Mapping[str, Any], traits: Traits) -> bool:
    return all(traits.get(key) in (value if isinstance(value, list) else [value]) for key, value in condition.items())
