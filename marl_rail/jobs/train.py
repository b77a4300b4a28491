"""Train a shared policy, then compare it with planners and rules."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.assumptions import collecting_assumptions
from marl_rail.errors import require
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, kept_checkpoints
from marl_rail.formats.results import write_results
from marl_rail.jobs.comparing.comparison import Examples, compare
from marl_rail.jobs.comparing.reporting import print_results, report_comparison
from marl_rail.jobs.config import settings, stored
from marl_rail.jobs.config.idle_keys import naming_idle_keys, note_conditions, note_rules
from marl_rail.jobs.config.keys import typed
from marl_rail.jobs.config.stored import LEARNING_SHARE
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.loading import load_railway
from marl_rail.jobs.outputs import replacing_results
from marl_rail.jobs.playing import Episode
from marl_rail.jobs.training.callbacks import callbacks_from
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.loop import Budget, TrainingLoop
from marl_rail.jobs.training.starting import earlier_checkpoint, earlier_run, go_on_from
from marl_rail.jobs.training.validation import Ranking
from marl_rail.key_reads import watch_fields
from marl_rail.learners.base import Learner, Task
from marl_rail.learners.registry import LEARNERS, Algorithm, algorithm_for, checked_device
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.notices import tell, warn
from marl_rail.observations import Observation, make_observation
from marl_rail.observations.arrays import integer_parts, listed_shape, shape_of
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import Policy
from marl_rail.railway.folder import Folder
from marl_rail.railway.mixtures import Mixture
from marl_rail.railway.model import REWARDS, Railway
from marl_rail.report import still
from marl_rail.report.curves import learning_curves
from marl_rail.report.measure import Summary
from marl_rail.report.tensorboard import require_tensorboard
from marl_rail.report.tracking import Tracker
from marl_rail.sim.action_spaces import MOVES, action_space_named
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.rewards import reward_of

MAX_QUIET_DEADLOCK_RATE = 0.02  # above this, the output mentions the safety mask


@dataclass(frozen=True)
class Run:
    """The result of `train_policy`."""

    policy: TrainedPolicy
    results: dict[str, Summary] = field(repr=False)  # the `policies` of results.json; its own name there is "trained"
    folder: Path
    objective: float = math.nan  # from validation; lower is better

    @property
    def checkpoints(self) -> list[Path]:
        """Return the files of the policies that `keep_checkpoints` has kept, the earliest first."""
        return kept_checkpoints(self.folder)


@collecting_assumptions()
def train(
    config: TrainConfig,
    railway: Railway | None = None,
    sources: Mapping[str, str] | None = None,
    keys_read: frozenset[str] = frozenset(),
) -> Run:
    """Train, compare and report. The arguments come from `resolve_config`; a config alone is taken as it stands."""
    if railway is None:
        config = replace(config, preset="none")
        railway = config.railway()
    given = [key for key, source in (sources or {}).items() if source == "user"]
    with naming_idle_keys(config, given) as read:
        read |= keys_read
        return _train(config, railway, sources)


def _train(config: TrainConfig, railway: Railway, sources: Mapping[str, str] | None) -> Run:
    if config.tensorboard:
        require_tensorboard()
    require(railway.family or not config.curriculum, "a curriculum needs generated layouts, such as env=generated")
    obs_options = {key: value for key, value in config.obs.items() if key != "name"}
    observation = make_observation(config.obs["name"], railway, obs_options)
    algo, algo_options = _algorithm(config, observation)
    compared = list(kind_of(railway).baselines) if config.compare is None else config.compare
    on_its_device = _on_its_device(config, algo_options)
    baselines = on_its_device.policies(compared, railway)
    note_rules(railway, algo.learner.uses_rewards)
    require("trained" not in baselines, "compare: this run's policy is called trained; name the other one in a dict")
    config = _as_the_learner_needs(config, algo.learner)
    callbacks = callbacks_from(config.callbacks)
    ranking = Ranking(config.validation, kind_of(railway).measure, bool(callbacks))
    checkpoint = _first_checkpoint(config, observation, algo_options)
    earlier = earlier_checkpoint(config, checkpoint)
    steps_made = earlier.steps if earlier and config.resume else 0
    task = Task(
        observation,
        config.safety,
        np.random.default_rng([config.seed, steps_made]),  # a resumed run must not play its first episodes again
        config.curriculum,
        config.cluster(),
        _in_turn(config, railway, algo, algo_options),
        load_railway=load_railway,
        load_teacher=lambda name, on=railway: on_its_device.teacher(name, on, is_timed=not config.steps),
        masked_share=config.masked_share,
        timed=not config.steps,
        action_space=checkpoint.action_space,
    )
    with ExitStack() as stack:
        learner = stack.enter_context(closing(_learner(config, algo.learner, algo_options, task)))
        if earlier:
            checkpoint = go_on_from(earlier, checkpoint, learner, config)
        folder = _run_folder(config)
        _warn_of_shared_members(railway, folder)
        tracker = stack.enter_context(_tracking(config, checkpoint, compared, folder, sources))
        seconds = None if config.steps else 60 * LEARNING_SHARE * config.minutes
        budget = Budget(config.steps or learner.default_steps, seconds)
        loop = TrainingLoop(
            learner, algo.policy, task, checkpoint, budget, folder, tracker, ranking, callbacks, config.keep_checkpoints
        )
        policy = algo.policy(loop.run())
        learner.close()  # the comparison needs the cores of its workers
        summaries = _compare_and_report(config, task, {"trained": policy, **baselines}, folder, tracker)
    note_conditions(config, summaries.values())
    print_results(railway, config.env_name, summaries)
    if summaries["trained"]["deadlock_rate"] > MAX_QUIET_DEADLOCK_RATE:
        print("One wrong move in thousands can deadlock a busy railway. safety=true rules that out.")
    print(f"Wrote {folder / 'report.html'}. Use it as policy={folder}")
    _warn_if_brief(learner, loop.checkpoint.steps, folder)
    return Run(policy, summaries, folder, loop.objective)


def _learner(config: TrainConfig, learner: Any, options: Any, task: Task) -> Learner:
    """Return the learner, which runs on several workers if there is a cluster and it can use them."""
    possible = min(task.cluster.cores, learner.max_workers(options)) if task.cluster else 1
    workers = min(possible, config.workers or possible)
    if config.workers and workers < config.workers:
        limit = "the cluster's cores and the learner allow" if task.cluster else "without ray= it is"
        warn(f"workers={config.workers} is more than can be used: {limit} {possible}.")
    if workers == 1:
        alone: Learner = learner(options, task)
        return alone
    from marl_rail.learners.data_parallel import DataParallel  # needs torch

    require(
        options.device in ("auto", "cpu"), f"Ray's workers train on the CPU; device={options.device} needs workers=1"
    )
    tell(f"Training on {workers} workers.")
    return DataParallel(learner, options, task, workers)


@contextmanager
def _tracking(
    config: TrainConfig, checkpoint: Checkpoint, compared: Any, folder: Path, sources: Mapping[str, str] | None
) -> Iterator[Tracker]:
    """Take the run's folder over, open the run's logs, and write its settings."""
    earlier = earlier_run(config)
    options = config.wandb.located()
    if earlier and not earlier.samefile(folder) and (sources or {}).get("wandb.id") == "resume":
        options = replace(options, id=None)  # a branch of a run is another run
    names = [callback for callback in config.callbacks if isinstance(callback, str)]
    stored_keys = {"algo": checkpoint.algo, "compare": _names(compared), "callbacks": names, "wandb": options}
    keys = settings.settings_of(config, **stored_keys, resume=None, workers=None)
    with (
        replacing_results(folder) as make_room,
        Tracker(folder, options, keys, checkpoint.steps, earlier, config.tensorboard) as tracker,
    ):
        make_room()
        stored.write_settings(folder / stored.FILE_NAME, keys | {"wandb": asdict(tracker.options)}, sources)
        yield tracker


def _as_the_learner_needs(config: TrainConfig, learner: type[Learner]) -> TrainConfig:
    """Return the config with the learner's own actions, unless others are given, and with the mask if it needs that."""
    own = copy(config)
    own.actions = config.actions or learner.possible_actions[0]
    own.safety = config.safety or learner.needs_safety_mask
    require(own.actions in learner.possible_actions, f"algo={config.algo['name']} does not take actions={own.actions}")
    return own


def _in_turn(config: TrainConfig, railway: Railway, algo: Algorithm, algo_options: Any) -> bool | None:
    """Tell whether trains choose in turn in training. None means that they do so in half of the episodes."""
    if rulebook_class(railway).in_turn_only or action_space_named(config.actions or MOVES).in_turn_only:
        return True
    if config.in_turn is None and algo.learner.chooses_at_once:
        return False
    if config.in_turn is None and not algo.learner.learns_both_ways(algo_options):
        return True
    return config.in_turn


def _warn_of_shared_members(railway: Railway, folder: Path) -> None:
    if isinstance(railway.family, Folder | Mixture) and not railway.is_generated:
        warn(
            f"{railway.name} is not split, so this run validates and tests on the files that it trains on."
            f" To test on others, keep them in a second folder, and run evaluate env=THAT_FOLDER policy={folder}"
        )


def _warn_if_brief(learner: Learner, steps: int, folder: Path) -> None:
    if steps < min(learner.min_steps, learner.default_steps or math.inf):
        made = "1 update" if steps == 1 else f"{steps} updates"
        warn(f"Training ended after {made}, so the policy has hardly learned. Go on with resume={folder} minutes=10")


def _compare_and_report(
    config: TrainConfig, task: Task, policies: dict[str, Policy], folder: Path, tracker: Tracker
) -> dict[str, Summary]:
    """Compare the trained policy with the baselines, and write the results to the folder and to W&B."""
    measure = kind_of(task.railway).measure
    examples = Examples()
    summaries = _final_comparison(config, task, policies, examples)
    write_results(folder, summaries, env=config.env_name, seed=config.seed, test_seed=config.seed_of_tests)
    curves = learning_curves(tracker.history, summaries, measure)
    player = report_comparison(folder, policies, summaries, examples, config.figures, curves)
    picture = still.save(folder / "learning_curve.png", curves)
    clip = player.first if player.first.recording.has_map else None
    tracker.log_outcome(summaries, measure, picture, folder / FILE_NAME, clip)
    return summaries


def _algorithm(config: TrainConfig, observation: Observation) -> tuple[Algorithm, Any]:
    """Return the learner that the config names, with its checked options."""
    railway = observation.railway
    name = config.algo["name"]
    algo = algorithm_for(config.algo, config.obs["name"])
    reward = railway.rules.reward
    known = {each.name for each in fields(algo.options)}
    listed = ", ".join(f"algo.{key}" for key in sorted(known - {"name"})) or "none"
    for key in sorted(config.algo.keys() - {"name"}):
        require(key in known, f"algo={name} has no option {key} (unknown key algo.{key}; the keys are {listed})")
    ignored = (REWARDS.needed_for(reward) or reward_of(railway).gives_credit) and not algo.learner.uses_rewards
    require(not ignored, f"algo={name} does not learn from rewards, so rules.reward={reward} would have no effect")
    keys = {key: value for key, value in config.algo.items() if key in known}
    if config.device and "device" not in known and checked_device(config.device) != "cpu":
        warn(f"device has no effect on algo={name}, which always trains on the CPU.")
    if config.device and "device" in known and (config.resume or keys.get("device", "auto") == "auto"):
        keys["device"] = config.device
    keys |= {
        key: value for key, value in algo.learner.default_options(keys, observation).items() if keys.get(key) is None
    }
    watch_fields(algo.options, "algo.")
    return algo, typed(algo.options, keys, "algo.")


def _on_its_device(config: TrainConfig, algo_options: Any) -> TrainConfig:
    own = copy(config)
    device = getattr(algo_options, "device", "auto")
    own.device = config.device or (None if device == "auto" else device)
    return own


def _first_checkpoint(config: TrainConfig, observation: Observation, algo_options: Any) -> Checkpoint:
    algo = {"name": config.algo["name"]} | asdict(algo_options)
    plugins = OBSERVATIONS.needed_for(config.obs["name"]) | LEARNERS.needed_for(algo["name"])
    if algo.get("network"):
        from marl_rail.models.networks import NETWORKS  # needs torch

        plugins |= NETWORKS.needed_for(algo["network"])
    obs = config.obs | observation.fixed_options()
    shape = listed_shape(shape_of(observation.space))
    integers = integer_parts(observation.space)
    space = action_space_named(config.actions or MOVES)
    actions = observation.railway.actions + space.further_actions
    return Checkpoint(algo, obs, shape, actions, {}, plugins=plugins, integers=integers, action_space=space.name)


def _final_comparison(
    config: TrainConfig, task: Task, policies: dict[str, Policy], examples: Examples
) -> dict[str, Summary]:
    """Play the test episodes. After training both ways, all play in turn, and the trained policy at once too."""
    count = config.episodes or kind_of(task.railway).test_episodes(task.railway)
    episodes = [Episode(task.railway, seed) for seed in config.episode_seeds(count)]
    in_turn = task.in_turn is not False
    summaries = compare(policies, episodes, config.safety, examples, task.cluster, in_turn, actions=task.action_space)
    if task.in_turn is None:
        alone = {"trained": policies["trained"]}
        at_once = compare(alone, episodes, config.safety, examples, task.cluster, in_turn=False)
        summaries["trained"]["at_once"] = at_once["trained"]
    return summaries


def _names(baselines: Any) -> list[str]:
    """Return the names of those baselines that a resumed run can find again."""
    if isinstance(baselines, Mapping):
        baselines = list(baselines.values())
    elif not isinstance(baselines, list | tuple):
        baselines = [baselines]
    return [str(baseline) for baseline in baselines if not isinstance(baseline, Policy)]


def _run_folder(config: TrainConfig) -> Path:
    earlier = earlier_run(config)
    folder = replace(config, out=config.out or config.resume).output_folder("train")
    require(
        not (folder / FILE_NAME).exists() or (earlier and earlier.samefile(folder)),
        f"out={folder} already holds a run; go on with resume={folder}, or choose another folder",
    )
    return folder
