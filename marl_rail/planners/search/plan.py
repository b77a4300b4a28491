"""A problem says what is to be planned. A plan gives each train a run of steps, each a stay in one resource."""

from typing import Any, NamedTuple, Self

import numpy as np

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.planners.search.reservations import cancel, reserve
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import uniform
from marl_rail.sim.tables import Array, Record, record

_WHOLE = ("resource", "duration", "earliest", "due")
STAY = np.dtype([*((name, np.int64) for name in _WHOLE), ("weight", np.float64)], align=True)
JOURNEY = record(
    *("floor", "last"),  # the steps that it may use
    *("first", "open"),  # where it now begins, and the first step whose entry is still open
    "start",  # when it may enter that one
)
STEP = record("stay", "entered", "left", "freed")  # `stay` is NONE in a step that is not in use

STATUS = np.dtype([("stream", np.int64), ("cost", np.float64)], align=True)
# A train in a move: the step where it meets the others, its first and last removed steps, and its last new one.
CHOSEN = record("train", "step", "first", "last", "end")
MIN_TRAINS = 2  # in one move
MAX_TRAINS = 6


class Plan(NamedTuple):
    """A plan holds the steps of all trains, train after train."""

    steps: Array  # STEP
    ends: Array  # [train] its last step in use

    def copy(self) -> Self:
        return type(self)(self.steps.copy(), self.ends.copy())


@passed_by_reference
class Chain(NamedTuple):
    """A chain holds a plan that moves are changing, with its reservations and working space."""

    status: Array  # [1] STATUS: the random stream and the plan's cost
    steps: Array
    ends: Array
    lanes: Array  # LANE
    events: Array
    path: Array  # STEP: the move's new ones
    chosen: Array  # [MAX_TRAINS] CHOSEN
    own: Any  # the working space that `Problem.workspace` gives


@passed_by_reference
class Problem(NamedTuple):
    """A problem is what is left to decide, in ticks from `origin`, with no random disturbance.

    A subclass finds the paths.
    """

    stays: Array  # STAY of each leg or place: minimum `duration`, `earliest` and `due` leaving, and delay's weight
    journeys: Array  # JOURNEY
    owners: Array  # [step] its train
    tracks: Array  # of each resource
    headway: int
    origin: int
    own: Any  # a named tuple of the tables that only the subclass has

    def choose(self, chain: Chain) -> int:
        """The destroy step: fill `chosen` with trains that hinder each other, and their stretches. Return how many."""
        raise NotImplementedError

    def replan(self, chain: Chain, chosen: Record, limit: float) -> float:
        """The repair step: write the train's earliest way from `chosen.first` on to `path`, and set `chosen.end`.

        It may remove more of the old steps. Return the change in cost, or infinity if it finds none within `limit`.
        """
        raise NotImplementedError

    def max_saving(self, chain: Chain, chosen: Record) -> float:
        """Return the most by which replanning the train could lower the cost."""
        raise NotImplementedError

    def cost_of(self, plan: Plan) -> float:
        raise NotImplementedError

    def min_cost(self, plan: Plan) -> float:
        """Return the cost if every train had the railway to itself."""
        raise NotImplementedError

    def room(self, plan: Plan) -> Array:
        """Return how many reservations each resource may need."""
        raise NotImplementedError

    def workspace(self) -> Any:
        """Return a named tuple of the arrays that `replan` needs for its work in one chain."""
        return ()

    def initial_temperature(self, plan: Plan) -> tuple[float, float]:
        """Return the temperature at which a long search begins, and the moves from which a search is long."""
        raise NotImplementedError


@inline
def between(chain: Chain, low: int, high: int) -> int:
    """Draw a whole number from `low` to `high`, both included."""
    return low + int(uniform(chain.status[0]) * (high - low + 1))


@inline
def add_chosen(problem: Problem, chain: Chain, count: int, train: int, step: int) -> int:
    """Add the train to the move, unless it is there or has nothing to decide, and return the new count.

    It gets a random place, which makes the order of reinsertion a random one.
    """
    if problem.journeys[train].open > problem.journeys[train].last:
        return count
    for slot in range(count):
        if chain.chosen[slot].train == train:
            return count
    place = between(chain, 0, count)
    chain.chosen[count].train = chain.chosen[place].train
    chain.chosen[count].step = chain.chosen[place].step
    chain.chosen[place].train = train
    chain.chosen[place].step = step
    return count + 1


@inner
def release_steps(problem: Problem, chain: Chain, steps: Array, first: int, last: int) -> None:
    """Give back the track time of these steps."""
    for step in range(first, last + 1):
        cancel(chain.events, chain.lanes[problem.stays[steps[step].stay].resource], step, steps[step].entered)


@inner
def reserve_steps(problem: Problem, chain: Chain, steps: Array, first: int, last: int) -> bool:
    """Take the track time of these steps if all of it is free, and tell whether it was."""
    for step in range(first, last + 1):
        planned = steps[step]
        lane = chain.lanes[problem.stays[planned.stay].resource]
        if not reserve(chain.events, lane, step, planned.entered, planned.freed):
            release_steps(problem, chain, steps, first, step - 1)
            return False
    return True


@inline
def copy_step(target: Record, source: Record) -> None:
    target.stay = source.stay
    target.entered = source.entered
    target.left = source.left
    target.freed = source.freed


@inline
def _differs(old: Record, new: Record) -> bool:
    return bool(old.stay != new.stay or old.entered != new.entered or old.freed != new.freed)


@kernel
def load_plan(problem: Problem, chain: Chain, plan: Plan) -> bool:
    """Replace the chain's plan, touching only the steps that differ. Return False if the plan has a conflict."""
    for laying in (False, True):
        for train in range(len(plan.ends)):
            for step in range(problem.journeys[train].floor, max(plan.ends[train], chain.ends[train]) + 1):
                old = chain.steps[step]
                new = plan.steps[step]
                if not _differs(old, new):
                    continue
                if laying:
                    copy_step(old, new)
                    if new.stay != NONE and not reserve_steps(problem, chain, chain.steps, step, step):
                        return False
                elif old.stay != NONE:
                    release_steps(problem, chain, chain.steps, step, step)
    for train in range(len(plan.ends)):
        chain.ends[train] = plan.ends[train]
    return True


@kernel
def copy_plan(journeys: Array, target: Plan, source: Plan) -> None:
    """Copy the steps that either plan has in use, which is quicker than copying all."""
    for train in range(len(journeys)):
        for step in range(journeys[train].floor, max(target.ends[train], source.ends[train]) + 1):
            copy_step(target.steps[step], source.steps[step])
        target.ends[train] = source.ends[train]


def empty_plan(problem: Problem) -> Plan:
    steps: Any = np.zeros(len(problem.owners), STEP)
    steps["stay"] = NONE
    return Plan(steps, problem.journeys["floor"] - 1)
