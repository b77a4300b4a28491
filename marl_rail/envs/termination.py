"""The one rule that says whether a train's episode terminates, or is only truncated."""

from marl_rail._compile.jit import hot_kernel, inline
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, DEADLOCK, RUNNING, SOLVED, State, open_state
from marl_rail.sim.tables import Array


@inline
def is_terminated(rulebook: Rulebook, state: State, train: int, by_outcome: bool) -> bool:
    """Tell whether the train's return is complete, so that a learner must not bootstrap from its last state.

    The PettingZoo environments promise that a deadlock terminates all trains and that a time-out truncates, and ask
    `by_outcome`. Otherwise a deadlock only truncates its bystanders, and a time-out that settles all costs terminates.
    """
    outcome = state.clock[0].outcome
    shared_fate = rulebook.rules[0].shared_fate
    if outcome == SOLVED or (outcome != RUNNING and rulebook.ends_for_good and not by_outcome):
        return True
    if outcome == DEADLOCK and (by_outcome or shared_fate or rulebook.is_deadlocked(state, train)):
        return True
    return bool(state.trains[train].status == ARRIVED and not shared_fate)


@hot_kernel
def find_terminated(rulebook: Rulebook, memory: Array, scratch: Array, terminated: Array) -> None:
    """Write for each train whether it has terminated in a PettingZoo environment."""
    state = open_state(rulebook, memory, scratch)
    for train in range(len(terminated)):
        terminated[train] = is_terminated(rulebook, state, train, True)
