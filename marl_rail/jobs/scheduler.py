"""What `schedule` asks of a kind of railway."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

from marl_rail.errors import require
from marl_rail.jobs.playing import Episode, play
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation


class Inputs(NamedTuple):
    """The files that `schedule` was given beside the railway, and how to read them."""

    state: Path | None
    disruptions: Path | None
    dates: str | None
    encoding: str | None


class Written(NamedTuple):
    """A scheduler says with this what it has written."""

    path: Path
    headline: str  # follows the policy's name
    details: Sequence[str] = ()  # further lines to print
    notes: Sequence[str] = ()  # lines for the report alone
    figures: Mapping[str, Any] = MappingProxyType({})  # for results.json


class Scheduler:
    """A scheduler has a policy play one episode, and writes it in the form that users of the railway expect."""

    members: ClassVar[str] = "railways"  # what a folder of them holds
    plan_name: ClassVar[str] = "schedule"

    def __init__(self, railway: Railway, inputs: Inputs) -> None:
        """Read and check all input, before any output is touched."""
        self.require_one(railway)
        disturbed = inputs.state or inputs.disruptions
        require(not disturbed, f"state= and disruptions= are for a line, not for {self.members}")
        self.railway = railway

    def require_one(self, railway: Railway) -> None:
        """Raise InputError if the environment stands for several railways."""
        require(
            railway.member_count == 1, f"env={railway.name} holds several {self.members}; name one, or use evaluate"
        )

    def play(self, policy: Policy, seed: int, safety: bool) -> Simulation:
        """Return the finished episode."""
        (simulation,) = play(policy, [Episode(self.railway, seed)], safety, logged=1)
        return simulation

    def write(self, folder: Path, simulation: Simulation, bound: str) -> Written:
        """Write the schedule. `bound` is empty, or a clause that says how far it can be from the optimum."""
        raise NotImplementedError
