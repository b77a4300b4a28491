"""YAML files, within limits, and without the readings of YAML that surprise people."""

import re
from pathlib import Path
from typing import Any

import yaml

from marl_rail.errors import InputError, naming, require
from marl_rail.formats.files.text import read_text

MAX_YAML_BYTES = 10_000_000  # bytes
MAX_VALUES = 300_000  # with aliases written out
MAX_DEPTH = 20  # levels
TEXT_KEYS = ("name", "origin", "destination", "layout", "timetable")  # 007, 1.10 and NO are names there
_TAG = "tag:yaml.org,2002:"
_GUESSED = {_TAG + kind for kind in ("int", "float", "bool", "timestamp")}

_Safe: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Safe):  # type: ignore[misc]
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        """Refuse a key that is given twice, and keep the values of `TEXT_KEYS` as text."""
        lines: dict[str, int] = {}
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                line = key.start_mark.line + 1
                require(
                    key.value not in lines, f"{key.value} is given twice, in lines {lines.get(key.value)} and {line}"
                )
                lines[key.value] = line
                if key.value in TEXT_KEYS and isinstance(value, yaml.ScalarNode) and value.tag in _GUESSED:
                    value.tag = _TAG + "str"
        return super().construct_mapping(node, deep)

    def whole_number(self, node: Any) -> Any:
        """Read a whole number, with 010 as ten and not as eight."""
        return int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else self.construct_yaml_int(node)


_Loader.add_constructor(_TAG + "int", _Loader.whole_number)
_Loader.add_implicit_resolver(_TAG + "float", re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789"))


def read_yaml(path: Path) -> Any:
    text = read_text(path, MAX_YAML_BYTES)
    with naming(path):
        return parse_yaml(text)


def parse_yaml(text: str) -> Any:
    """Return the content of YAML text. Raise InputError if it is invalid or beyond the limits."""
    try:
        _require_within_limits(text)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        cause = " ".join(re.sub(r'in "<\w+ string>", ', "", str(error)).split())
        raise InputError(f"not valid YAML: {cause[:500]}") from None


def _require_within_limits(text: str) -> None:
    """Refuse YAML that is too large or too deep. Its events come one by one, so nothing is built meanwhile."""
    values = 0
    opened = list[tuple[str | None, int]]()
    sizes = dict[str | None, int]()
    for event in yaml.parse(text, _Safe):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            require(len(opened) <= MAX_DEPTH, f"it is nested more than {MAX_DEPTH} levels deep")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            require(all(event.anchor != anchor for anchor, _ in opened), f"the alias {event.anchor} holds itself")
            values += sizes.get(event.anchor, 0)
        values += 1
        if values > MAX_VALUES:
            raise InputError(f"it has more than {MAX_VALUES:,} values")
