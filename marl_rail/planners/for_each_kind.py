"""One name can stand for several methods, each made for other rulebooks."""

from collections.abc import Sequence
from typing import Any

from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.registry import require_rulebook, runs_under
from marl_rail.sim.simulation import Simulation


class ForEachKind(Policy):
    """This policy hands each railway to the first of its methods that is made for it."""

    def __init__(self, *methods: Policy) -> None:
        self.methods = methods
        self.rulebooks = tuple(rulebook for method in methods for rulebook in method.rulebooks)

    def on(self, railway: Railway) -> Policy:
        """Return the method that plays this railway."""
        require_rulebook(railway, self.rulebooks, "it")
        return next(method for method in self.methods if runs_under(railway, method.rulebooks))

    def check(self, railway: Railway) -> None:
        self.on(railway).check(railway)

    def masked(self, railway: Railway, asked: bool) -> bool:
        return self.on(railway).masked(railway, asked)

    def takes_turns(self, railway: Railway, asked: bool) -> bool:
        return self.on(railway).takes_turns(railway, asked)

    def settings(self, railway: Railway) -> dict[str, Any]:
        return self.on(railway).settings(railway)

    def decide(self, simulation: Simulation) -> int:
        return self.on(simulation.railway).decide(simulation)

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for method in self.methods:
            method.play([simulation for simulation in simulations if self.on(simulation.railway) is method])
