"""The keys that all commands share."""

import re
import tempfile
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require, require_at_least, require_one_of, require_whole
from marl_rail.formats.environments.environment_file import rule_names
from marl_rail.jobs.comparing.seed_folders import SeedFolder, runs_in
from marl_rail.jobs.loading import env_name, load_railway
from marl_rail.jobs.policies import checked_for, named_policy
from marl_rail.learners.demonstrations import TEACHER_ITERATIONS, TEACHER_SECONDS
from marl_rail.learners.registry import load_trained, model_names
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.notices import warn
from marl_rail.planners.mcts.guided import GuidedMCTS
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.policy import POLICIES, Policy
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.plugins import import_plugins
from marl_rail.railway.model import Railway
from marl_rail.render.animation import require_ffmpeg
from marl_rail.report.page import FIGURE_FORMATS
from marl_rail.runtime.cluster import Cluster

MAX_SEED = 2**32 - 1
EPISODES_PER_SEED = 100_000
MAX_NAME = 100  # of an environment, in the name of a job's folder


@dataclass
class JobConfig:
    env: Any = "station"  # the railway: a bundled name, a path, or a list of them
    trains: Any = None  # how many trains to place or to generate: a number, or a range such as `[2,6]`
    size: Any = None  # the size of generated layouts or levels: a number or a range
    timetable: str | None = None  # another timetable for the line
    priorities: str = "auto"  # where the trains' priorities come from: `auto`, `table` or `train_id`
    days: int | None = None  # the length of an episode on circuits, which is short for `rules.days`
    dates: str | None = None  # `day_first` or `month_first`, where a date such as 03/04 is unclear
    encoding: str | None = None  # the code page of a CSV file, such as `cp1250`, where that is unclear
    rules: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(rule_names()))
    plugins: list[str] = field(default_factory=list)  # modules or `.py` files of your own, which are imported first
    mcts: MCTSOptions = field(default_factory=MCTSOptions)
    search: SearchOptions = field(default_factory=SearchOptions)
    # A planner's time for an episode; by default 10, or 5 on Flatland and 30 on a DISPLIB problem.
    seconds: float | None = None
    safety: bool = False  # play under the safety mask, which forbids moves that could end in deadlock
    seed: int = 0  # the same seed gives the same episodes; it is below 2 to the power of 32
    # The pictures beside the report: `png`, `svg`, `gif` or `mp4`.
    figures: list[str] = field(default_factory=lambda: ["png"])
    out: str | None = None  # the folder for the results; by default a new one under `runs/`
    ray: str | None = None  # spread the work over Ray: `local`, `auto`, or the address of a cluster
    # Where networks run; by default training takes CUDA if there is such a GPU, and a stored policy the CPU.
    device: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.env, int | float):  # a folder may be called 2024
            self.env = str(self.env)
        self.trains = _as_number(self.trains)
        self.size = _as_number(self.size)
        require_whole(0, MAX_SEED, seed=self.seed)
        require_at_least(0, seconds=self.seconds)
        for each in self.figures:
            require_one_of("figures", each, FIGURE_FORMATS)
        if "mp4" in self.figures:
            require_ffmpeg()

    def railway(self, timetable: Path | None = None, state: str | None = None, **default_rules: Any) -> Railway:
        """Load the plug-ins and the railway. `default_rules` hold unless the user has set them."""
        import_plugins(self.plugins)
        both = None not in (self.days, self.rules.get("days")) and self.days != self.rules["days"]
        require(not both, "days and rules.days are the same setting; give one")
        given = [*self.rules.items(), ("days", self.days)]
        rules = default_rules | {key: value for key, value in given if value is not None}
        traffic: dict[str, Any] = {"trains": self.trains, "timetable": timetable or self.timetable, "state": state}
        traffic |= {"dates": self.dates, "encoding": self.encoding}
        return load_railway(self.env, **traffic, size=self.size, priorities=self.priorities, rules=rules)

    def policies(self, choices: Any, railway: Railway) -> dict[str, Policy]:
        """Return checked policies by name. `choices` is a name, a path or a policy, or a list or a dict of such."""
        policies = {}
        for name, choice in _named(choices).items():
            policy = choice if isinstance(choice, Policy) else self._policy(choice, "policy", self.seconds)
            policies[name] = checked_for(railway, policy, f"policy={name}")
        return policies

    def teacher(self, name: str, railway: Railway, is_timed: bool) -> Policy:
        """Return the checked policy that `algo.teacher` names. Unless the run `is_timed`, it should be reproducible."""
        own = copy(self)
        seconds = self.seconds
        if seconds is None and name == "search" and not is_timed:
            own.search = replace(self.search, iterations=self.search.iterations or TEACHER_ITERATIONS)
        elif seconds is None and (is_timed or name != "mcts"):
            seconds = TEACHER_SECONDS
        policy = checked_for(railway, own._policy(name, "algo.teacher", seconds), f"algo.teacher={name}")
        budget = policy.settings(railway)
        if not is_timed and (budget.get("seconds") or budget.get("episode_seconds")):
            advice = "search.iterations or mcts.iterations gives a budget that does not depend on the clock"
            warn(f"algo.teacher={name} has a time limit, so a seed does not reproduce this run; {advice}.")
        return policy

    def mention_unused_device(self, policies: Iterable[Policy]) -> None:
        """Warn if `device` is given, but none of these policies is trained or has a guide."""
        has_network = any(isinstance(policy, TrainedPolicy | SeedFolder | GuidedMCTS) for policy in policies)
        if self.device and not has_network:
            warn("device has no effect, since no policy here has a network.")

    def _policy(self, choice: Any, key: str, seconds: float | None) -> Policy:
        if not isinstance(choice, Path) and str(choice) in POLICIES.names():
            return named_policy(str(choice), seconds, self.mcts, self.search, self.device)
        require(
            choice in model_names() or (str(choice) and Path(str(choice)).expanduser().exists()),
            f"{key}={choice} is no run's folder and none of {', '.join([*POLICIES.names(), *model_names()])}",
        )
        runs = [] if choice in model_names() else runs_in(Path(str(choice)).expanduser())
        if runs:
            return SeedFolder(runs, self.device)
        return load_trained(choice if isinstance(choice, Path) else str(choice), self.device)

    def cluster(self) -> Cluster | None:
        return Cluster(self.ray, self.plugins) if self.ray else None

    @property
    def env_name(self) -> str:
        return env_name(self.env)

    @property
    def seed_of_tests(self) -> int:
        return self.seed

    def episode_seeds(self, episodes: int) -> range:
        """Return the seeds of so many test episodes. Jobs with different seeds share none."""
        require_whole(1, EPISODES_PER_SEED, episodes=episodes)
        first = self.seed_of_tests * EPISODES_PER_SEED
        return range(first, first + episodes)

    def output_folder(self, job: str) -> Path:
        """Create the job's folder. That is done before the work starts, so that a bad `out=` wastes none."""
        stem = f"{datetime.now():%Y%m%d-%H%M%S}-{job}-" + re.sub(r"\W+", "_", Path(self.env_name).stem)[:MAX_NAME]
        fresh = (Path("runs", stem + (f"-{k}" if k else "")) for k in count())
        if self.out:
            return make_output_folder(Path(self.out).expanduser())
        return make_output_folder(next(path for path in fresh if not path.exists()))


def make_output_folder(folder: Path) -> Path:
    """Create the folder if need be. Raise InputError unless files can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"out={folder}: cannot write there: {cause}") from None
    return folder


def _as_number(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


def _named(choices: Any) -> dict[str, Any]:
    """Return the choices of policies by name. An object is called after its class, with a number if that is taken."""
    if isinstance(choices, Mapping):
        named = {str(name): choice for name, choice in choices.items()}
    else:
        listed = choices if isinstance(choices, list | tuple) else [choices]
        named = {}
        for choice in listed:
            taken = {*named, *(other for other in listed if isinstance(other, str))}
            named[_free_name(choice, taken) if isinstance(choice, Policy) else str(choice)] = choice
    for choice in named.values():
        is_class = isinstance(choice, type)
        require(not is_class, f"{getattr(choice, '__name__', '')} is a class; pass an object of it, or register it")
    return named


def _free_name(policy: Policy, taken: set[str]) -> str:
    stem = "trained" if isinstance(policy, TrainedPolicy) else type(policy).__name__
    candidates = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
    return next(name for name in candidates if name not in taken)
