"""The search is an anytime planner: it starts from the safe schedule, and always holds a valid one."""

import threading
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from marl_rail.errors import NoScheduleError, require_whole
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.planners.rules import RULES, finish_safely
from marl_rail.planners.search.annealing import SearchBudget
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import core_count
from marl_rail.runtime.interrupts import deferring_interrupts
from marl_rail.sim.action_spaces import PRECEDENCE
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import WAIT

DEFAULT_SECONDS = 10.0


@dataclass
class SearchOptions:
    """The options of `policy=search`."""

    iterations: int | None = None  # the moves in each chain, in place of `seconds`; a seed then reproduces the schedule
    # On a line, the first plan is the best of `safe`, `greedy` and this trained policy; `true` stands for `line`, and
    # `false` starts from `safe`, as on a station.
    warm_start: bool | str = True
    # The chains of moves that run side by side; by default one for each core, or two with `iterations`, so that any
    # machine gives the same result.
    chains: int | None = None

    def __post_init__(self) -> None:
        require_whole(0, 10**12, iterations=self.iterations)
        require_whole(1, 1024, chains=self.chains)


class Planner(EpisodePolicy):
    """A planner plans a whole episode at once, with all cores, and has the simulator replay the plan."""

    always_in_turn = True
    plans_an_order = True

    def masked(self, railway: Railway, asked: bool) -> bool:
        """Leave the mask off: a plan cannot deadlock, and the mask would refuse some good ones."""
        return False

    def decide(self, simulation: Simulation) -> int:
        """Follow the plan. Where the mask has kept that from being followed, go on as the mask allows."""
        action = super().decide(simulation)
        # Precedence offers a wait only for a limited time, so such a one cannot hold the episode up for ever.
        is_limited = simulation.action_space.name == PRECEDENCE and simulation.mask[WAIT]
        is_waiting = action == WAIT and simulation.safety and not is_limited
        if is_waiting and self.script_for(simulation).is_overdue(simulation):
            return RULES["greedy"].decide(simulation)
        return action

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for simulation in simulations:
            with deferring_interrupts() as stop:
                try:
                    self.plan(simulation, stop)
                except NoScheduleError:
                    finish_safely(simulation)  # so that the episode shows how it fails
            if stop.is_set() and len(simulations) > 1:
                raise KeyboardInterrupt

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        """Plan the rest of the episode and play it. Once `stop` is set, the best plan so far is taken."""
        raise NotImplementedError


def seed_of(simulation: Simulation) -> int:
    """Return a seed for the search that the episode fixes."""
    return int(simulation.state.clock["stream"][0])


def note_bound(simulation: Simulation, bound: float) -> None:
    """Keep a plan's lower bound if it holds. The plan knows no random disturbance, and no headway below 1."""
    rules = simulation.railway.rules
    simulation.lower_bound = None if rules.disturbed or not rules.headway else bound


@dataclass(frozen=True)
class LNSPlanner(Planner):
    """The base of each kind's `policy=search`: large neighbourhood search (LNS) with simulated annealing."""

    search: SearchOptions
    seconds: float | None = None  # for an episode; None for `default_seconds`

    default_seconds: ClassVar[float] = DEFAULT_SECONDS

    @property
    def budget(self) -> SearchBudget:
        return SearchBudget(self.default_seconds if self.seconds is None else self.seconds, self.search.iterations)

    @property
    def chains(self) -> int:
        return self.search.chains or (core_count() if self.search.iterations is None else 2)

    def settings(self, railway: Railway) -> dict[str, Any]:
        settings = asdict(self.search) | {"chains": self.chains}
        if self.search.iterations is None:
            settings["seconds"] = self.budget.seconds
        return settings
