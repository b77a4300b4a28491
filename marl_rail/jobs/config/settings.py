"""The keys with which a job ran, as plain values for config.yaml."""

from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.formats.environments.request import bundled_names
from marl_rail.jobs.config.common import JobConfig
from marl_rail.jobs.config.stored import CONFIG_FORMAT
from marl_rail.jobs.loading import LAYOUTS
from marl_rail.plugins import located
from marl_rail.railway.model import Railway


def settings_of(config: JobConfig, **replaced: Any) -> dict[str, Any]:
    """Return a job's keys as plain values. Paths become absolute, so that `resume` works from any folder."""
    given = {each.name: getattr(config, each.name) for each in fields(config)} | replaced
    settings = {"format": CONFIG_FORMAT, **_plain(given), "out": None, "ray": None, "plugins": located(config.plugins)}
    return settings | {"env": _located(settings["env"]), "timetable": _located(settings["timetable"])}


def _located(source: Any) -> Any:
    """Return a name as it is and a path as an absolute one, or a list of such. Return None if Python gave any."""
    if isinstance(source, list):
        members = [_located(member) for member in source]
        return None if None in members else members
    if not isinstance(source, str) or not source:
        return None
    return source if source in (*bundled_names(), *LAYOUTS.names()) else str(Path(source).expanduser().resolve())


def _plain(value: Any) -> Any:
    if isinstance(value, Railway):
        return None
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(asdict(value))
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value
