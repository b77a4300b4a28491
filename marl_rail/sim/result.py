"""Every episode is summed up in a result."""

from dataclasses import dataclass, field

OUTCOMES = ("running", "solved", "deadlock", "timed_out")


@dataclass(frozen=True)
class Result:
    """A result says how an episode ended. `steps` and `delay` are complete only if it was solved."""

    outcome: str  # one of OUTCOMES
    steps: int  # the tick at which it ended
    delay: float  # the mean over all departures of lateness / priority
    deadlocked: tuple[str, ...]  # can never move again
    waiting: tuple[str, ...]  # still on the railway, and not deadlocked
    never_departed: tuple[str, ...]
    lower_bound: float | None = None  # no schedule has less delay, or on a station fewer steps; planners set it
    waiting_per_day: float | None = None  # on circuits, in minutes over all trains
    episode_return: float = 0.0  # the mean over the trains of the sum of their rewards
    score: float | None = None  # on a Flatland level, from 0 to 1
    arrived: float | None = None  # there, the share of the trains
    objective: int | None = None  # on a DISPLIB problem, its cost
    served: float | None = None  # on a Flatland level of version 2, the share of all stops
    penalties: dict[str, float] | None = field(default=None, hash=False)  # there, the sum of each kind

    @property
    def solved(self) -> bool:
        return self.outcome == "solved"
