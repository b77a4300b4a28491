"""Train a shared policy, then compare it with planners and rules."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, read_checkpoint
from marl_rail.formats.environment import load_railway
from marl_rail.formats.results import write_results
from marl_rail.jobs import settings
from marl_rail.jobs.comparison import Episode, Examples, Summary, compare
from marl_rail.jobs.config import EPISODES_PER_SEED, LARGEST_SEED, JobConfig
from marl_rail.jobs.keys import typed
from marl_rail.jobs.outputs import replacing_results
from marl_rail.jobs.reporting import report_comparison
from marl_rail.jobs.training_loop import Budget, TrainingLoop
from marl_rail.jobs.usual_keys import with_usual_keys
from marl_rail.learners.base import Task
from marl_rail.learners.registry import LEARNERS, Algorithm, checkpoint_path
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.notices import warn
from marl_rail.observations import Observation, make_observation
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import REWARDS, Railway
from marl_rail.report import still
from marl_rail.report.comparison import print_comparison
from marl_rail.report.curves import learning_curves
from marl_rail.report.tracking import Tracker, WandbOptions
from marl_rail.sim.rail import Rail
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.rulebooks import rulebook_of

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
    in_turn: bool | None = None  # None trains and tests both ways, where the learner can
    test_seed: int | None = None  # chooses the episodes of the final comparison; by default `seed`
    wandb: WandbOptions = field(default_factory=WandbOptions)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.obs, self.algo = _as_dict(self.obs), _as_dict(self.algo)
        require(0 < self.minutes < float("inf"), f"minutes must be more than 0, not {self.minutes}")
        require_share(curriculum=self.curriculum)
        require_at_least(1, steps=self.steps)
        require_whole(1, EPISODES_PER_SEED, episodes=self.episodes)
        require_whole(0, LARGEST_SEED, test_seed=self.test_seed)

    @property
    def seed_of_tests(self) -> int:
        return self.seed if self.test_seed is None else self.test_seed


def _as_dict(choice: Any) -> dict[str, Any]:
    return {"name": choice} if isinstance(choice, str) else choice if isinstance(choice, dict) else asdict(choice)


@dataclass(frozen=True)
class Run:
    """What `train_policy` gives."""

    policy: TrainedPolicy
    results: dict[str, Summary] = field(repr=False)  # the `policies` of results.json; its own name there is "trained"
    folder: Path
    objective: float = math.nan  # from validation; lower is better


def train(config: TrainConfig, given: Sequence[str] | None = None) -> Run:
    """`given` names the keys that the user has set. Without it, all count as set."""
    railway = config.railway()
    if given is not None:
        config = copy(with_usual_keys(config, railway, given))
        config.wandb = config.wandb.with_variables([key.removeprefix("wandb.") for key in given if key[:6] == "wandb."])
        if config.steps and "minutes" in given and "steps" in given:
            warn("minutes has no effect, since steps sets the length of the run.")
        if any(value not in (None, getattr(railway.rules, key)) for key, value in config.rules.items()):
            railway = load_railway(railway, rules=config.rules)
    require(railway.family or not config.curriculum, "a curriculum needs generated layouts, such as env=generated")
    options = {key: value for key, value in config.obs.items() if key != "name"}
    observation = make_observation(config.obs["name"], railway, options)
    algo, algo_options = _algorithm(config, railway)
    rulebook = rulebook_of(railway)
    rivals = _on_its_device(config, algo_options).policies(
        list(rulebook.baselines) if config.compare == USUAL_RIVALS else config.compare, railway
    )
    require("trained" not in rivals, "compare: this run's policy is called trained; name the other one in a dict")
    checkpoint = _starting_point(config, _first_checkpoint(config, observation, algo_options))
    in_turn = config.in_turn
    if rulebook.in_turn_only or (in_turn is None and not algo.learner.learns_both_ways(algo_options)):
        in_turn = True
    # A resumed run must not play its first episodes again.
    random = np.random.default_rng([config.seed, checkpoint.steps])
    task = Task(observation, config.safety, random, config.curriculum, config.cluster(), in_turn)
    learner = algo.learner(algo_options, task)
    if checkpoint.weights:
        learner.restore(checkpoint.weights, checkpoint.training)

    folder = _run_folder(config)
    tracking = config.wandb.located()
    keys = settings.settings_of(
        config, algo=checkpoint.algo, compare=_names(config.compare), resume=None, wandb=tracking
    )
    seconds = None if config.steps else 60 * LEARNING_SHARE * config.minutes
    budget = Budget(config.steps or learner.usual_steps, seconds)
    with replacing_results(folder), Tracker(folder, tracking, keys, checkpoint.steps, _earlier_run(config)) as tracker:
        settings.write_settings(folder / settings.FILE_NAME, keys)
        loop = TrainingLoop(learner, algo.policy, task, checkpoint, budget, folder, tracker)
        policy = algo.policy(loop.run())
        policies, examples = {"trained": policy, **rivals}, Examples()
        summaries = _final_comparison(config, task, policies, examples)
        write_results(folder, summaries, env=config.env_name, seed=config.seed, test_seed=config.seed_of_tests)
        curves = learning_curves(tracker.history, summaries)
        player = report_comparison(folder, policies, summaries, examples, config.figures, curves)
        tracker.log_outcome(
            summaries,
            still.save(folder / "learning_curve.png", curves),
            folder / FILE_NAME,
            player.first if player else None,
        )
    print_comparison(summaries, config.env_name)
    if summaries["trained"]["deadlock_rate"] > RARE:
        print("One wrong move in thousands can deadlock a busy railway. safety=true rules that out.")
    print(f"Wrote {folder / 'report.html'}. Use it as policy={folder}")
    if (steps := loop.checkpoint.steps) < min(learner.fewest_steps, learner.usual_steps or math.inf):
        made = f"{steps} update{'s' * (steps != 1)}"
        warn(f"Training ended after {made}, so the policy has hardly learned. Go on with resume={folder} minutes=10")
    return Run(policy, summaries, folder, loop.objective)


def _algorithm(config: TrainConfig, railway: Railway) -> tuple[Algorithm, Any]:
    name = config.algo["name"]
    algo, reward = LEARNERS[name], railway.rules.reward
    known = {each.name for each in fields(algo.options)}
    unknown = set(config.algo) - known - {"name"}
    require(not unknown, f"algo={name} has no option {', '.join(sorted(unknown))}")
    ignored = (REWARDS.needed_for(reward) or reward_of(railway).gives_credit) and not algo.learner.uses_rewards
    require(not ignored, f"algo={name} does not learn from rewards, so rules.reward={reward} would have no effect")
    keys = {key: value for key, value in config.algo.items() if key in known}
    if config.device and "device" in known and (config.resume or keys.get("device", "auto") == "auto"):
        keys["device"] = config.device
    return algo, typed(algo.options, keys, "algo.")


def _on_its_device(config: TrainConfig, algo_options: Any) -> TrainConfig:
    own, device = copy(config), getattr(algo_options, "device", "auto")
    own.device = config.device or (None if device == "auto" else device)
    return own


def _first_checkpoint(config: TrainConfig, observation: Observation, algo_options: Any) -> Checkpoint:
    algo = {"name": config.algo["name"]} | asdict(algo_options)
    plugins = OBSERVATIONS.needed_for(config.obs["name"]) | LEARNERS.needed_for(algo["name"])
    if "network" in algo:
        from marl_rail.models.networks import NETWORKS  # needs torch

        plugins |= NETWORKS.needed_for(algo["network"])
    obs, shape = config.obs | observation.fixed_options(), list(observation.space.shape)
    return Checkpoint(algo, obs, shape, observation.railway.actions, weights={}, plugins=plugins)


def _final_comparison(
    config: TrainConfig, task: Task, policies: dict[str, Policy], examples: Examples
) -> dict[str, Summary]:
    """After training both ways, all are compared in turn, and the trained policy is also tested at once."""
    seeds = config.episode_seeds(config.episodes or rulebook_of(task.railway).test_episodes(task.railway))
    episodes = [Episode(task.railway, seed) for seed in seeds]
    summaries = compare(policies, episodes, config.safety, examples, task.cluster, in_turn=task.in_turn is not False)
    if task.in_turn is None:
        alone = {"trained": policies["trained"]}
        summaries["trained"]["at_once"] = compare(alone, episodes, config.safety, examples, task.cluster, False)[
            "trained"
        ]
    return summaries


def _names(rivals: Any) -> list[str]:
    """Those that a resumed run can find again."""
    choices = (
        rivals.values() if isinstance(rivals, Mapping) else rivals if isinstance(rivals, list | tuple) else [rivals]
    )
    return [str(choice) for choice in choices if not isinstance(choice, Policy)]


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
    if config.resume:
        return replace(saved, algo=fresh.algo, obs=fresh.obs, plugins=fresh.plugins)
    return replace(fresh, weights=saved.weights)


def _run_folder(config: TrainConfig) -> Path:
    earlier = _earlier_run(config)
    folder = replace(config, out=config.out or config.resume).output_folder("train")
    require(
        not (folder / FILE_NAME).exists() or (earlier and earlier.samefile(folder)),
        f"out={folder} already holds a run; go on with resume={folder}, or choose another folder",
    )
    return folder
