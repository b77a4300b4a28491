"""The event loop runs until a train has a real choice, carries out its decision, and runs on."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.deadlock import is_deadlocked
from marl_rail.sim.events.movement import enter, leave
from marl_rail.sim.events.rules import ASK_POLICY, LET_GO, EventRules
from marl_rail.sim.events.track import opens_at, resource_of
from marl_rail.sim.events.wake_ups import drop_due, next_wake_up, pop_wake_up, sleep_on, wake_at
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import DEADLOCK, GO, RUNNING, TIMED_OUT, WAIT, State
from marl_rail.sim.tables import NEVER


@inline
def open_moves(rulebook: Rulebook, state: State, train: int) -> tuple[int, int, int]:
    """Return the train's moves that have a free track, and when the next of the others opens.

    The third result is the resource that all its moves lead to, or NONE if there are several.
    """
    moves = 0
    opens = NEVER
    wanted = NONE
    ways = 0
    for action in rulebook.actions_of(state, train):
        place = rulebook.target_of(state, train, action)
        if place != NONE:
            resource = rulebook.places[place].resource
            if resource != wanted:
                ways += 1
            wanted = resource
            time = opens_at(rulebook, state, resource)
            if time <= state.clock[0].now or resource == resource_of(rulebook, state, train):
                moves |= 1 << action
            else:
                opens = min(opens, time)
    return moves, opens, wanted if ways == 1 else NONE


@inline
def _pick_turn(rulebook: EventRules, state: State) -> None:
    """Give the turn to the first due train that can move. Those behind a full resource go to sleep."""
    clock = state.clock[0]
    clock.turn = NONE
    clock.allowed = 0
    clock.recheck = NEVER
    best = (NEVER, NEVER, NEVER)
    slot = 0
    while slot < clock.due:
        train = state.due[slot]
        moves, opens, wanted = open_moves(rulebook, state, train)
        if not moves and opens == NEVER and wanted != NONE:
            drop_due(state, slot)
            sleep_on(state, train, wanted)
            continue
        clock.recheck = min(clock.recheck, opens)
        rank, tie_break = rulebook.rank(state, train)
        if moves and (rank, tie_break, train) < best:
            if clock.safety:
                moves = rulebook.safe_moves(state, train, moves)
            if moves:
                best = (rank, tie_break, train)
                clock.turn = train
                clock.allowed = moves
        slot += 1
    if clock.due > 1 and clock.turn != NONE:
        rulebook.break_tie(state)


@inner
def _advance(rulebook: EventRules, state: State) -> None:
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        while next_wake_up(state) <= clock.now:
            train = pop_wake_up(state)
            if rulebook.at_last_place(state, train):
                leave(rulebook, state, train)
            else:
                state.due[clock.due] = train
                clock.due += 1
        _pick_turn(rulebook, state)
        if clock.turn != NONE:
            ruling = rulebook.ruling(state)
            if ruling == ASK_POLICY:
                return
            train = end_turn(state)
            if ruling == LET_GO:
                enter(rulebook, state, train, rulebook.target_of(state, train, GO))
            else:
                rulebook.hold(state, train)
        elif clock.outcome == RUNNING:
            time = min(next_wake_up(state), clock.recheck)
            if rulebook.is_standstill(time):
                clock.outcome = DEADLOCK
            else:
                clock.now = min(time, clock.ends_at)
                clock.outcome = TIMED_OUT if time > clock.now else RUNNING
    clock.turn = NONE
    clock.allowed = 0


@inline
def end_turn(state: State) -> int:
    """Take the train whose turn it is off the list of due trains, and return it."""
    slot = 0
    while state.due[slot] != state.clock[0].turn:
        slot += 1
    drop_due(state, slot)
    return int(state.clock[0].turn)


@inner
def _take_turn(rulebook: EventRules, state: State, action: int) -> None:
    clock = state.clock[0]
    train = end_turn(state)
    if rulebook.services[train].is_closure:
        action = GO  # no policy may put it off
    if action == WAIT or not clock.allowed >> action & 1:
        rulebook.hold(state, train)
    else:
        if clock.safety:
            rulebook.before_safe_move(state, train, action)
        enter(rulebook, state, train, rulebook.target_of(state, train, action))
        # A new deadlock always includes the train that has just moved.
        if not clock.safety and rulebook.is_deadlocked(state, train):
            clock.outcome = DEADLOCK
    _advance(rulebook, state)


class EventDriven(EventRules):
    """Trains move one at a time, each as soon as it has decided."""

    advance = _advance
    take_turn = _take_turn
    is_deadlocked = is_deadlocked

    def allowed_moves(self, state: State, train: int) -> int:
        moves = open_moves(self, state, train)[0]
        return self.safe_moves(state, train, moves) if moves and state.clock[0].safety else moves


@inline
def wait_until(rulebook: Rulebook, state: State, time: int) -> None:
    """Let the train whose turn it is wait until `time`, and advance. A planned wait tries nobody's patience."""
    wake_at(state, end_turn(state), time)
    rulebook.advance(state)
