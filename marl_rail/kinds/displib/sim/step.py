"""Under DISPLIB's rules trains move one at a time, so a resource is always freed before it is taken."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.sim.clearing import has_witness, renew_witness, seek_witnesses
from marl_rail.kinds.displib.sim.contests import is_routine
from marl_rail.kinds.displib.sim.holding import hand_over, operation_of, other_holder, released_at
from marl_rail.kinds.displib.sim.operations import charge_at, first_way_opens, way_on, ways_from
from marl_rail.kinds.displib.sim.records import open_own
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.events.movement import log_passage
from marl_rail.sim.events.step import end_turn
from marl_rail.sim.events.wake_ups import next_wake_up, pop_wake_up, wake_at
from marl_rail.sim.rng import scramble
from marl_rail.sim.state import ARRIVED, DEADLOCK, ON_RAILWAY, RUNNING, SOLVED, TIMED_OUT, WAIT, State
from marl_rail.sim.tables import CERTAIN, NEVER


@inline
def open_moves(rulebook: OperationRules, state: State, train: int) -> tuple[int, int, int]:
    """Return the moves that a due train may make, when the next of the others opens, and when the last closes."""
    here = operation_of(state, train)
    now = state.clock[0].now
    moves = 0
    opens = NEVER
    closes = 0
    for action in ways_from(rulebook, here):
        way = way_on(rulebook, train, here, action)
        time = rulebook.next_start(state, train, released_at(rulebook, state, train, way))
        latest = rulebook.own.operations[way].latest
        closes = max(closes, latest)
        if other_holder(rulebook, state, train, way) != NONE:
            continue
        if time <= now <= latest:
            moves |= 1 << action
        elif now < time <= latest:
            opens = min(opens, time)
    return moves, opens, closes


@inner
def _start(rulebook: OperationRules, state: State, train: int, operation: int) -> None:
    train_state = state.trains[train]
    clock = state.clock[0]
    started = rulebook.own.operations[operation]
    renew_witness(rulebook, state, train, operation)
    hand_over(rulebook, state, train, operation)
    duration = rulebook.begin_operation(state, train, operation)
    train_state.status = ON_RAILWAY
    train_state.place = operation
    train_state.track = rulebook.places[operation].resource
    train_state.delay += charge_at(rulebook, operation, clock.now)
    train_state.moves = train_state.moves + 1
    train_state.gave_way = NEVER
    clock.moves += 1
    stay_ends = clock.now + duration if started.ways else clock.now
    open_own(state).stay_ends[train] = stay_ends
    train_state.ready = max(first_way_opens(rulebook, operation, train_state.shift), stay_ends)
    log_passage(rulebook, state, train, operation, train_state.ready - clock.now)
    if started.ways:
        holds_a_resource = started.first_use < started.end_use
        clock.busy_until = max(clock.busy_until, train_state.ready if holds_a_resource else 0)
        wake_at(state, train, train_state.ready)
    else:
        train_state.status = ARRIVED
        clock.arrived += 1
        clock.outcome = SOLVED if clock.arrived == len(state.trains) else RUNNING


@inline
def _has_no_choice(rulebook: OperationRules, state: State, train: int) -> bool:
    """Tell whether the train's one way is pinned to this second or takes nothing, so that waiting is no use."""
    here = operation_of(state, train)
    way = way_on(rulebook, train, here, 1)
    is_plain = rulebook.own.operations[way].pinned or rulebook.takes_nothing(way)
    return bool(len(ways_from(rulebook, here)) == 1 and is_plain)


@inline
def _move_unasked(rulebook: OperationRules, state: State) -> bool:
    """Move one due train that has no choice, and tell whether there was one."""
    clock = state.clock[0]
    for train in state.due[: clock.due]:
        if _has_no_choice(rulebook, state, train) and open_moves(rulebook, state, train)[0]:
            clock.turn = train
            _start(rulebook, state, end_turn(state), rulebook.target_of(state, train, 1))
            return True
    return False


@inline
def _checked_moves(rulebook: OperationRules, state: State, train: int, moves: int) -> int:
    """Return the safe ones among `moves`. The answer is kept until a train of the same group moves."""
    train_state = state.trains[train]
    edition = open_own(state).proofs[rulebook.own.group_of[train]].edition
    if train_state.checked_at != edition or train_state.checked != moves:
        train_state.checked_at = edition
        train_state.checked = moves
        train_state.safe = rulebook.safe_moves(state, train, moves)
    return int(train_state.safe)


@inline
def _pick_turn(rulebook: OperationRules, state: State) -> None:
    """Give the turn to the train that must start soonest, and among those to the one that has been ready longest."""
    clock = state.clock[0]
    clock.turn = NONE
    clock.allowed = 0
    clock.recheck = NEVER
    best = (NEVER + 1, NEVER, NEVER)
    for train in state.due[: clock.due]:
        moves, opens, closes = open_moves(rulebook, state, train)
        clock.recheck = min(clock.recheck, opens, closes + 1)
        if closes < clock.now:
            clock.outcome = TIMED_OUT
        if moves and (closes, state.trains[train].ready, train) < best:
            if clock.safety:
                moves = _checked_moves(rulebook, state, train, moves)
            if moves:
                best = (closes, state.trains[train].ready, train)
                clock.turn = train
                clock.allowed = moves


@inline
def _go(rulebook: OperationRules, state: State, train: int, action: int) -> None:
    clock = state.clock[0]
    _start(rulebook, state, train, rulebook.target_of(state, train, action))
    is_proved = clock.safety and has_witness(rulebook, state, train)
    if not is_proved and rulebook.is_deadlocked(state, train):
        clock.outcome = DEADLOCK


@inline
def _make_routine_move(rulebook: OperationRules, state: State) -> bool:
    """Move the train whose turn it is as first come would, unless it must be asked. Tell whether it has moved."""
    clock = state.clock[0]
    drawn = scramble(scramble(clock.seed, clock.turn), state.trains[clock.turn].moves) % CERTAIN
    if clock.asks_all or drawn < rulebook.rules[0].routine_rate:
        return False
    action = rulebook.shortest_move(state, clock.turn, clock.allowed)
    if not is_routine(rulebook, state, clock.turn, rulebook.target_of(state, clock.turn, action)):
        return False
    _go(rulebook, state, end_turn(state), action)
    return True


@inner
def advance(rulebook: OperationRules, state: State, unasked_until: int, skips_routine: bool) -> None:
    """Run to the next decision from `unasked_until` on. Until then, trains that have a choice stay where they are."""
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        while next_wake_up(state) <= clock.now:
            state.due[clock.due] = pop_wake_up(state)
            clock.due += 1
        if _move_unasked(rulebook, state):
            continue
        if clock.safety:
            seek_witnesses(rulebook, state)
        _pick_turn(rulebook, state)
        if clock.outcome != RUNNING:
            break
        if clock.turn != NONE and clock.now >= unasked_until:
            if not (skips_routine and _make_routine_move(rulebook, state)):
                return
            continue
        time = min(next_wake_up(state), clock.recheck, unasked_until if clock.now < unasked_until else NEVER)
        if time <= clock.ends_at:
            clock.now = time
        else:
            clock.outcome = TIMED_OUT
            for train in state.due[: clock.due]:
                if rulebook.is_deadlocked(state, train):
                    clock.outcome = DEADLOCK
    clock.turn = NONE
    clock.allowed = 0


@inner
def take_turn(rulebook: OperationRules, state: State, action: int) -> None:
    """Carry out the action of the train whose turn it is, and advance."""
    clock = state.clock[0]
    train = end_turn(state)
    if action == WAIT or not clock.allowed >> action & 1:
        state.trains[train].gave_way = min(state.trains[train].gave_way, clock.now)
        rulebook.hold(state, train)
    else:
        _go(rulebook, state, train, action)
    advance(rulebook, state, 0, True)


@inline
def deadline_of(rulebook: OperationRules, state: State, train: int) -> int:
    """Return the tick by which a waiting train must be asked again, since one of its ways then closes."""
    closes = open_moves(rulebook, state, train)[2]
    return closes if closes > state.clock[0].now else NEVER
