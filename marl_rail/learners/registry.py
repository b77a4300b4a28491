"""Learners by name. Each is imported only when it is used, since torch takes seconds to load."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail.bundled import MODELS
from marl_rail.errors import InputError, require_one_of
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, read_checkpoint
from marl_rail.learners.base import Learner, Task, TrainedPolicy

# A name -> (module, X), where it defines X, XOptions and XPolicy.
_CLASSES = {
    "dqn": ("dqn", "DQN"),
    "imitation": ("imitation.learner", "Imitation"),
    "actor_critic": ("actor_critic", "ActorCritic"),
    "q_table": ("classic.q_table", "QTable"),
    "sarsa": ("classic.sarsa", "Sarsa"),
    "policy_search": ("classic.policy_search", "PolicySearch"),
    "dispatcher": ("dispatcher.learner", "Dispatcher"),
}


class Algorithm(NamedTuple):
    learner: Callable[[Any, Task], Learner]
    options: Any  # a dataclass
    policy: Callable[[Checkpoint], TrainedPolicy]


def algorithm_names() -> list[str]:
    return list(_CLASSES)


def algorithm(name: str) -> Algorithm:
    require_one_of("algo", name, _CLASSES)
    module = importlib.import_module(f"{__package__}.{_CLASSES[name][0]}")
    return Algorithm(*(getattr(module, _CLASSES[name][1] + part) for part in ("", "Options", "Policy")))


def model_names() -> list[str]:
    return sorted(path.parent.name for path in MODELS.glob(f"*/{FILE_NAME}"))


def checkpoint_path(source: str | Path) -> Path:
    return MODELS / source if source in model_names() else Path(source).expanduser()


def load_policy(source: str | Path) -> TrainedPolicy:
    """The policy in a run's folder, in a checkpoint file, or shipped under this name."""
    checkpoint = read_checkpoint(checkpoint_path(source))
    try:
        return algorithm(checkpoint.algo["name"]).policy(checkpoint)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{source}: {error}") from None
