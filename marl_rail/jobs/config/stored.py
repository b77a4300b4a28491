"""Write config.yaml with the source of each value and a checksum, and read it back."""

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from marl_rail.errors import InputError, naming, require
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.formats.files.yaml_files import MAX_YAML_BYTES, parse_yaml
from marl_rail.notices import warn

CONFIG_FORMAT = 1
LEARNING_SHARE = 0.7  # of a run's `minutes`; the rest is for compiling and the final comparison
FILE_NAME = "config.yaml"
CHECKSUM = "# crc32 "
LAST_KEYS = {"mode", "project", "entity", "group", "name"}  # of `wandb`, with which every run's file ends

# In a file without the key LITERAL_BASELINES, this list stands for the baselines of the railway's kind.
FORMER_DEFAULT_BASELINES = ["mcts", "safe", "greedy", "random"]
LITERAL_BASELINES = "compare_as_listed"
WITHOUT_SOURCE = (
    "format",
    LITERAL_BASELINES,
    "out",
    "ray",
    "resume",
    "workers",
)  # these say nothing of the run; the last are null


def write_settings(path: Path, settings: dict[str, Any], sources: Mapping[str, str] | None = None) -> None:
    """Write the settings with a checksum, by which `read_settings` notices damage.

    With `sources`, a comment beside each value says where it came from.
    """
    if settings.get("compare") == FORMER_DEFAULT_BASELINES:
        settings = {"format": CONFIG_FORMAT, LITERAL_BASELINES: True, **settings}
    text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    if sources is not None:
        for key, position in reversed(list(_comment_positions(yaml.compose(text, yaml.SafeLoader)))):
            if key not in WITHOUT_SOURCE:
                text = f"{text[:position]}  # {sources.get(key, 'default')}{text[position:]}"
    write_atomically(path, text + _checksum(text))


def _comment_positions(mapping: Any, prefix: str = "") -> Iterator[tuple[str, int]]:
    """Yield each dotted key with the place for its comment: after its value, or after the colon before a list."""
    for key, value in mapping.value:
        if isinstance(value, yaml.MappingNode):
            yield from _comment_positions(value, f"{prefix}{key.value}.")
        elif isinstance(value, yaml.SequenceNode) and value.value:
            yield prefix + key.value, key.end_mark.index + len(":")
        else:
            yield prefix + key.value, value.end_mark.index


def _checksum(text: str) -> str:
    return f"{CHECKSUM}{zlib.crc32(text.encode()):08x}\n"


def read_settings(folder: Path) -> dict[str, Any]:
    """Read the keys of a training run. The file is no input of the job that resumes it, which writes it anew."""
    path = folder / FILE_NAME
    with naming(path):
        try:
            require(path.stat().st_size <= MAX_YAML_BYTES, "it is too large for a run's settings")
            text = path.read_text(encoding="utf-8-sig")
        except (OSError, UnicodeError) as error:
            raise InputError(getattr(error, "strerror", "it is damaged, and not UTF-8")) from None
        saved = parse_yaml(text)
    known = isinstance(saved, dict) and saved.pop("format", None) == CONFIG_FORMAT
    require(known, f"{path}: not of format {CONFIG_FORMAT}")
    whole = isinstance(saved.get("wandb"), dict) and saved["wandb"].keys() >= LAST_KEYS
    require(whole, f"{path}: it is cut off or damaged, and lacks some of the run's settings")
    body, mark, _ = text.rpartition(CHECKSUM)
    if mark and not text.endswith(_checksum(body)):
        warn(f"{path} was edited or damaged since the run wrote it. It is used as it stands.")
    if not saved.pop(LITERAL_BASELINES, False) and saved.get("compare") == FORMER_DEFAULT_BASELINES:
        saved["compare"] = None
    return {"in_turn": True, **saved}  # runs from before that key took turns
