"""What a rulebook must say. Each kind of railway is a subclass of `Rail`, in rulebooks/."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.result import Result
from marl_rail.sim.state import RUNNING, SOLVED, TIMED_OUT, State
from marl_rail.sim.stays import stays_from_log
from marl_rail.sim.tables import NEVER, Array, Tables
from marl_rail.sim.wake_ups import wake_at

GO, GIVE_WAY, ASK = range(3)  # rulings


class Rail(Tables):
    """A railway's tables, with its rulebook's answers as methods.

    A kernel is compiled for each rulebook that it meets, so asking costs nothing. Methods that take a `State` are for
    kernels only, and are `@inline`. Those with a body here are the usual rule.
    """

    description: ClassVar[str]  # completes "it needs ..."
    success: ClassVar[int] = SOLVED  # the outcome that counts as one
    always_masked: ClassVar[bool] = False
    in_turn_only: ClassVar[bool] = False  # no other train has a choice while one decides
    ends_for_good: ClassVar[bool] = False  # at a time-out all is paid, so no return is cut short
    may_stall: ClassVar[bool] = True  # a train can wait again and again

    measure: ClassVar[str]  # the field of results.json by which policies are compared
    slow_episodes: ClassVar[bool] = False  # one may take a minute, so a timed training validates on as many as it can
    own_figures: ClassVar[tuple[str, ...]] = ()  # fields of `Result` that only it fills
    baselines: ClassVar[tuple[str, ...]] = ("mcts", "safe", "greedy", "random")
    views: ClassVar[tuple[str, ...]]  # what the report shows of an episode
    planning_seconds: ClassVar[float] = 10.0  # what `search` usually gets for an episode
    tree_search_seconds: ClassVar[float | None] = None  # likewise MCTS, where iterations would take too long
    recovery_attempts: ClassVar[int] = 400  # of `safe`, to leave a state that the mask would have refused
    has_map: ClassVar[bool] = True  # its track can be drawn
    plan_name: ClassVar[str] = "schedule"
    tick_name: ClassVar[str] = "minute"
    close_up: ClassVar[int | None] = 6 * 60  # ticks that a picture shows at first; None for all

    @classmethod
    def build(cls, railway: Railway) -> Self:
        raise NotImplementedError

    # The start

    def place_trains(self, state: State, split: int) -> bool:
        """Give each train its place and the tick at which it is ready. False if no solvable start is found."""
        raise NotImplementedError

    @inline
    def period(self, first_wake_up: int) -> tuple[int, int]:
        """The tick at which an episode begins, and the one at which its time runs out."""
        return first_wake_up, self.rules[0].time_limit

    # The step

    def advance(self, state: State) -> None:
        """Run to the next decision, or to the end of the episode."""
        raise NotImplementedError

    def take_turn(self, state: State, action: int) -> None:
        """Decide for the train whose turn it is, and advance. An action that is not allowed waits."""
        raise NotImplementedError

    def allowed_moves(self, state: State, train: int) -> int:
        """What a due train could do if it had the turn."""
        raise NotImplementedError

    # Where a train may go

    def actions_of(self, state: State, train: int) -> range:
        """Covers the actions that move it."""
        raise NotImplementedError

    def target_of(self, state: State, train: int, action: int) -> int:
        """The place that a moving action leads to, free or not; NONE if it leads nowhere."""
        raise NotImplementedError

    def at_last_place(self, state: State, train: int) -> bool:
        raise NotImplementedError

    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """Of `moves`, which has a bit for each action; WAIT if it has none."""
        raise NotImplementedError

    def next_waypoint(self, state: State, train: int) -> int:
        """Waypoints number the places of the train's planned way. NONE is past its end."""
        raise NotImplementedError

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        raise NotImplementedError

    def place_at(self, waypoint: int) -> int:
        raise NotImplementedError

    # Who decides

    def rank(self, state: State, train: int) -> tuple[int, int]:
        """Of the trains that are due, the lowest goes first."""
        raise NotImplementedError

    @inline
    def break_tie(self, state: State) -> None:
        """May give the turn to another train of the same rank. It starts with the first that is listed."""

    @inline
    def ruling(self, state: State) -> int:
        """Whether the policy is asked about the train whose turn it is, or the rules let it go or hold it."""
        return ASK

    def safe_moves(self, state: State, train: int, moves: int) -> int:
        """Those of `moves` after which every train can still finish."""
        raise NotImplementedError

    @inline
    def commit_to(self, state: State, train: int, action: int) -> bool:
        """As `safe_moves`, for the move that is about to be made: the mask may keep its proof."""
        return bool(self.safe_moves(state, train, 1 << action))

    @inline
    def before_safe_move(self, state: State, train: int, action: int) -> None:
        """For a mask that carries something from move to move."""

    def is_deadlocked(self, state: State, train: int) -> bool:
        """Whether the train can never move again, whatever the others do."""
        raise NotImplementedError

    # Waiting and moving

    @inline
    def hold(self, state: State, train: int) -> None:
        clock, rules = state.clock[0], self.rules[0]
        wake_at(state, train, min(clock.now + rules.wait, self.last_chance(state, train)))
        if clock.now >= max(clock.busy_until, state.trains[train].ready) + rules.patience:
            clock.outcome = TIMED_OUT

    @inline
    def last_chance(self, state: State, train: int) -> int:
        """A later tick by which a waiting train must be asked again."""
        return NEVER

    @inline
    def is_standstill(self, next_event: int) -> bool:
        """Whether the lack of a next event is a deadlock. Otherwise time runs out."""
        return False

    @inline
    def wanted_track(self, state: State, train: int) -> int:
        """In the next resource, if it is free."""
        return NONE

    @inline
    def move_on(self, state: State, train: int) -> None:
        """The train has its next track, and is about to change its place."""

    def least_stay(self, state: State, train: int) -> int:
        """In its present place."""
        raise NotImplementedError

    @inline
    def drawn_stay(self, state: State, train: int) -> int:
        """The same in this episode, without breakdowns and slow running."""
        return self.least_stay(state, train)

    def begin_stay(self, state: State, train: int, stay: int) -> int:
        """Return the tick from which the train may leave the place that it has just entered."""
        raise NotImplementedError

    def finish(self, state: State, train: int) -> bool:
        """The train has left the railway. Return whether that is for good."""
        raise NotImplementedError

    # What it costs

    def forecast_delay(self, state: State, train: int) -> int:
        """The train's delay over all its departures, if nothing holds it up from now on."""
        raise NotImplementedError

    @inline
    def final_delay(self, state: State, train: int) -> int:
        """How late an arrived train left the railway."""
        return int(state.trains[train].delay)

    @inline
    def time_stood(self, state: State, train: int) -> int:
        """Ticks that the train has stood on the railway, with those of a breakdown that has begun."""
        return 0

    @inline
    def time_cost(self, state: State) -> int:
        """What a planner adds to the mean delay."""
        return 0

    @inline
    def total_waiting(self, state: State) -> float:
        """For rulebooks under which one dispatcher is paid for all trains."""
        return 0.0

    @inline
    def cut_short(self, state: State, tick: int) -> None:
        """A planner will stop this episode at its first decision from `tick` on."""

    @inline
    def has_failed(self, state: State) -> bool:
        return bool(state.clock[0].outcome != RUNNING and state.clock[0].outcome != self.success)

    # For Python

    def judged(self, result: Result, forecasts: Array) -> Result:
        """The episode's result, from the usual one and each train's `forecast_delay`."""
        return result

    def resources_of(self, place: int) -> list[int]:
        return [int(self.places["resource"][place])]

    def missed_bound(self, state: State) -> str | None:
        """Why time ran out, if a train has missed a time that it had to keep."""
        return None

    def clock_time(self, ticks: Any) -> Any:
        """As people would read it. For a number or an array."""
        return ticks

    def most_moves(self) -> int:
        """Ample room for an episode's log; 0 if its journal tells all."""
        return 0

    def stays(self, state: State) -> Array:
        """STAY rows, train after train."""
        return stays_from_log(self, state)

    @staticmethod
    def shown_period(railway: Railway, start: int, end: int) -> tuple[int, int]:
        """The part of an episode that the report shows."""
        return start, max(end, start + 1)

    @staticmethod
    def test_episodes(railway: Railway) -> int:
        return 10

    @staticmethod
    def validation(railway: Railway) -> tuple[Railway, int]:
        """Where a learner is validated, and on how many episodes."""
        raise NotImplementedError

    @staticmethod
    def most_decisions(railway: Railway) -> int | None:
        """After so many, validation gives up on a policy that dawdles."""
        return None

    @staticmethod
    def usual_training(railway: Railway, algo: str, obs: str | None, safety: bool | None) -> Mapping[str, Any]:
        """Keys of `train` that hold here unless they are given. `obs` and `safety` are None if they are not."""
        return {}

    @staticmethod
    def tree_search(railway: Railway) -> Mapping[str, Any]:
        """The usual options of MCTS."""
        raise NotImplementedError

    def share_done(self, state: State) -> float | None:
        """Of the episode, once the next move is made. A planner spreads its time by it. None if it cannot be told."""
        return None
