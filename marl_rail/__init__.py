"""Multi-agent deep reinforcement learning and planning on railways. The names below are the public Python API."""

import importlib
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from marl_rail.errors import InputError as InputError
    from marl_rail.jobs.collecting import collect as collect
    from marl_rail.jobs.environments import aec_env as aec_env
    from marl_rail.jobs.environments import batch_env as batch_env
    from marl_rail.jobs.environments import feature_names as feature_names
    from marl_rail.jobs.environments import joint_batch_env as joint_batch_env
    from marl_rail.jobs.environments import parallel_env as parallel_env
    from marl_rail.jobs.environments import vector_env as vector_env
    from marl_rail.jobs.from_python import evaluate_policies as evaluate_policies
    from marl_rail.jobs.from_python import train_policy as train_policy
    from marl_rail.jobs.from_python import watch as watch
    from marl_rail.jobs.loading import load_railway as load_railway
    from marl_rail.jobs.loading import register_layouts as register_layouts
    from marl_rail.jobs.policies import load_policy as load_policy
    from marl_rail.jobs.training.callbacks import Progress as Progress
    from marl_rail.jobs.training.callbacks import register_callback as register_callback
    from marl_rail.kinds.circuits.meet_env import meet_env as meet_env
    from marl_rail.kinds.flatland.driver.driver import FlatlandDriver as FlatlandDriver
    from marl_rail.kinds.flatland.driver.policy import FlatlandPolicy as FlatlandPolicy
    from marl_rail.kinds.flatland.formats.saving import save_flatland as save_flatland
    from marl_rail.kinds.signalled.running_time import running_time as running_time
    from marl_rail.learners.base import Learner as Learner
    from marl_rail.learners.base import Task as Task
    from marl_rail.learners.demonstrations import Lessons as Lessons
    from marl_rail.learners.registry import register_learner as register_learner
    from marl_rail.learners.trained import TrainedPolicy as TrainedPolicy
    from marl_rail.models.networks import register_network as register_network
    from marl_rail.observations import Observation as Observation
    from marl_rail.observations import Snapshot as Snapshot
    from marl_rail.observations import register_observation as register_observation
    from marl_rail.planners.policy import Policy as Policy
    from marl_rail.planners.policy import register_policy as register_policy
    from marl_rail.railway.model import Railway as Railway
    from marl_rail.sim.rewards import Reward as Reward
    from marl_rail.sim.rewards import register_reward as register_reward
    from marl_rail.sim.simulation import Simulation as Simulation

# Imported on first use, so that each command loads only what it needs.
_MODULES = {
    "jobs.environments": ("aec_env", "batch_env", "feature_names", "joint_batch_env", "parallel_env", "vector_env"),
    "jobs.training.callbacks": ("Progress", "register_callback"),
    "kinds.circuits.meet_env": ("meet_env",),
    "jobs.collecting": ("collect",),
    "learners.demonstrations": ("Lessons",),
    "errors": ("InputError",),
    "kinds.flatland.driver.policy": ("FlatlandPolicy",),
    "kinds.flatland.driver.driver": ("FlatlandDriver",),
    "jobs.loading": ("load_railway", "register_layouts"),
    "kinds.flatland.formats.saving": ("save_flatland",),
    "kinds.signalled.running_time": ("running_time",),
    "jobs.from_python": ("evaluate_policies", "train_policy", "watch"),
    "jobs.policies": ("load_policy",),
    "learners.base": ("Learner", "Task"),
    "learners.registry": ("register_learner",),
    "learners.trained": ("TrainedPolicy",),
    "models.networks": ("register_network",),
    "observations": ("Observation", "Snapshot", "register_observation"),
    "planners.policy": ("Policy", "register_policy"),
    "railway.model": ("Railway",),
    "sim.rewards": ("Reward", "register_reward"),
    "sim.simulation": ("Simulation",),
}
__all__ = sorted(name for names in _MODULES.values() for name in names)
MEETS_ID = "marl_rail/Meets-v0"

with suppress(ImportError):  # `save_flatland` also runs where only flatland-rl is installed
    import gymnasium

    if MEETS_ID not in gymnasium.registry:
        gymnasium.register(MEETS_ID, "marl_rail.kinds.circuits.meet_env:meet_env")


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
