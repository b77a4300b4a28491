"""The two sets of actions that `actions=` chooses between. Kernels take one, and are compiled for each."""

from typing import ClassVar, NamedTuple

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail.errors import require_one_of
from marl_rail.sim import decisions
from marl_rail.sim.precedence import step
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.start import reset
from marl_rail.sim.state import MAX_NEARBY, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import Array

MOVES = "moves"
PRECEDENCE = "precedence"


@passed_by_reference
class _ActionCount(NamedTuple):
    further_actions: int  # beyond the railway's own


class ActionSpace(_ActionCount):
    """A train waits for a moment or makes a move, and is asked wherever it can move. The methods are for kernels."""

    name: ClassVar[str] = MOVES
    in_turn_only: ClassVar[bool] = False

    def reset(self, rulebook: Rulebook, memory: Array, scratch: Array, seed: int, safety: int, split: int) -> bool:
        """Start the episode `seed` and run to its first decision. False means that no solvable start was found."""
        return reset(rulebook, memory, scratch, seed, safety, split)

    def run_to_choice(self, rulebook: Rulebook, state: State) -> None:
        """Go on from where the rulebook has stopped to where a train is asked."""
        state.clock[0].by_precedence = 0

    def allows(self, rulebook: Rulebook, state: State, action: int) -> bool:
        """Tell whether the train whose turn it is may take the action."""
        return bool(action == WAIT or state.clock[0].allowed >> action & 1)

    def act(self, rulebook: Rulebook, state: State, action: int) -> None:
        """Decide for the train whose turn it is, and run to the next decision. An action that is not allowed waits."""
        decisions.act(rulebook, state, action)

    def start_rollout(self, rulebook: Rulebook, state: State, action: int) -> None:
        """Decide as `act` does, but stop at the next move of any train. `continue_rollout` goes on from there."""
        decisions.act(rulebook, state, action)

    def continue_rollout(self, rulebook: Rulebook, state: State, move: int) -> None:
        """Make a move or a wait for the train whose turn it is, unless an earlier choice binds it."""
        decisions.act(rulebook, state, move)


class Precedence(ActionSpace):
    """A train goes by some way, or gives way to a rival. It is asked only where it has such a choice."""

    name = PRECEDENCE
    in_turn_only = True  # or two trains could give way to each other

    def reset(self, rulebook: Rulebook, memory: Array, scratch: Array, seed: int, safety: int, split: int) -> bool:
        """An episode without any choice asks about its first move, so that it is not over before anyone has seen it."""
        state = open_state(rulebook, memory, scratch)
        if not reset(rulebook, memory, scratch, seed, safety, split):
            return False
        step.run_to_choice(rulebook, state)
        if state.clock[0].outcome != RUNNING:
            reset(rulebook, memory, scratch, seed, safety, split)
            state.clock[0].by_precedence = 1
            state.clock[0].may_wait = 1
        return True

    def run_to_choice(self, rulebook: Rulebook, state: State) -> None:
        step.run_to_choice(rulebook, state)

    def allows(self, rulebook: Rulebook, state: State, action: int) -> bool:
        return step.is_offered(rulebook, state, action)

    def act(self, rulebook: Rulebook, state: State, action: int) -> None:
        step.take_action(rulebook, state, action)
        step.run_to_choice(rulebook, state)

    def start_rollout(self, rulebook: Rulebook, state: State, action: int) -> None:
        step.take_action(rulebook, state, action)

    def continue_rollout(self, rulebook: Rulebook, state: State, move: int) -> None:
        if step.must_wait(rulebook, state):
            move = WAIT
        rulebook.take_turn(state, move)


ACTION_SPACES = {space.name: space for space in (ActionSpace(0), Precedence(MAX_NEARBY))}


def action_space_named(name: str) -> ActionSpace:
    """Return the action space that `actions=name` stands for."""
    require_one_of("actions", name, ACTION_SPACES)
    return ACTION_SPACES[name]
