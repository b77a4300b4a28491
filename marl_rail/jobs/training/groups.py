"""The defaults of `algo=NAME` and `obs=NAME`, from the files of Hydra's config groups but without Hydra."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from marl_rail.bundled import CONFIGS
from marl_rail.formats.files.yaml_files import parse_yaml
from marl_rail.learners.registry import LEARNERS
from marl_rail.observations.registry import OBSERVATIONS

GROUPS = "algo", "obs"
DEFAULT_ALGO = "dqn"
DEFAULT_OBS = "image"
OBS_OF_ALGO = "override /obs@_global_.obs"


def group_defaults(names: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Return the `name` and the default options of the learner and of the observation, for those `names` or ours."""
    algo = names.get("algo", DEFAULT_ALGO)
    algo_keys = {} if LEARNERS.needed_for(algo) else _group_file("algo", algo)
    schema, *includes = algo_keys.pop("defaults", [algo])
    obs_of_algo = next((each[OBS_OF_ALGO] for each in includes if isinstance(each, dict)), DEFAULT_OBS)
    obs = names.get("obs", obs_of_algo)
    obs_keys = {} if OBSERVATIONS.needed_for(obs) else _group_file("obs", obs)
    return {"algo": learner_defaults(schema.removesuffix("_schema")) | algo_keys, "obs": {"name": obs} | obs_keys}


def learner_defaults(name: str) -> dict[str, Any]:
    """Return a learner's name, with the default options if it is built in. A plug-in's may lack defaults."""
    is_built_in = name in LEARNERS.names() and not LEARNERS.needed_for(name)
    return {"name": name} | (asdict(LEARNERS[name].options()) if is_built_in else {})


def _group_file(group: str, name: str) -> dict[str, Any]:
    path = CONFIGS / group / f"{name}.yaml"
    return parse_yaml(path.read_text(encoding="utf-8")) if path.is_file() else {}
