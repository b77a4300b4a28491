"""The keys of `algo=rollout`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from marl_rail.errors import naming, require, require_at_least, require_share, require_whole
from marl_rail.formats.environments.environment_file import changed
from marl_rail.models.networks import NetworkOptions

RAILWAY_KEYS = "trains", "size", "rules"
OWN_KEYS = (
    "share",
    "teacher",
    "envs",
    "horizon",
    "network_horizon",
    "rollout_share",
    "margin",
    "clip",
    "max_decisions",
    "batch_size",
    "replay",
)


@dataclass
class RolloutOptions(NetworkOptions):
    """A step is one decision in each of `envs` episodes with its rollouts, and one update on a minibatch."""

    name: str = "rollout"
    width: int = 64
    depth: int = 2
    # Further environments of any kind, on which the same network trains.
    others: list[Any] = field(default_factory=list)
    share: float = 1.0  # the share of the training time that `env` gets, against the shares of the others
    # A policy, such as `search`, whose actions the network learns in place of those with the cheapest rollouts.
    teacher: str | None = None
    envs: int = 160  # the number of episodes that are played side by side; fresh samples matter more than updates
    # A generated episode is replaced after so many decisions, or saturated ones would give most samples.
    max_decisions: int = 400
    # The length of a rollout, or of a teacher's play from one state, in runs between two places where trains can pass.
    horizon: float = 12.0
    # For so many of those runs the network itself decides, which is far slower, and then `safe`.
    network_horizon: float = 0.0
    rollout_share: float = 1.0  # the share of the decisions at which the actions are tried
    max_tried: int = 4  # the most actions that are tried at one decision
    # Added to the cost of every action but that of `safe`, so that the network does not act on noise; its unit is the
    # typical difference between two actions in the episode.
    margin: float = 0.08
    clip: float = 8.0  # the largest weight of a pair of actions, in the same unit; with a teacher, every pair has it
    epsilon: float = 0.02  # the probability of a random action in the episodes themselves
    learning_rate: float = 2e-3  # Adam's learning rate, which falls linearly to a fiftieth
    batch_size: int = 256  # the decisions in a minibatch
    replay: int = 200_000  # the capacity of each environment's replay buffer; less if it would take more than 1 GB

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**5, envs=self.envs, batch_size=self.batch_size)
        require_whole(1, 10**9, max_decisions=self.max_decisions)
        require_whole(2, 1000, max_tried=self.max_tried)
        require_whole(self.envs, 10**7, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate, margin=self.margin, network_horizon=self.network_horizon)
        require_share(rollout_share=self.rollout_share, epsilon=self.epsilon)
        for key in ("horizon", "clip", "rollout_share", "share"):
            require(0 < getattr(self, key) < 10**6, f"algo.{key} must be more than 0, not {getattr(self, key)}")
        require(self.network_horizon <= self.horizon, "algo.network_horizon cannot be longer than algo.horizon")

    def for_other(self, other: Any) -> tuple[str, dict[str, Any], "RolloutOptions"]:
        """Return the environment that an entry of `others` names, its RAILWAY_KEYS, and its options."""
        keys = dict(other) if isinstance(other, Mapping) else {"env": other}
        env = keys.pop("env", None)
        require(isinstance(env, str), f"each of algo.others is a name, a path or a dict with the key env, not {other}")
        railway_keys = {key: keys.pop(key) for key in RAILWAY_KEYS if key in keys}
        known = ", ".join(("env", *RAILWAY_KEYS, *OWN_KEYS))
        for key in keys:
            require(key in OWN_KEYS, f"algo.others takes no key {key}; the keys are {known}")
        with naming(f"algo.others, {env}"):
            return env, railway_keys, changed(replace(self, share=1.0, teacher=None, others=[]), keys)
