"""How long an operation takes, and what it costs beyond its charges. The step and the planner both ask here.

In a DISPLIB problem all of that is fixed, so the methods below compile to nothing. A kind that builds on this one may
let it depend on how the train has run so far. It then numbers the possible cases, which are called timings, and keeps
that number wherever a train's progress is kept: in its state, in the steps of a plan and in the labels of a search.
"""

from typing import ClassVar

from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import State
from marl_rail.sim.tables import Record


class OperationRules(Rulebook):
    """The part of the rules of operations that a kind may change."""

    timing_fields: ClassVar[tuple[str, ...]] = ()  # that a plan's steps and a search's labels need to keep a timing
    keeps_its_place: ClassVar[bool] = False  # the search knows that none can come between two uses of one train

    def timing_of(self, progress: Record) -> int:
        """Return the timing that a train's state, a step or a label keeps."""
        return 0

    def keep_timing(self, progress: Record, timing: int) -> None:
        """Write a timing to a train's state, a step or a label."""

    def first_timing(self, train: int) -> int:
        """Return the timing of the train's first operation."""
        return 0

    def timing_after(self, timing: int, previous: int, operation: int, is_held: bool) -> int:
        """Return the timing of an operation that follows `previous`, either at once or after the train was held."""
        return 0

    def duration_of(self, operation: int, timing: int) -> int:
        """Return the operation's least duration."""
        return int(self.own.operations[operation].duration)

    def release_of(self, use: int, timing: int) -> int:
        """Return the seconds after the end of its operation at which a use releases its resource."""
        return int(self.own.uses[use].release)

    def stopping_time(self, operation: int, timing: int) -> int:
        """Return the least seconds by which a train is held, if it cannot go on as soon as the operation is over."""
        return 0

    def running_cost(self, operation: int, timing: int) -> int:
        """Return what the operation costs whenever it starts."""
        return 0

    def next_start(self, state: State, train: int, time: int) -> int:
        """Return when a train can start its next operation, if that is open from `time` on."""
        return time

    def begin_operation(self, state: State, train: int, operation: int) -> int:
        """Note that the train starts the operation now, and return how long that will take."""
        return int(self.own.operations[operation].duration)

    def takes_nothing(self, operation: int) -> bool:
        """Tell whether starting the operation can hold nobody up."""
        return bool(self.own.operations[operation].first_use == self.own.operations[operation].end_use)

    def is_awaited(self, operation: int) -> bool:
        """Tell whether another train waits for one at this operation, however far away that stands."""
        return False

    def disturbances(self, state: State) -> int:
        """Return how often trains have lost time at random on their way so far."""
        return 0

    def pin(self, state: State, train: int, operation: Record, service: Record) -> None:
        """Finish making the train's present operation its first, in copies of its rows in the tables."""
