"""Under precedence a train is asked only where it has a rival or a choice of way. Otherwise it goes, or waits on.

Its moves keep their numbers, and each further action gives way to one of `State.rivals`. Action 0 waits for one run,
or until a further way opens. It is offered while the train's best way is closed and another is open, and to a train
that is far ahead of its time.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.precedence.neighbourhood import close_expired_neighbourhoods, close_neighbourhood, open_neighbourhood
from marl_rail.sim.precedence.rivals import find_rivals, has_chosen_to_wait, next_run, ways_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import RUNNING, WAIT, State
from marl_rail.sim.tables import NEVER


@inline
def default_action(rulebook: Rulebook, state: State) -> int:
    """Return what first come, first served does for the train whose turn it is: the shortest of its open ways."""
    return rulebook.shortest_move(state, state.clock[0].turn, state.clock[0].allowed)


@inline
def is_offered(rulebook: Rulebook, state: State, action: int) -> bool:
    """Tell whether the train whose turn it is may take the action. Once the episode is over, only waiting is left."""
    clock = state.clock[0]
    first_further = rulebook.rules[0].actions
    if action == WAIT:
        return bool(clock.may_wait or clock.turn == NONE)
    if action < first_further:
        return bool(clock.allowed >> action & 1)
    return bool(action - first_further < clock.rivals)


@inner
def waits_on(rulebook: Rulebook, state: State) -> bool:
    """Tell whether the train whose turn it is has chosen to wait, and still has reason to. If not, end that wait."""
    clock = state.clock[0]
    train_state = state.trains[clock.turn]
    rival = train_state.gives_way_to
    if rival == NONE:
        has_reason = not clock.allowed & ~train_state.declined
    else:
        can_be_in_time = rulebook.known_ready(state, rival) <= train_state.waits_until
        has_reason = can_be_in_time and not (has_chosen_to_wait(state, rival) or rulebook.is_held_up(state, rival))
    if not has_reason:
        train_state.waits_until = -NEVER
    return has_reason


@inline
def must_wait(rulebook: Rulebook, state: State) -> bool:
    """Tell whether an earlier choice binds the train whose turn it is to wait."""
    return has_chosen_to_wait(state, state.clock[0].turn) and waits_on(rulebook, state)


@inner
def offer_actions(rulebook: Rulebook, state: State) -> bool:
    """Work out the actions of the train whose turn it is, and tell whether it has more than one."""
    clock = state.clock[0]
    train = clock.turn
    default = default_action(rulebook, state)
    ways = ways_of(rulebook, state, train)
    is_second_best = ways != clock.allowed and not clock.allowed >> rulebook.shortest_move(state, train, ways) & 1
    has_reason = is_second_best or rulebook.is_far_ahead_of_time(state, train)
    # While no train runs, a wait changes nothing.
    can_wait = has_reason and clock.now < min(clock.busy_until, rulebook.wait_limit(state, train))
    clock.by_precedence = 1
    clock.may_wait = default == WAIT or can_wait
    clock.rivals = 0
    if rulebook.services[train].is_closure:
        return False
    if default != WAIT:
        clock.rivals = find_rivals(rulebook, state, train, default)
    has_several_ways = clock.allowed & (clock.allowed - 1) != 0
    return bool(clock.rivals or clock.may_wait or has_several_ways)


@inner
def run_to_choice(rulebook: Rulebook, state: State) -> None:
    """Make the moves that leave no choice, until a train must be asked or the episode ends."""
    clock = state.clock[0]
    has_neighbourhoods = len(state.neighbourhoods) > 0
    while True:
        if has_neighbourhoods:
            close_expired_neighbourhoods(rulebook, state)
        if clock.turn == NONE or clock.outcome != RUNNING:
            clock.rivals = 0
            return
        action = WAIT
        if not must_wait(rulebook, state):
            if offer_actions(rulebook, state):
                break
            action = default_action(rulebook, state)
        rulebook.take_turn(state, action)
    if has_neighbourhoods:
        close_neighbourhood(rulebook, state, clock.turn)


@inner
def take_action(rulebook: Rulebook, state: State, action: int) -> None:
    """Carry out the action of the train that has been asked. One that is not offered is a single wait."""
    clock = state.clock[0]
    train_state = state.trains[clock.turn]
    slot = action - rulebook.rules[0].actions
    if len(state.neighbourhoods):
        open_neighbourhood(rulebook, state)
    if 0 <= slot < clock.rivals:
        train_state.gives_way_to = state.rivals[slot].train
        train_state.waits_until = state.rivals[slot].arrival
    elif action == WAIT and clock.may_wait:
        a_run_later = clock.now + next_run(rulebook, state, clock.turn)
        train_state.gives_way_to = NONE
        train_state.declined = clock.allowed
        train_state.waits_until = min(a_run_later, clock.busy_until, rulebook.wait_limit(state, clock.turn)) - 1
    move = action if slot < 0 else WAIT
    rulebook.take_turn(state, move)
