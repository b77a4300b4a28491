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
    obs: Any = field(default_factory=lambda: {"name": "image"})  # the name, and any options
    algo: Any = field(default_factory=lambda: {"name": "dqn"})
    minutes: float = 10
    steps: int | None = None  # a fixed length in place of `minutes`, which makes the run reproducible
    curriculum: float = 0.0  # the share of training over which generated layouts grow to their size and traffic
    masked_share: float = 0.0  # of the training episodes, which have the safety mask even with safety=false
    resume: str | None = None
    init: str | None = None  # start from the weights of this policy
    episodes: int | None = None  # of the final comparison
    compare: list[str] | None = None  # by default the baselines of the railway's kind
    in_turn: bool | None = None  # None trains and tests both ways, where the learner can
    test_seed: int | None = None  # chooses the episodes of the final comparison; by default `seed`
    preset: Any = field(default="auto", kw_only=True)  # a name or a path; Hydra puts the content of its file here
    actions: str | None = field(default=None, kw_only=True)  # moves or precedence; by default the learner's own
    validation: ValidationOptions = field(default_factory=ValidationOptions, kw_only=True)
    callbacks: list[str] = field(default_factory=list, kw_only=True)  # Python may also give functions
    keep_checkpoints: int = field(default=0, kw_only=True)  # of so many evenly spread moments
    workers: int | None = field(default=None, kw_only=True)  # with `ray`; by default one for each core
    tensorboard: bool = field(default=False, kw_only=True)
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
