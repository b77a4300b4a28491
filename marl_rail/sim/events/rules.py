"""The questions that the event-driven step asks of a rulebook."""

from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import congestion_rank
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import State

LET_GO, HOLD_BACK, ASK_POLICY = range(3)  # rulings


class EventRules(Rulebook):
    """Rules under which a train holds one track at a time. A rulebook gets them by subclassing `EventDriven`."""

    description = "trains that hold one track at a time, such as env=station"

    def at_last_place(self, state: State, train: int) -> bool:
        """Tell whether the train will leave the railway from where it is, without being asked."""
        return False

    # Who decides

    def rank(self, state: State, train: int) -> tuple[int, int]:
        """Return the train's rank. Of the trains that are due, the lowest decides first."""
        return congestion_rank(self, state, train)

    def break_tie(self, state: State) -> None:
        """Pass the turn to another train of the same rank, if the first that is listed should not have it."""

    def ruling(self, state: State) -> int:
        """Say whether the policy is asked about the train whose turn it is, or the rules let it go or hold it."""
        return ASK_POLICY

    def is_standstill(self, next_event: int) -> bool:
        """Tell whether the lack of a next event is a deadlock. Otherwise time runs out."""
        return False

    # A move, in the order in which it asks

    def before_safe_move(self, state: State, train: int, action: int) -> None:
        """Update whatever the safety mask carries from move to move."""

    def wanted_track(self, state: State, train: int) -> int:
        """Return the track that the train takes in its next resource if it is free, or NONE for any."""
        return NONE

    def move_on(self, state: State, train: int) -> None:
        """Keep the books for a train that has its next track, and is about to change its place."""

    def drawn_stay(self, state: State, train: int) -> int:
        """Return how long the train stays in its new place in this episode, without breakdowns and slow running."""
        return self.min_stay(state, train)

    def begin_stay(self, state: State, train: int, stay: int) -> int:
        """Return the tick from which the train may leave the place that it has just entered."""
        return int(state.clock[0].now + stay)

    def finish(self, state: State, train: int) -> bool:
        """Keep the books for a train that has left the railway, and return whether it has left for good."""
        raise NotImplementedError
