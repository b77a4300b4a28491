"""Keys that Python gives, checked and converted as those of a command are."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from marl_rail.errors import InputError


def dotted(keys: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested keys, so that `rules={"shift": 5}` becomes `rules.shift=5`."""
    flat: dict[str, Any] = {}
    for key, value in keys.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def literal(value: Any) -> Any:
    """Return plain values, in which OmegaConf finds nothing to interpolate."""
    if isinstance(value, Mapping):
        return {key: literal(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [literal(each) for each in value]
    if isinstance(value, str | PurePath):
        return str(value).replace("${", r"\${")
    return value.item() if isinstance(value, np.generic) else value


def as_word(value: Any) -> str:
    """Write a key's value as a command line has it, without quotes."""
    if isinstance(value, list):
        return f"[{','.join(map(as_word, value))}]"
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value).replace("\\${", "${")


@contextmanager
def _explained(prefix: str) -> Iterator[None]:
    try:
        yield
    except OmegaConfBaseException as error:
        raise InputError(f"{prefix}{error.full_key or ''}: {str(error).splitlines()[0]}") from None


def set_keys(config: DictConfig, keys: Mapping[str, Any], prefix: str = "") -> DictConfig:
    with _explained(prefix):
        for key, value in keys.items():
            OmegaConf.update(config, key, value, merge=isinstance(value, Mapping))
    return config


def as_object(config: DictConfig, prefix: str = "") -> Any:
    with _explained(prefix):
        return OmegaConf.to_object(config)


def typed(schema: type, keys: Mapping[str, Any], prefix: str = "") -> Any:
    """Return the dataclass `schema` with `keys` for its defaults. `prefix` stands before a key in a message."""
    with _explained(prefix):
        config = OmegaConf.structured(schema)
        OmegaConf.set_readonly(config, False)  # the dataclass may be frozen
    return as_object(set_keys(config, literal(keys), prefix), prefix)
