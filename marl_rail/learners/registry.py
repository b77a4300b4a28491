"""Learners by name. Each is imported only when it is used, since torch takes seconds to load."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail.bundled import MODELS
from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, read_checkpoint
from marl_rail.learners.base import Learner
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.notices import warn
from marl_rail.plugins import Registry, is_reserved

_MODULES = {
    "dqn": "marl_rail.learners.dqn",
    "ppo": "marl_rail.learners.ppo",
    "vdn": "marl_rail.learners.qmix",
    "qmix": "marl_rail.learners.qmix",
    "rollout": "marl_rail.learners.rollout",
    "imitation": "marl_rail.learners.imitation",
    "alphazero": "marl_rail.learners.alphazero",
}


class Algorithm(NamedTuple):
    """What `algo=NAME` stands for. `variant(keys, obs)` may give another algorithm for these keys and this `obs`."""

    learner: Any  # a subclass of Learner
    policy: Callable[[Checkpoint], TrainedPolicy]
    options: Any  # a dataclass
    variant: Callable[[Mapping[str, Any], str], Any] | None = None


@dataclass
class NoOptions:
    pass


LEARNERS: Registry[Algorithm] = Registry("algo", _MODULES)
IMITATION_METHODS: Registry[Algorithm] = Registry("imitation")  # by the name of the observation that brings it


def register_learner(name: str, learner: type[Learner], policy: type[TrainedPolicy], options: type = NoOptions) -> None:
    """Make `algo=name` available in this process. The fields of the dataclass `options` are its keys.

    >>> class Idle(marl_rail.Learner):
    ...     def __init__(self, options, task): ...
    ...     def learn(self, progress): ...
    ...     def restore(self, weights, training_state): ...
    ...     def weights(self):
    ...         return {}
    >>> class Eager(marl_rail.TrainedPolicy):
    ...     def choose(self, observations, masks):
    ...         return masks[:, 1:].argmax(axis=1) + 1
    >>> marl_rail.register_learner("idle", Idle, Eager)
    >>> run = marl_rail.train_policy(algo="idle", obs="vector", steps=1, episodes=2, compare=[], figures=[])
    <BLANKLINE>
    station, 2 episodes
    ...
    """
    for kind, base in ((learner, Learner), (policy, TrainedPolicy)):
        require(isinstance(kind, type) and issubclass(kind, base), f"{kind!r} is not a subclass of {base.__name__}")
    require(isinstance(options, type) and is_dataclass(options), f"the options must be a dataclass, not {options!r}")
    LEARNERS.add(name, Algorithm(learner, policy, options), learner)


def algorithm_for(keys: Mapping[str, Any], obs: str) -> Algorithm:
    """Return the algorithm that the keys `algo.*` choose on the observation of this name."""
    algorithm = LEARNERS[keys["name"]]
    variant = algorithm.variant(keys, obs) if algorithm.variant else None
    return variant or algorithm


def model_names() -> list[str]:
    return sorted(path.parent.name for path in MODELS.glob(f"*/{FILE_NAME}"))


def checkpoint_path(source: str | Path) -> Path:
    own = Path(source).expanduser()
    taken = not is_reserved("policy", str(source)) and (own / FILE_NAME).is_file()
    return MODELS / source if source in model_names() and not taken else own


def checked_device(name: str) -> str:
    """Return the full name of a torch device, or raise InputError if it cannot be used."""
    from marl_rail.models.tensors import pick_device  # needs torch

    return str(pick_device(name))


def load_trained(source: str | Path, device: str | None = None) -> TrainedPolicy:
    """Return the policy in a run's folder, in a checkpoint file, or shipped under this name.

    It runs on the CPU, wherever it was trained, unless `device` names another.
    """
    checkpoint = read_checkpoint(checkpoint_path(source))
    device = checked_device(device) if device else "cpu"
    if "device" in checkpoint.algo:
        checkpoint = replace(checkpoint, algo=checkpoint.algo | {"device": device})
    elif device != "cpu":
        warn(f"device has no effect on {source}: a policy of algo={checkpoint.algo['name']} always runs on the CPU.")
    try:
        LEARNERS.require_plugin(checkpoint.algo["name"], checkpoint.plugins)
        return algorithm_for(checkpoint.algo, checkpoint.obs["name"]).policy(checkpoint)
    except (TypeError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{source}: {error}") from None
