"""How an episode ended."""

from dataclasses import dataclass

OUTCOMES = ("running", "solved", "deadlock", "timed_out")


@dataclass(frozen=True)
class Result:
    """How an episode ended. `steps` and `delay` are complete only if it was solved."""

    outcome: str  # one of OUTCOMES
    steps: int  # the tick at which it ended
    delay: float  # the mean over all departures of lateness / priority
    deadlocked: tuple[str, ...]  # can never move again
    waiting: tuple[str, ...]  # still on the railway, and not deadlocked
    never_departed: tuple[str, ...]
    lower_bound: float | None = None  # no schedule has less delay, or on a station fewer steps; planners set it
    waiting_per_day: float | None = None  # on circuits, in minutes over all trains
    episode_return: float = 0.0  # the mean over the trains of all that each was paid

    def figure(self, measure: str) -> float:
        """This episode's part in the rulebook's `measure`."""
        return {"mean_steps": self.steps, "mean_delay": self.delay}.get(measure, self.waiting_per_day or 0.0)

    @property
    def solved(self) -> bool:
        return self.outcome == "solved"
