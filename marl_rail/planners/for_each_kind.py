"""One name for methods that each serve some kinds of railway."""

from collections.abc import Sequence
from dataclasses import dataclass

from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation


@dataclass(frozen=True)
class ForEachKind(Policy):
    methods: tuple[Policy, ...]  # where none fits, the last says why

    def on(self, railway: Railway) -> Policy:
        return next((each for each in self.methods if railway.kind in each.kinds), self.methods[-1])

    def check(self, railway: Railway) -> None:
        self.on(railway).check(railway)

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        for method in self.methods:
            method.play([each for each in simulations if self.on(each.railway) is method])
