"""The keys that all commands share."""

import re
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require, require_at_least, require_one_of, require_whole
from marl_rail.jobs.loading import load_railway
from marl_rail.jobs.policies import POLICIES, named_policy
from marl_rail.learners.registry import load_trained, model_names
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.notices import warn
from marl_rail.planners.mcts import MCTSOptions
from marl_rail.planners.policy import Policy
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.plugins import asks_for, import_plugins
from marl_rail.railway.model import Railway, Rules
from marl_rail.render.film import require_ffmpeg
from marl_rail.report.page import FIGURE_FORMATS
from marl_rail.runtime.cluster import Cluster

LARGEST_SEED = 2**32 - 1
EPISODES_PER_SEED = 100_000


@dataclass
class JobConfig:
    env: str = "station"
    trains: int | None = None
    size: int | None = None  # of generated layouts
    timetable: str | None = None
    priorities: str = "auto"
    days: int | None = None  # short for rules.days
    dates: str | None = None
    encoding: str | None = None
    rules: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(each.name for each in fields(Rules)))
    plugins: list[str] = field(default_factory=list)
    mcts: MCTSOptions = field(default_factory=MCTSOptions)
    search: SearchOptions = field(default_factory=SearchOptions)
    seconds: float | None = None  # for each episode, of the policies that take a time limit
    safety: bool = False
    seed: int = 0
    figures: list[str] = field(default_factory=lambda: ["png"])  # files beside the report
    out: str | None = None
    ray: str | None = None  # `local`, or the address of a cluster
    device: str | None = None  # where stored networks run, in place of their own `algo.device`

    def __post_init__(self) -> None:
        require_whole(0, LARGEST_SEED, seed=self.seed)
        require_at_least(0, seconds=self.seconds)
        for each in self.figures:
            require_one_of("figures", each, FIGURE_FORMATS)
        if "mp4" in self.figures:
            require_ffmpeg()

    def railway(self, timetable: Path | None = None, state: str | None = None, **usual_rules: Any) -> Railway:
        """`usual_rules` hold unless the user has set them."""
        import_plugins(self.plugins)
        both = None not in (self.days, self.rules.get("days")) and self.days != self.rules["days"]
        require(not both, "days and rules.days are the same setting; give one")
        given = [*self.rules.items(), ("days", self.days)]
        rules = usual_rules | {key: value for key, value in given if value is not None}
        traffic: dict[str, Any] = {"trains": self.trains, "timetable": timetable or self.timetable, "state": state}
        traffic |= {"dates": self.dates, "encoding": self.encoding}
        return load_railway(self.env, **traffic, size=self.size, priorities=self.priorities, rules=rules)

    def policies(self, choices: Any, railway: Railway) -> dict[str, Policy]:
        """`choices` is a name, a path or a policy; or a list of such; or a dict, which gives their names."""
        policies = {}
        for name, choice in _named(choices).items():
            policy = choice if isinstance(choice, Policy) else self._policy(choice)
            try:
                policies[name] = policy.on(railway)
                policies[name].check(railway)
            except InputError as error:
                raise InputError(f"policy={name}: {error}") from None
        self._mention_unused(_named(choices).values())
        return policies

    def _mention_unused(self, choices: Iterable[Any]) -> None:
        factories = [POLICIES[each] for each in choices if isinstance(each, str) and each in POLICIES.names()]
        for key, usual in (("mcts", MCTSOptions()), ("search", SearchOptions()), ("seconds", None)):
            if getattr(self, key) != usual and not any(asks_for(factory, key) for factory in factories):
                warn(f"{key}{'.*' if usual else ''} has no effect, since no policy here takes it.")

    def _policy(self, choice: Any) -> Policy:
        if not isinstance(choice, Path) and str(choice) in POLICIES.names():
            return named_policy(str(choice), self.seconds, self.mcts, self.search)
        require(
            choice in model_names() or (str(choice) and Path(str(choice)).expanduser().exists()),
            f"policy={choice} is no run's folder and none of {', '.join([*POLICIES.names(), *model_names()])}",
        )
        return load_trained(choice if isinstance(choice, Path) else str(choice), self.device)

    def cluster(self) -> Cluster | None:
        return Cluster(self.ray, self.plugins) if self.ray else None

    @property
    def env_name(self) -> str:
        """From Python, `env` may be the railway itself."""
        return str(getattr(self.env, "name", self.env))

    @property
    def seed_of_tests(self) -> int:
        return self.seed

    def episode_seeds(self, episodes: int) -> range:
        """Different seeds share no episode."""
        require_whole(1, EPISODES_PER_SEED, episodes=episodes)
        first = self.seed_of_tests * EPISODES_PER_SEED
        return range(first, first + episodes)

    def output_folder(self, job: str) -> Path:
        """Create it before the work starts, so that a bad `out=` wastes none."""
        stem = f"{datetime.now():%Y%m%d-%H%M%S}-{job}-" + re.sub(r"\W+", "_", Path(self.env_name).stem)
        fresh = (Path("runs", stem + (f"-{k}" if k else "")) for k in count())
        folder = Path(self.out).expanduser() if self.out else next(path for path in fresh if not path.exists())
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise InputError(f"out={folder}: cannot write there: {cause}") from None
        return folder


def _named(choices: Any) -> dict[str, Any]:
    if isinstance(choices, Mapping):
        named = {str(name): choice for name, choice in choices.items()}
    else:
        named = {}
        for choice in choices if isinstance(choices, list | tuple) else [choices]:
            if not isinstance(choice, Policy):
                named[str(choice)] = choice
                continue
            stem = "trained" if isinstance(choice, TrainedPolicy) else type(choice).__name__
            taken = {*named, *(each for each in choices if isinstance(each, str))} if choice is not choices else ()
            named[next(name for k in count(1) if (name := stem + f"_{k}" * (k > 1)) not in taken)] = choice
    for choice in named.values():
        is_class = isinstance(choice, type)
        require(not is_class, f"{getattr(choice, '__name__', '')} is a class; pass an object of it, or register it")
    return named
