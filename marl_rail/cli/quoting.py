"""Protect names and paths from Hydra's grammar, which gives meaning to spaces, brackets, commas and accents."""

import ast
import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import OverrideParseException

from marl_rail.errors import require
from marl_rail.jobs.config.keys import as_word, dotted

PATH_KEYS = {"env", "out", "resume", "init", "timetable", "timetables", "state", "disruptions", "policy", "compare"}
PATH_KEYS |= {"source", "route", "sweep", "figures", "ray", "plugins", "preset", "algo.also", "wandb.dir"}
PATH_KEYS |= {"mcts.guide", "search.warm_start", "algo.teacher", "algo.base", "callbacks"}
NAME_KEYS = {"wandb.name", "wandb.id", "wandb.project", "wandb.entity", "wandb.group"}  # which may refer to other keys
ALWAYS_LISTS = {"compare", "figures", "plugins", "algo.also", "callbacks"}
HYDRAS_FLAGS = "cfg", "package", "info", "config-path", "config-name", "config-dir", "experimental-rerun"
_SWEEP = re.compile(r"(choice|range|glob|sort|shuffle|tag|interval)\(.*\)")
_REFERENCE = re.compile(r"\\?\$\{(\w*)")
_RESOLVERS = "hydra", "now", "oc"


def without_dashes(words: Sequence[str], known: Sequence[str]) -> list[str]:
    """Turn each `--key=value` into `key=value`. A W&B agent passes keys so, with the values as Python writes them."""
    plain = []
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        if not (word.startswith("--") and equals) or any(
            flag.startswith(key) for flag in HYDRAS_FLAGS if key not in known
        ):
            plain.append(word)
            continue
        parsed = _python_value(value)
        if isinstance(parsed, dict):
            plain += [f"{name}={as_word(own)}" for name, own in dotted(parsed, f"{key}.").items()]
        else:
            plain.append(f"{key}={'null' if value == 'None' else value}")
    return plain


def _python_value(text: str) -> object:
    try:
        return ast.literal_eval(text) if text.startswith("{") else None
    except (ValueError, SyntaxError):
        return None


def quoted(word: str, sweep: bool, known: Sequence[str]) -> str:
    """Return a word of the command line with its names and paths quoted. Refuse a key that is not `known`."""
    written, equals, value = word.partition("=")
    key = written.lstrip("+")
    is_known = not (equals and written[:1].isalpha()) or re.split("[./@]", key)[0] in (*known, "hydra")
    require(is_known, f"unknown key {key}; the keys are {', '.join(known)}")
    if not equals or (key == "search.warm_start" and value.lower() in ("true", "false")):
        return word
    if key not in PATH_KEYS | NAME_KEYS and not _is_unreadable_text(word, value):
        return word
    is_path = key in PATH_KEYS and os.path.exists(value)  # noqa: PTH110 (Path.exists raises on a name that is too long)
    if sweep and not is_path and _SWEEP.fullmatch(value):
        return word
    choices = _parts(value) if sweep and not is_path else [value]
    return f"{written}={','.join(_value(key, choice, known) for choice in choices)}"


def _is_unreadable_text(word: str, value: str) -> bool:
    """Tell whether Hydra's grammar refuses a value that is no list or dict, such as a path in a plug-in's option."""
    if word.startswith("-") or value.startswith(("[", "{", "'", '"')) or _SWEEP.fullmatch(value):
        return False
    try:
        OverridesParser.create().parse_overrides([word])
    except OverrideParseException:
        return True
    return False


def _value(key: str, value: str, known: Sequence[str]) -> str:
    if value == "null" or _is_quoted(value):
        return value
    looks_listed = (key == "policy" and "," in value) or (key in ("policy", "env") and value.startswith("["))
    listed = looks_listed and not os.path.exists(value)  # noqa: PTH110
    if key in ALWAYS_LISTS or listed:
        inner = value[1:-1] if value[:1] == "[" and value[-1:] == "]" else value
        items = [part[1:-1] if _is_quoted(part) else part for part in _parts(inner) if part]
        return f"[{','.join(_quote(item, ()) for item in items)}]"
    return _quote(value, (*known, *_RESOLVERS) if key in NAME_KEYS else ())


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def _quote(text: str, references: Sequence[str]) -> str:
    """Quote text for Hydra. Each `${name}` is escaped, unless it is one of the `references`."""

    def escaped(match: re.Match[str]) -> str:
        is_escaped = match[0].startswith("\\")
        if references and (is_escaped or match[1] in references):
            return match[0]
        backslashes = "\\\\" if is_escaped else "\\"
        return backslashes + match[0]

    return QuotedString(_REFERENCE.sub(escaped, text), Quote.single).with_quotes()


def _parts(text: str) -> list[str]:
    """Split text at the commas that are outside brackets and quotes."""
    parts = [""]
    for piece in re.findall(
        r"""(?:^|(?<=[,\[ ]))(?:'[^']*'|"[^"]*")|\[[^\[\]]*\]|\([^()]*\)|\{[^{}]*\}|.""", text, re.DOTALL
    ):
        if piece == ",":
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]
