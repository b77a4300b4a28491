"""A rulebook says when a train may move, how it is rewarded and when an episode ends."""

from typing import ClassVar, Self

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.railway.model import Railway
from marl_rail.sim.events.wake_ups import wake_at
from marl_rail.sim.precedence.ways import WayRequest
from marl_rail.sim.reader import EpisodeReader
from marl_rail.sim.scores import default_score
from marl_rail.sim.state import RUNNING, SOLVED, TIMED_OUT, State
from marl_rail.sim.tables import NEVER, Array, Tables


class Rulebook(Tables):
    """A rulebook holds a railway's tables, and its methods are the rules.

    A kernel is compiled for each rulebook that it meets, so asking costs nothing. The methods down to "For Python" are
    for kernels only, and are inlined unless they are marked `@inner`. Those with a body here are the default rule.
    """

    description: ClassVar[str] = "a railway"  # completes "it needs ..."
    reader_class: ClassVar[type[EpisodeReader]] = EpisodeReader
    success: ClassVar[int] = SOLVED  # the outcome that counts as one
    always_masked: ClassVar[bool] = False
    in_turn_only: ClassVar[bool] = False  # no other train has a choice while one decides
    ends_for_good: ClassVar[bool] = False  # at a time-out all costs are settled, so it is no truncation
    may_stall: ClassVar[bool] = True  # a train can wait again and again
    distances_are_ticks: ClassVar[bool] = False  # otherwise `distance_to_goal` counts places
    mask_needs_history: ClassVar[bool] = False  # it can judge a move only in an episode that has had it all along
    follows_track: ClassVar[bool] = False  # a train's waypoints and the places behind it are resources in a row
    ticks_to_move: ClassVar[int] = 0  # from a decision until the train is in its next place
    recovery_attempts: ClassVar[int] = 400  # to get back under the mask, from a state that it would have refused

    @classmethod
    def check(cls, railway: Railway) -> None:
        """Raise InputError if the railway asks for a rule that this rulebook does not have."""

    @classmethod
    def build(cls, railway: Railway) -> Self:
        """Turn the railway into the tables that kernels read."""
        raise NotImplementedError

    # The start

    def place_trains(self, state: State, split: int) -> bool:
        """Give each train its place and the tick at which it is ready. Return False if no solvable start is found."""
        raise NotImplementedError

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

    def hold(self, state: State, train: int) -> None:
        """Let a train that has chosen to wait sleep until it is asked again."""
        hold_until(self, state, train, NEVER)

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
        return waypoint

    def distance_to_goal(self, state: State, train: int, place: int, within: int) -> int:
        """Return how far it is from the place to the train's goal, or NEVER if the train cannot go on from there.

        Along an itinerary, it looks for the place `within` so many legs.
        """
        raise NotImplementedError

    # What is expected of a train, from what is known now. Precedence rests on this.

    def expected_way(self, state: State, request: WayRequest) -> int:
        """Write the stays of a train that has not arrived, from those that it is making now, and return how many."""
        raise NotImplementedError

    def known_ready(self, state: State, train: int) -> int:
        """Return when the train may leave its place, as far as that can be known yet."""
        return int(state.trains[train].ready)

    def is_held_up(self, state: State, train: int) -> bool:
        """Tell whether the train is ready, but will not move at this tick."""
        return self.known_ready(state, train) <= state.clock[0].now and not has_turn_to_come(self, state, train)

    def wait_limit(self, state: State, train: int) -> int:
        """Return the tick from which a due train must not choose to wait, or time might run out."""
        rules = self.rules[0]
        return int(state.trains[train].ready + rules.patience - rules.wait)

    def is_far_ahead_of_time(self, state: State, train: int) -> bool:
        """Tell whether the train has so much time to spare that it may hold back even where it has no rival."""
        return False

    def stopping_loss(self, state: State, train: int) -> int:
        """Return the ticks that the train loses in braking and starting again, if it does not make its next move."""
        return 0

    def stakes(self, state: State, train: int) -> tuple[float, int, int]:
        """Return the weight of the train's delay, the stops at which that will count, and its slack at the last one."""
        return 1 / self.services[train].priority, 1, -self.forecast_delay(state, train)

    # Deadlock

    def safe_moves(self, state: State, train: int, moves: int) -> int:
        """Return those of `moves` after which every train can still finish."""
        raise NotImplementedError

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

    def score(self, state: State, train: int) -> float:
        """Return the train's return so far, under the compiled reward that the rules name."""
        return default_score(self, state, train)

    # For tree search

    def shared_cost(self, state: State) -> int:
        """Return what the episode costs at least, beyond its trains' mean delay."""
        return 0

    def cut_short(self, state: State, tick: int) -> None:
        """Prepare an episode that a planner will stop at its first decision from `tick` on."""

    def has_failed(self, state: State) -> bool:
        """Tell whether the episode has ended in another way than it should."""
        return bool(state.clock[0].outcome != RUNNING and state.clock[0].outcome != self.success)

    # For Python

    @property
    def reader(self) -> EpisodeReader:
        """Return what reads the results and the logs of episodes under these rules."""
        return self.reader_class(self)

    def undisturbed(self) -> Self:
        """Return the same railway with rules of its own, under which no train loses time at random."""
        rules = self.rules.copy()
        rules["breakdown_rate"] = 0
        rules["slow_rate"] = 0
        return self._replace(rules=rules)

    def as_known(self, memory: Array, episodes: Array) -> tuple[Array, Array]:
        """Return the states `memory[episodes]` without what cannot be known yet, as another such pair of arrays."""
        return memory, episodes


@inline
def has_turn_to_come(rulebook: Rulebook, state: State, train: int) -> bool:
    """Tell whether the train is due and has a move, so that it will get the turn at this tick."""
    for slot in range(state.clock[0].due):
        if state.due[slot] == train:
            return rulebook.allowed_moves(state, train) != 0
    return False


@inline
def hold_until(rulebook: Tables, state: State, train: int, latest: int) -> None:
    """Let a waiting train sleep for `rules.wait`, but no longer than until `latest`. Waiting too long is a time-out."""
    clock = state.clock[0]
    rules = rulebook.rules[0]
    wake_at(state, train, min(clock.now + rules.wait, latest))
    if clock.now >= max(clock.busy_until, state.trains[train].ready) + rules.patience:
        clock.outcome = TIMED_OUT


def require_only_rules(railway: Railway, rules: tuple[str, ...], whose: str) -> None:
    """Raise InputError if the railway changes any other rule, under a rulebook that others have laid down."""
    foreign = [f"rules.{rule}" for rule in railway.rules.changed() if rule not in rules]
    require(not foreign, f"{railway.name}: {whose} rules have no {', '.join(foreign)}")
