"""The keys `rules.*` that only signalled railways have."""

from dataclasses import dataclass

from marl_rail.errors import require, require_share, require_whole
from marl_rail.railway.model import Rules

MAX_SECONDS = 600  # of setting a route, and of releasing a section
MAX_ENERGY_WEIGHT = 1000


@dataclass(frozen=True)
class SignalRules(Rules):
    made_for = "a signalled railway"

    setup: int = 10  # the seconds that it takes to set a route
    release: int = 5  # a section is free so many seconds after a train's tail has left it
    energy_weight: float = 0.0  # one kWh costs as much as so many seconds of delay of a train with priority 1
    long_halt_rate: float = 0.0  # the probability that a planned stop takes longer
    long_halt_max: int = 180  # such a stop takes from 1 to so many seconds more

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(0, MAX_SECONDS, setup=self.setup, release=self.release)
        require_whole(1, 10**5, long_halt_max=self.long_halt_max)
        require_share(long_halt_rate=self.long_halt_rate)
        is_weight = 0 <= self.energy_weight <= MAX_ENERGY_WEIGHT
        require(is_weight, f"energy_weight must lie between 0 and {MAX_ENERGY_WEIGHT}, not {self.energy_weight}")

    @property
    def disturbed(self) -> bool:
        return bool(self.long_halt_rate)


RULES = SignalRules
DEFAULT_RULES = SignalRules(reward="delay", wait=10, patience=360, deadlock_penalty=1e4)
