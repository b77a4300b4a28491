"""config.yaml: the keys with which a job ran."""

from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from marl_rail.errors import InputError, require
from marl_rail.formats.environment import bundled_names
from marl_rail.formats.files import write_atomically
from marl_rail.formats.text import read_text
from marl_rail.jobs.config import JobConfig
from marl_rail.plugins import located
from marl_rail.railway.model import Railway

CONFIG_FORMAT = 1
FILE_NAME = "config.yaml"


def settings_of(config: JobConfig, **replaced: Any) -> dict[str, Any]:
    """Paths become absolute, so that `resume` works from any folder. A railway that Python gave is left out."""
    given = {each.name: getattr(config, each.name) for each in fields(config)} | replaced
    settings = {"format": CONFIG_FORMAT, **_plain(given), "out": None, "ray": None, "plugins": located(config.plugins)}
    for key in ("env", "timetable"):
        if settings[key] and settings[key] not in bundled_names():
            settings[key] = str(Path(settings[key]).expanduser().resolve())
    return settings


def _plain(value: Any) -> Any:
    if isinstance(value, Railway):
        return None
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(asdict(value))
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else str(value) if isinstance(value, Path) else value


def write_settings(path: Path, settings: dict[str, Any]) -> None:
    write_atomically(path, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))


def read_settings(folder: Path) -> dict[str, Any]:
    path = folder / FILE_NAME
    try:
        saved = yaml.safe_load(read_text(path))
    except yaml.YAMLError:
        raise InputError(f"{path}: not valid YAML") from None
    known = isinstance(saved, dict) and saved.pop("format", None) == CONFIG_FORMAT
    require(known, f"{path}: not of format {CONFIG_FORMAT}")
    return {"in_turn": True, **saved}  # runs from before that key took turns
