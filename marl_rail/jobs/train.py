"""Train a shared policy, then compare it with planners and rules."""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, read_checkpoint
from marl_rail.formats.environment import bundled_names
from marl_rail.formats.files import write_atomically
from marl_rail.formats.results import write_results
from marl_rail.jobs.comparison import Episode, Examples, Summary, compare
from marl_rail.jobs.config import EPISODES_PER_SEED, JobConfig
from marl_rail.jobs.reporting import report_comparison
from marl_rail.jobs.training_loop import Budget, TrainingLoop
from marl_rail.learners.base import Task
from marl_rail.learners.registry import algorithm, checkpoint_path
from marl_rail.observations import make_observation
from marl_rail.report import still
from marl_rail.report.comparison import print_comparison
from marl_rail.report.curves import learning_curves
from marl_rail.report.tracking import Tracker, WandbOptions
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks import rulebook_of

CONFIG_FORMAT = 1
USUAL_RIVALS = list(Rail.baselines)
RARE = 0.02
LEARNING_SHARE = 0.7  # of `minutes`; the rest is for compiling and the final comparison


@dataclass
class TrainConfig(JobConfig):
    obs: Any = field(default_factory=lambda: {"name": "image"})  # the name, and any options
    algo: Any = field(default_factory=lambda: {"name": "dqn"})
    minutes: float = 10
    steps: int | None = None  # a fixed length in place of `minutes`, which makes the run reproducible
    curriculum: float = 0.0  # the share of training over which generated layouts grow to their size and traffic
    resume: str | None = None
    init: str | None = None  # start from the weights of this policy
    episodes: int | None = None  # of the final comparison
    compare: list[str] = field(default_factory=USUAL_RIVALS.copy)
    wandb: WandbOptions = field(default_factory=WandbOptions)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.obs, self.algo = _as_dict(self.obs), _as_dict(self.algo)
        require(0 < self.minutes < float("inf"), f"minutes must be more than 0, not {self.minutes}")
        require_share(curriculum=self.curriculum)
        require_at_least(1, steps=self.steps)
        require_whole(1, EPISODES_PER_SEED, episodes=self.episodes)


def _as_dict(choice: Any) -> dict[str, Any]:
    return {"name": choice} if isinstance(choice, str) else choice if isinstance(choice, dict) else asdict(choice)


def train(config: TrainConfig) -> dict[str, Summary]:
    railway = config.railway()
    require(railway.family or not config.curriculum, "a curriculum needs generated layouts, such as env=generated")
    options = {key: value for key, value in config.obs.items() if key != "name"}
    observation = make_observation(config.obs["name"], railway, options)
    algo = algorithm(config.algo["name"])
    unknown = set(config.algo) - {each.name for each in fields(algo.options)}
    require(not unknown, f"algo={config.algo['name']} has no option {', '.join(sorted(unknown))}")
    algo_options = algo.options(**config.algo)
    rivals = config.policies(
        list(rulebook_of(railway).baselines) if config.compare == USUAL_RIVALS else config.compare, railway
    )
    checkpoint = _starting_point(
        config,
        Checkpoint(
            algo=asdict(algo_options),
            obs=config.obs | observation.fixed_options(),
            shape=list(observation.space.shape),
            actions=railway.actions,
            weights={},
        ),
    )
    # A resumed run must not play its first episodes again.
    random = np.random.default_rng([config.seed, checkpoint.steps])
    task = Task(observation, config.safety, random, config.curriculum, config.cluster())
    learner = algo.learner(algo_options, task)
    if checkpoint.weights:
        learner.restore(checkpoint.weights, checkpoint.training)

    folder = _run_folder(config)
    settings = _settings(replace(config, algo=checkpoint.algo))
    budget = (
        Budget(config.steps, None)
        if config.steps
        else Budget(learner.usual_steps, 60 * LEARNING_SHARE * config.minutes)
    )
    with Tracker(folder, config.wandb, settings, checkpoint.steps, _earlier_run(config)) as tracker:
        write_atomically(folder / "config.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        checkpoint = TrainingLoop(learner, algo.policy, task, checkpoint, budget, folder, tracker).run()
        seeds = config.episode_seeds(config.episodes or rulebook_of(railway).test_episodes(railway))
        policies, examples = {"trained": algo.policy(checkpoint), **rivals}, Examples()
        summaries = compare(policies, [Episode(railway, seed) for seed in seeds], config.safety, examples, task.cluster)
        write_results(folder, summaries, env=config.env, seed=config.seed)
        curves = learning_curves(tracker.history, summaries)
        report_comparison(folder, policies, summaries, examples, config.figures, curves)
        tracker.log_outcome(summaries, still.save(folder / "learning_curve.png", curves), folder / FILE_NAME)
    print_comparison(summaries, config.env)
    if summaries["trained"]["deadlock_rate"] > RARE:
        print("One wrong move in thousands can deadlock a busy railway. safety=true rules that out.")
    print(f"Wrote {folder / 'report.html'}. Use it as policy={folder}")
    return summaries


def _earlier_run(config: TrainConfig) -> Path | None:
    return Path(config.resume).expanduser() if config.resume else None


def _starting_point(config: TrainConfig, fresh: Checkpoint) -> Checkpoint:
    key, source = ("resume", config.resume) if config.resume else ("init", config.init)
    if not source:
        return fresh
    saved = read_checkpoint(_earlier_run(config) or checkpoint_path(source))
    for what, was, now in (
        ("algo", saved.algo["name"], fresh.algo["name"]),
        ("obs", saved.obs["name"], fresh.obs["name"]),
        ("the observation's shape", saved.shape, fresh.shape),
        ("the number of actions", saved.actions, fresh.actions),
    ):
        require(was == now, f"{key}={source}: {what} was {was}, and cannot change to {now}")
    return replace(saved, algo=fresh.algo, obs=fresh.obs) if config.resume else replace(fresh, weights=saved.weights)


def _run_folder(config: TrainConfig) -> Path:
    earlier = _earlier_run(config)
    folder = replace(config, out=config.out or config.resume).output_folder("train")
    require(
        not (folder / FILE_NAME).exists() or (earlier and earlier.samefile(folder)),
        f"out={folder} already holds a run; go on with resume={folder}, or choose another folder",
    )
    return folder


def _settings(config: TrainConfig) -> dict[str, Any]:
    """What config.yaml holds. Paths become absolute, so that `resume` works from any folder."""
    settings = {"format": CONFIG_FORMAT, **asdict(config), "resume": None, "out": None, "ray": None}
    for key in ("env", "timetable"):
        if settings[key] and settings[key] not in bundled_names():
            settings[key] = str(Path(settings[key]).expanduser().resolve())
    return settings
