"""Trains decide in turn, or all at once from the same picture. Either way, their moves are made in turn."""

from marl_rail._compile.jit import inline, inner
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import RUNNING, WAIT, State
from marl_rail.sim.tables import Array


@inline
def note_choice(state: State, train: int, action: int) -> None:
    """Store the train's action, to be carried out when the round of choices ends."""
    state.trains[train].chosen = action
    state.trains[train].chosen_in = state.clock[0].round + 1


@inline
def end_round(state: State) -> None:
    """End the round of choices. Those that have not been carried out lapse."""
    state.clock[0].round += 1
    state.clock[0].asked = 0


@inner
def carry_out(rulebook: Rulebook, state: State) -> None:
    """Make the chosen moves, for as long as the tick lasts and the next train has chosen one."""
    clock = state.clock[0]
    tick = clock.now
    while clock.outcome == RUNNING and clock.now == tick and state.trains[clock.turn].chosen_in > clock.round:
        train_state = state.trains[clock.turn]
        train_state.chosen_in = 0
        rulebook.take_turn(state, train_state.chosen)
    end_round(state)


@inner
def _choose_with_others(rulebook: Rulebook, state: State, action: int) -> None:
    """Note the action and ask the next due train, or make all moves if none is left to ask."""
    clock = state.clock[0]
    if not clock.asked:
        clock.first = clock.turn
        clock.first_allowed = clock.allowed
    note_choice(state, clock.turn, action if clock.allowed >> action & 1 else WAIT)
    while clock.asked < clock.due:
        train = state.due[clock.asked]
        clock.asked += 1
        moves = 0 if train == clock.first else rulebook.allowed_moves(state, train)
        if moves:
            clock.turn = train
            clock.allowed = moves
            return
    clock.turn = clock.first
    clock.allowed = clock.first_allowed
    carry_out(rulebook, state)


@inline
def choose_for_others(rulebook: Rulebook, state: State, actions: Array) -> None:
    """Note the actions of all due trains but `Clock.turn`. That train's own action then completes the round."""
    clock = state.clock[0]
    clock.first = clock.turn
    clock.first_allowed = clock.allowed
    clock.asked = clock.due
    for train in state.due[: clock.due]:
        moves = 0 if train == clock.turn else rulebook.allowed_moves(state, train)
        if moves:
            note_choice(state, train, actions[train] if moves >> actions[train] & 1 else WAIT)


@inline
def allow_due_moves(rulebook: Rulebook, state: State, masks: Array) -> None:
    """Write to `masks[train]` the moves that each due train could make if it decided next."""
    if state.clock[0].outcome == RUNNING:
        for train in state.due[: state.clock[0].due]:
            moves = rulebook.allowed_moves(state, train)
            for action in range(1, masks.shape[1]):
                masks[train, action] = moves >> action & 1


@inline
def act(rulebook: Rulebook, state: State, action: int) -> None:
    """Decide for the train `Clock.turn`, and run to the next decision. An action that is not allowed waits."""
    if state.clock[0].at_once:
        _choose_with_others(rulebook, state, action)
    else:
        rulebook.take_turn(state, action)
