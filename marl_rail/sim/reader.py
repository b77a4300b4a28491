"""Read an episode's state for people: its result, its log and its pictures. No rule depends on any of this."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array, Tables, record, table_of

STAY = record(
    *("train", "place", "resource", "leg", "track", "entered", "left"),
    "ready",  # when its running or process time would be over, had it begun at once
    "open",  # it was still there when the episode ended
)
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
    unplanned_stops: int | None = None  # on a signalled railway, of all trains
    energy: float | None = None  # there, the kWh of all trains
    cost: float | None = None  # there, the delay with the energy at `rules.energy_weight`

    @property
    def solved(self) -> bool:
        return self.outcome == "solved"


def stays_from_log(rulebook: Tables, state: State) -> Array:
    """Return a STAY row for each place that the log shows a train entering, train after train."""
    log = state.log[: state.clock["logged"][0]]
    if not len(log):
        return np.zeros(0, STAY)
    log = log[np.argsort(log["train"], kind="stable")]
    last = np.append(log["train"][1:] != log["train"][:-1], True)
    columns = {name: log[name] for name in ("train", "place", "leg", "track")}
    left = np.where(last, state.clock["now"][0], np.roll(log["time"], -1))
    stays = table_of(STAY, **columns, entered=log["time"], left=left, ready=log["time"] + log["stay"], open=last)
    held: Array = stays[log["place"] != NONE]
    held["resource"] = rulebook.places["resource"][held["place"]]
    return held


class EpisodeReader:
    """Each rulebook names a subclass as its `reader_class`, and gives an object of it as `reader`."""

    tick_name: ClassVar[str] = "minute"
    own_figures: ClassVar[tuple[str, ...]] = ()  # fields of `Result` that only its `judged` fills

    def __init__(self, rulebook: Tables) -> None:
        self.rulebook = rulebook

    def why_no_start(self) -> str:
        """Say why the rulebook could not place the trains."""
        return f"found no solvable start for {len(self.rulebook.services)} trains; use fewer"

    def judged(self, result: Result, forecasts: Array, memory: Array) -> Result:
        """Return the episode's result, given the common part, each train's `forecast_delay`, and the state's array."""
        return result

    def missed_bound(self, state: State) -> str | None:
        """Say why time ran out, if a train has missed a time that it had to keep."""
        return None

    def last_goals(self, state: State) -> Array:
        """Return the place at which each train's journey ends. `goals` has only that for which it is bound next."""
        goals: Array = self.rulebook.goals[state.trains["destination"]]
        return goals

    def stop_count(self) -> int:
        """Return how many stops all routed trains have on their way."""
        return 0

    def share_done(self, state: State) -> float | None:
        """Return the share of the episode that is over once the next move is made, or None if nobody can tell."""
        return None

    def resources_of(self, place: int) -> list[int]:
        """Return the resources that a train holds in the place."""
        return [int(self.rulebook.places["resource"][place])]

    def typical_stay(self) -> float:
        """Return the mean ticks that a train needs for a place."""
        table = self.rulebook.legs if len(self.rulebook.legs) else self.rulebook.places
        return float(table["duration"].mean())

    def clock_time(self, ticks: Any) -> Any:
        """Turn a tick, or an array of them, into the time that people would read on a clock."""
        return ticks

    def max_moves(self) -> int:
        """Return ample room for an episode's log, or 0 if its journal tells all."""
        return 0

    def stays(self, state: State) -> Array:
        """Return the episode so far as STAY rows, train after train."""
        return stays_from_log(self.rulebook, state)
