"""The keys `rules.*` that only circuits have."""

from dataclasses import dataclass

from marl_rail.errors import require_at_least, require_whole
from marl_rail.railway.model import MINUTES_A_DAY, Railway, Rules

MAX_DAYS = 3660


@dataclass(frozen=True)
class CircuitRules(Rules):
    made_for = "circuits"
    harmless_elsewhere = True

    days: int = 200  # the length of an episode in days
    warm_up_days: int = 5  # cycles that begin earlier are not counted; at most a quarter of `days`
    crew_first: int = 540  # the minute of the first crew change
    crew_every: int = 480  # the minutes from one crew change to the next
    crew_minutes: int = 15  # the minutes for which all trains stop at a crew change

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, MAX_DAYS, days=self.days)
        require_at_least(0, warm_up_days=self.warm_up_days, crew_first=self.crew_first, crew_minutes=self.crew_minutes)
        require_at_least(self.crew_minutes + 1, crew_every=self.crew_every)


RULES = CircuitRules


def warm_up_minutes(railway: Railway) -> int:
    """Return the minutes of an episode's warm-up, which takes at most a quarter of its days."""
    rules = railway.rules.as_type(CircuitRules)
    return MINUTES_A_DAY * min(rules.warm_up_days, rules.days // 4)
