"""A rulebook says when a train may move, what it is paid and when an episode ends. Each subclass is in rulebooks/."""

from typing import Any, ClassVar, Self

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.railway.model import Railway
from marl_rail.sim.events.wake_ups import wake_at
from marl_rail.sim.result import Result
from marl_rail.sim.state import RUNNING, SOLVED, TIMED_OUT, State
from marl_rail.sim.stays import stays_from_log
from marl_rail.sim.tables import NEVER, Array, Tables

# A rulebook has these rules only if it lists them in `extra_rules`. Each is given with what it needs.
RARE_RULES = {"early_departures": "a line with a timetable", "routine_rate": "a DISPLIB problem"}


class Rulebook(Tables):
    """A rulebook holds a railway's tables, and its methods are the rules.

    A kernel is compiled for each rulebook that it meets, so asking costs nothing. The methods down to "For Python" are
    for kernels only, and are `@inline` or `@inner`. Those with a body here are the usual rule.
    """

    description: ClassVar[str] = "a railway"  # completes "it needs ..."
    tick_name: ClassVar[str] = "minute"
    extra_rules: ClassVar[tuple[str, ...]] = ()  # fields of `Rules` that most rulebooks lack
    own_figures: ClassVar[tuple[str, ...]] = ()  # fields of `Result` that only its `judged` fills
    success: ClassVar[int] = SOLVED  # the outcome that counts as one
    always_masked: ClassVar[bool] = False
    in_turn_only: ClassVar[bool] = False  # no other train has a choice while one decides
    ends_for_good: ClassVar[bool] = False  # at a time-out all is paid, so no return is cut short
    may_stall: ClassVar[bool] = True  # a train can wait again and again
    distances_are_ticks: ClassVar[bool] = False  # otherwise `distance_to_goal` counts places
    ticks_to_move: ClassVar[int] = 0  # from a decision until the train is in its next place
    recovery_attempts: ClassVar[int] = 400  # to get back under the mask, from a state that it would have refused

    @classmethod
    def check(cls, railway: Railway) -> None:
        """Raise InputError if the railway asks for a rule that this rulebook does not have."""
        for rule in railway.rules.changed():
            if rule in RARE_RULES:
                require(rule in cls.extra_rules, f"{railway.name}: rules.{rule} needs {RARE_RULES[rule]}")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        """Turn the railway into the tables that kernels read."""
        raise NotImplementedError

    # The start

    def place_trains(self, state: State, split: int) -> bool:
        """Give each train its place and the tick at which it is ready. Return False if no solvable start is found."""
        raise NotImplementedError

    @inline
    def period(self, first_wake_up: int) -> tuple[int, int]:
        """Return the tick at which an episode begins, and the one at which its time runs out."""
        return first_wake_up, self.rules[0].time_limit

    # The step

    def advance(self, state: State) -> None:
        """Run to the next decision, or to the end of the episode."""
        raise NotImplementedError

    def take_turn(self, state: State, action: int) -> None:
        """Decide for the train whose turn it is, and advance. An action that is not allowed waits."""
        raise NotImplementedError

    @inline
    def hold(self, state: State, train: int) -> None:
        """Let a train that has chosen to wait sleep until it is asked again."""
        clock = state.clock[0]
        rules = self.rules[0]
        wake_at(state, train, min(clock.now + rules.wait, self.last_chance(state, train)))
        if clock.now >= max(clock.busy_until, state.trains[train].ready) + rules.patience:
            clock.outcome = TIMED_OUT

    @inline
    def last_chance(self, state: State, train: int) -> int:
        """Return a later tick by which a waiting train must be asked again."""
        return NEVER

    def min_stay(self, state: State, train: int) -> int:
        """Return the fewest ticks for which the train stays in its present place."""
        raise NotImplementedError

    # Where a train may go. A set of moves is a whole number, with a bit for each action.

    def allowed_moves(self, state: State, train: int) -> int:
        """Return the moves that a due train could make if it had the turn."""
        raise NotImplementedError

    def actions_of(self, state: State, train: int) -> range:
        """Return a range that covers all actions that move the train."""
        raise NotImplementedError

    def target_of(self, state: State, train: int, action: int) -> int:
        """Return the place that a moving action leads to, free or not, or NONE if it leads nowhere."""
        raise NotImplementedError

    @inline
    def at_last_place(self, state: State, train: int) -> bool:
        """Tell whether the train will leave the railway from where it is, without being asked."""
        return False

    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """Return the action among `moves` that gets the train home soonest, or WAIT if there is none."""
        raise NotImplementedError

    def next_waypoint(self, state: State, train: int) -> int:
        """Return the train's next waypoint, or NONE at the end. Waypoints number the places of its planned way."""
        raise NotImplementedError

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        """Return the waypoint that follows this one on the train's planned way, or NONE."""
        raise NotImplementedError

    def place_at(self, waypoint: int) -> int:
        """Return the place that a waypoint stands for."""
        raise NotImplementedError

    def distance_to_goal(self, state: State, train: int, place: int, within: int) -> int:
        """Return how far it is from the place to the train's goal, or NEVER if the train cannot go on from there.

        Along an itinerary, it looks for the place `within` so many legs.
        """
        raise NotImplementedError

    # Deadlock

    def safe_moves(self, state: State, train: int, moves: int) -> int:
        """Return those of `moves` after which every train can still finish."""
        raise NotImplementedError

    @inline
    def commit_to(self, state: State, train: int, action: int) -> bool:
        """Tell whether the move that is about to be made is safe. The mask may keep its proof of that."""
        return bool(self.safe_moves(state, train, 1 << action))

    def is_deadlocked(self, state: State, train: int) -> bool:
        """Tell whether the train can never move again, whatever the others do."""
        raise NotImplementedError

    # What it costs

    def forecast_delay(self, state: State, train: int) -> int:
        """Return the train's delay over all its departures, if nothing holds it up from now on."""
        raise NotImplementedError

    @inline
    def forecast_cost(self, state: State, train: int) -> float:
        """Return the same as `forecast_delay`, with its fraction under rules that weigh several penalties."""
        return float(self.forecast_delay(state, train))

    @inline
    def cost_so_far(self, state: State, train: int) -> float:
        """Return the part of `forecast_cost` that the train pays before its journey ends."""
        return 0.0

    @inline
    def final_delay(self, state: State, train: int) -> int:
        """Return how late an arrived train left the railway."""
        return int(state.trains[train].delay)

    @inline
    def time_stood(self, state: State, train: int) -> int:
        """Return the ticks that the train has stood on the railway, with those of a breakdown that has begun."""
        return 0

    @inline
    def time_hindered(self, state: State, train: int) -> int:
        """Return the ticks for which the train has kept others waiting, where the rules count them."""
        return 0

    @inline
    def shared_cost(self, state: State) -> int:
        """Return what the episode costs at least, beyond its trains' mean delay."""
        return 0

    @inline
    def total_waiting(self, state: State) -> float:
        """Return all trains' waiting so far, under rules that pay one dispatcher for all of them."""
        return 0.0

    # The end

    @inline
    def cut_short(self, state: State, tick: int) -> None:
        """Prepare an episode that a planner will stop at its first decision from `tick` on."""

    @inline
    def has_failed(self, state: State) -> bool:
        """Tell whether the episode has ended in another way than it should."""
        return bool(state.clock[0].outcome != RUNNING and state.clock[0].outcome != self.success)

    # For Python

    def as_known(self, memory: Array, episodes: Array) -> tuple[Array, Array]:
        """Return the states `memory[episodes]` without what cannot be known yet, as another such pair of arrays."""
        return memory, episodes

    def judged(self, result: Result, forecasts: Array, memory: Array) -> Result:
        """Return the episode's result, given the usual one, each train's `forecast_delay`, and the state's array."""
        return result

    def missed_bound(self, state: State) -> str | None:
        """Say why time ran out, if a train has missed a time that it had to keep."""
        return None

    def last_goals(self, state: State) -> Array:
        """Return the place at which each train's journey ends. `goals` has only that for which it is bound next."""
        goals: Array = self.goals[state.trains["destination"]]
        return goals

    def stop_count(self) -> int:
        """Return how many stops all routed trains have on their way."""
        return 0

    def share_done(self, state: State) -> float | None:
        """Return the share of the episode that is over once the next move is made, or None if nobody can tell."""
        return None

    def resources_of(self, place: int) -> list[int]:
        """Return the resources that a train holds in the place."""
        return [int(self.places["resource"][place])]

    def typical_stay(self) -> float:
        """Return the mean ticks that a train needs for a place."""
        return float(self.legs["duration"].mean() if len(self.legs) else self.places["duration"].mean())

    def clock_time(self, ticks: Any) -> Any:
        """Turn a tick, or an array of them, into the time that people would read on a clock."""
        return ticks

    def max_moves(self) -> int:
        """Return ample room for an episode's log, or 0 if its journal tells all."""
        return 0

    def stays(self, state: State) -> Array:
        """Return the episode so far as STAY rows, train after train."""
        return stays_from_log(self, state)


def require_only_rules(railway: Railway, rules: tuple[str, ...], whose: str) -> None:
    """Raise InputError if the railway changes any other rule, under a rulebook that others have laid down."""
    foreign = [f"rules.{rule}" for rule in railway.rules.changed() if rule not in rules]
    require(not foreign, f"{railway.name}: {whose} rules have no {', '.join(foreign)}")
