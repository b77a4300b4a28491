"""What the jobs ask of a kind of railway. Methods with a body give the default."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from marl_rail.envs.pettingzoo_envs import RailParallelEnv
from marl_rail.errors import InputError
from marl_rail.formats.environments.environment_file import with_changes
from marl_rail.formats.environments.request import Request
from marl_rail.jobs.scheduler import Scheduler
from marl_rail.kind_registry import KINDS, kind_module
from marl_rail.planners.mcts.options import MCTSDefaults
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import HEADINGS, Railway
from marl_rail.render.recording import Period, Recording, record, whole_period
from marl_rail.report.measure import Measure, Summaries, Summary
from marl_rail.report.page import Part
from marl_rail.report.views.stays import ShownEpisode
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation

Sweep = dict[str, Any]  # the `sweep` of results.json
Judge = Callable[[Railway, str], Summary]  # plays the job's episodes on a railway, under a title for the progress bar


class Validation(NamedTuple):
    """How a learner is validated while it trains."""

    railway: Railway
    episodes: int
    max_decisions: int | None = None  # after so many, it gives up on a policy that only waits
    slow: bool = False  # an episode may take a minute, so a timed training plays as many as it can afford


class Kind:
    """To add a kind, subclass this in the module `kind` of a new package, and list that in `kind_registry`."""

    name: ClassVar[str]  # its railways store it as `kind`
    rulebook: ClassVar[type[Rulebook]]
    measure: ClassVar[Measure]
    baselines: ClassVar[tuple[str, ...]] = "mcts", "safe", "greedy", "random"  # `train` compares with these
    scheduler: ClassVar[type[Scheduler] | None] = None  # what `schedule` does
    parallel_env: ClassVar[type[RailParallelEnv]] = RailParallelEnv
    # What `policy=search` and `policy=exact` stand for. Each gets the keys `search` and `seconds`, if it asks.
    planners: ClassVar[Mapping[str, Callable[..., Policy]]] = {}
    can_be_mixed: ClassVar[bool] = True  # its railways can take turns in one environment
    has_published_rules: ClassVar[bool] = False  # of a benchmark, so any rule of another kind is refused

    # Its files

    def read(self, request: Request) -> Railway:
        """Build the railway of a request that this kind has recognised."""
        raise NotImplementedError

    def under_rules(self, railway: Railway, changes: Mapping[str, Any], is_built: bool) -> Railway:
        """Return the railway with these changes to its rules. `is_built` is False if `read` has just returned it."""
        return replace(railway, rules=with_changes(railway.rules, changes))

    # Training

    presets: ClassVar[tuple[str, ...]] = ()  # `preset=auto` takes the first that fits; each a name or a path

    def preset_traits(self, railway: Railway) -> Mapping[str, Any]:
        """Return further facts about a railway, which the conditions in the kind's presets ask about."""
        return {}

    def validation(self, railway: Railway) -> Validation:
        """Say how a learner on this railway is validated."""
        return Validation(railway, self.test_episodes(railway))

    # Comparing

    def test_episodes(self, railway: Railway) -> int:
        """Return the number of episodes on which policies are compared, unless the user gives one."""
        return 10

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        """Return the default options of MCTS."""
        raise NotImplementedError

    def keep(self, simulation: Simulation) -> Any:
        """Return what `sum_up` and `write_episodes` need of a finished episode, beyond its result."""
        return None

    def sum_up(self, railway: Railway, kept: Sequence[Any]) -> Summary:
        """Return further keys for one policy's summary."""
        return {}

    def write_episodes(self, folder: Path, railway: Railway, kept: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
        """Write what `evaluate` has kept for each policy, and return further keys for results.json."""
        return {}

    def sweeper(self, railway: Railway, name: str, policy: Policy) -> Callable[[Judge], Sweep]:
        """Check the key `sweep=name` of `evaluate`, and return the function that carries it out."""
        raise InputError(f"sweep is for circuits, and {railway.name} has none")

    # The report

    logs_every_episode: ClassVar[bool] = True  # False: `record` needs no log, so only the first episode keeps one
    close_up: ClassVar[int | None] = None  # ticks that a film shows; None for all
    shown_observation: ClassVar[str | None] = None  # what the report shows if the policy has none

    def print_details(self, summaries: Summaries, sweep: Sweep | None) -> None:
        """Print what belongs below the table of a comparison."""

    def comparison_views(self, folder: Path, summaries: Summaries, sweep: Sweep | None) -> list[Part]:
        """Return the report's further parts about all episodes, and write the files that go with them."""
        return []

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        """Return the report's parts about one episode. `replay` holds the player and the bottlenecks."""
        return replay

    def shown_period(self, railway: Railway, start: int, end: int) -> Period:
        """Return the part of an episode that the report shows."""
        return whole_period(start, end)

    def record(self, simulation: Simulation) -> Recording:
        """Record a finished episode for the replay."""
        return record(simulation, lambda start, end: self.shown_period(simulation.railway, start, end))

    def episode_title(self, railway: Railway, number: int) -> str:
        """Return what the replay calls an episode."""
        return f"Episode {number}"

    def action_names(self, railway: Railway) -> list[str]:
        """Return what the replay calls each action."""
        if railway.trains[0].itinerary:
            return ["wait", "go"]
        if railway.layout.compass:
            return ["wait", *HEADINGS]
        branches = ["branch"] if railway.actions == 3 else [f"branch {k}" for k in range(1, railway.actions - 1)]
        return ["wait", "main line", *branches]

    def action_taken(self, played: Simulation, again: Simulation, number: int) -> int | None:
        """Return decision `number` of a finished episode, or None if it is not known. `again` stands just before it."""
        if played.actions_taken is None or number >= len(played.actions_taken):
            return None
        return int(played.actions_taken[number])


def kind_of(railway: Railway) -> Kind:
    """Return the kind that the railway names."""
    return kind_named(railway.kind)


def kind_named(name: str) -> Kind:
    kind: Kind = kind_module(name, "kind").KIND
    return kind


def measure_in(summary: Mapping[str, Any]) -> Measure:
    """Return the measure of a summary that was read from results.json."""
    return next(kind.measure for kind in map(kind_named, KINDS) if kind.measure.name in summary)
