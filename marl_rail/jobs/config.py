"""The keys that all commands share."""

import re
import tempfile
from dataclasses import dataclass, field, fields
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from marl_rail.cluster import Cluster
from marl_rail.errors import InputError, require, require_at_least, require_one_of, require_whole
from marl_rail.formats.environment import load_railway
from marl_rail.learners.registry import load_policy, model_names
from marl_rail.observations.registry import import_plugins
from marl_rail.planners.exact import Exact
from marl_rail.planners.line_rules import LINE_RULES
from marl_rail.planners.mcts import MCTS, MCTSOptions
from marl_rail.planners.optimum import Optimum
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES
from marl_rail.planners.search.planner import Search, SearchOptions
from marl_rail.planners.travel_advance import CRITICAL_FIRST, FIXED_PRIORITY, TravelAdvance
from marl_rail.railway.model import Railway, Rules
from marl_rail.report.page import FIGURE_FORMATS

LARGEST_SEED = 2**32 - 1
USUAL_SECONDS = 10.0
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

    def __post_init__(self) -> None:
        require_whole(0, LARGEST_SEED, seed=self.seed)
        require_at_least(0, seconds=self.seconds)
        for each in self.figures:
            require_one_of("figures", each, FIGURE_FORMATS)

    def railway(self, timetable: Path | None = None, state: str | None = None, **usual_rules: Any) -> Railway:
        """`usual_rules` hold unless the user has set them."""
        import_plugins(self.plugins)
        given = [*self.rules.items(), ("days", self.days)]
        rules = usual_rules | {key: value for key, value in given if value is not None}
        traffic: dict[str, Any] = {"trains": self.trains, "timetable": timetable or self.timetable, "state": state}
        traffic |= {"dates": self.dates, "encoding": self.encoding}
        return load_railway(self.env, **traffic, size=self.size, priorities=self.priorities, rules=rules)

    def policies(self, names: list[str], railway: Railway) -> dict[str, Policy]:
        seconds = USUAL_SECONDS if self.seconds is None else self.seconds
        opening = load_policy("line") if self.search.warm_start and {"search", "exact"} & set(names) else None
        built_in: dict[str, Policy] = {
            **RULES,
            **LINE_RULES,
            "tah_fp": TravelAdvance(FIXED_PRIORITY, seconds),
            "tah_cf": TravelAdvance(CRITICAL_FIRST, seconds),
            "mcts": MCTS(self.mcts, self.seconds),
            "search": Search(self.search, seconds, opening),
            "exact": Exact(seconds, opening) if railway.kind not in Optimum.kinds else Optimum(seconds),
        }
        policies = {}
        for name in names:
            known = [*built_in, *model_names()]
            require(
                name in known or (name and Path(name).expanduser().exists()),
                f"policy={name} is no run's folder and none of {', '.join(known)}",
            )
            policies[name] = built_in[name] if name in built_in else load_policy(name)
            try:
                policies[name].check(railway)
            except InputError as error:
                raise InputError(f"policy={name}: {error}") from None
        return policies

    def cluster(self) -> Cluster | None:
        return Cluster(self.ray, self.plugins) if self.ray else None

    def episode_seeds(self, episodes: int) -> range:
        """Different seeds share no episode."""
        require_whole(1, EPISODES_PER_SEED, episodes=episodes)
        return range(self.seed * EPISODES_PER_SEED, self.seed * EPISODES_PER_SEED + episodes)

    def output_folder(self, job: str) -> Path:
        """Create it before the work starts, so that a bad `out=` wastes none."""
        stem = f"{datetime.now():%Y%m%d-%H%M%S}-{job}-" + re.sub(r"\W+", "_", Path(self.env).stem)
        fresh = (Path("runs", stem + (f"-{k}" if k else "")) for k in count())
        folder = Path(self.out).expanduser() if self.out else next(path for path in fresh if not path.exists())
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise InputError(f"out={folder}: cannot write there: {cause}") from None
        return folder
