"""`policy=search` and `policy=exact` stand for another planner on each kind of railway."""

from collections.abc import Sequence
from typing import Any

from marl_rail.errors import InputError
from marl_rail.jobs.kind import kind_named, kind_of
from marl_rail.kind_registry import KINDS
from marl_rail.planners.policy import Policy
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.plugins import call_with
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation


class KindPlanner(Policy):
    """Hands each railway to the planner that its kind offers under this name."""

    def __init__(self, name: str, search: SearchOptions, seconds: float | None = None) -> None:
        self.name = name
        self._keys = {"search": search} | ({} if seconds is None else {"seconds": seconds})
        self._planners: dict[str, Policy] = {}

    def on(self, railway: Railway) -> Policy:
        if railway.kind not in self._planners:
            factory = kind_of(railway).planners.get(self.name)
            if factory is None:
                others = [kind.rulebook.description for kind in map(kind_named, KINDS) if self.name in kind.planners]
                raise InputError(f"it needs {' or '.join(others)}, and {railway.name} has none")
            self._planners[railway.kind] = call_with(factory, **self._keys)
        return self._planners[railway.kind]

    def check(self, railway: Railway) -> None:
        self.on(railway).check(railway)

    def masked(self, railway: Railway, asked: bool) -> bool:
        return self.on(railway).masked(railway, asked)

    def settings(self, railway: Railway) -> dict[str, Any]:
        return self.on(railway).settings(railway)

    def decide(self, simulation: Simulation) -> int:
        return self.on(simulation.railway).decide(simulation)

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for kind, planner in self._planners.items():
            planner.play([simulation for simulation in simulations if simulation.railway.kind == kind])
