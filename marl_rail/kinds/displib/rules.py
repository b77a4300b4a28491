"""The keys `rules.*` that only DISPLIB problems have."""

from dataclasses import dataclass

from marl_rail.errors import require_share
from marl_rail.railway.model import Rules


@dataclass(frozen=True)
class ProblemRules(Rules):
    made_for = "a DISPLIB problem"

    routine_rate: float = 1.0  # the probability of being asked about a move that holds nobody up

    def __post_init__(self) -> None:
        super().__post_init__()
        require_share(routine_rate=self.routine_rate)


RULES = ProblemRules
