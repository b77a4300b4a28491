"""The keys of `train`."""

from dataclasses import dataclass, field
from typing import Any

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.jobs.config.common import EPISODES_PER_SEED, MAX_SEED, JobConfig
from marl_rail.jobs.training.validation import ValidationOptions
from marl_rail.report.wandb_runs import WandbOptions
from marl_rail.sim.action_spaces import MOVES, action_space_named

MAX_KEPT_CHECKPOINTS = 1000


@dataclass
class TrainConfig(JobConfig):
    obs: Any = field(default_factory=lambda: {"name": "image"})  # what a train sees; a learner may have its own default
    algo: Any = field(default_factory=lambda: {"name": "dqn"})  # the learner
    # The time for the job, of which 70% goes to learning; compiling and the final comparison are not cut short.
    minutes: float = 10
    # The number of the learner's updates, in place of `minutes`; it does not count environment steps, and a seed then
    # reproduces the run on the same machine's CPU.
    steps: int | None = None
    curriculum: float = 0.0  # the share of the training over which generated layouts grow to their size and traffic
    masked_share: float = 0.0  # the share of the training episodes that have the safety mask even with `safety=false`
    resume: str | None = None  # the folder of a run to go on with
    # A trained policy to start from, with its `algo` and `obs`; another `algo` takes over only its network, and the
    # learner after `gate` is `ppo`.
    init: str | None = None
    episodes: int | None = None  # the test episodes of the final comparison; by default as many as `evaluate` plays
    compare: list[str] | None = None  # the policies to compare with; by default the baselines of the railway's kind
    # Whether trains choose in turn or at once; by default `dqn`, `ppo` and plug-ins train and test both ways, and `vdn`
    # and `qmix` at once.
    in_turn: bool | None = None
    test_seed: int | None = None  # chooses the episodes of the final comparison; by default it is `seed`
    # The name or the path of a file of settings; `none` gives the learner's own defaults.
    preset: Any = field(default="auto", kw_only=True)
    # `moves` or `precedence`; by default `moves`, except for `rollout`.
    actions: str | None = field(default=None, kw_only=True)
    validation: ValidationOptions = field(default_factory=ValidationOptions, kw_only=True)
    # Registered functions that are called after each validation; Python may also give the functions themselves.
    callbacks: list[str] = field(default_factory=list, kw_only=True)
    # Keep the policies of so many evenly spread moments of the training.
    keep_checkpoints: int = field(default=0, kw_only=True)
    # How many workers train together with `ray`; by default one for each core.
    workers: int | None = field(default=None, kw_only=True)
    tensorboard: bool = field(default=False, kw_only=True)  # also write logs for TensorBoard
    wandb: WandbOptions = field(default_factory=WandbOptions)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.obs = _as_dict(self.obs)
        self.algo = _as_dict(self.algo)
        require(0 < self.minutes < float("inf"), f"minutes must be more than 0, not {self.minutes}")
        require_share(curriculum=self.curriculum, masked_share=self.masked_share)
        action_space_named(self.actions or MOVES)
        require_at_least(1, steps=self.steps)
        require_whole(1, EPISODES_PER_SEED, episodes=self.episodes)
        require_whole(0, MAX_SEED, test_seed=self.test_seed)
        require_whole(0, MAX_KEPT_CHECKPOINTS, keep_checkpoints=self.keep_checkpoints)
        require_at_least(1, workers=self.workers)

    @property
    def seed_of_tests(self) -> int:
        return self.seed if self.test_seed is None else self.test_seed


def _as_dict(choice: str | dict[str, Any]) -> dict[str, Any]:
    """Return a choice as a dict with `name` and its options. It may be a name alone."""
    return {"name": choice} if isinstance(choice, str) else choice
