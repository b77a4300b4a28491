"""Policies say which place a train is to enter. Steering turns that into Flatland's actions, without collisions."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import MOVING, Board, open_board, ways_on
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go
from marl_rail.kinds.flatland.sim.motion import CARRY_ON, FORWARD, LEFT, RIGHT, STOP, is_at_edge, speed_after
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State
from marl_rail.sim.tables import Record

MAX_CAUTION = 100  # steps; the train that is in the way may itself be waiting for this one


@inline
def _braking_distance(engine: Record, speed: int) -> int:
    steps = speed // -engine.braking
    return int(steps * speed + engine.braking * steps * (steps + 1) // 2)


@inline
def _train_in(rulebook: Rulebook, state: State, place: int) -> int:
    return int(state.tracks[rulebook.places[place].resource].train)


@inner
def _gentle_action(rulebook: Rulebook, state: State, train: int, place: int) -> int:
    """Return the fastest action after which the train can still halt in `place`, or in its own cell if that is NONE."""
    board = open_board(rulebook, state)
    runner = board.runners[train]
    engine = rulebook.own.trains[train]
    here = state.trains[train].place
    if place != NONE and _train_in(rulebook, state, place) != NONE:
        place = NONE
    room = engine.cell if place == NONE else 2 * engine.cell
    must_get_on = runner.stage != MOVING and (place != NONE or not is_at_edge(rulebook, board, train))
    if runner.stage == MOVING and rulebook.own.exits[here, STOP] == NONE:
        must_get_on = True  # braking here would be a collision
    for action in (FORWARD, LEFT, RIGHT):
        speed = speed_after(rulebook, board, train, here, action)
        progress = runner.progress + speed
        keeps_its_way = progress < engine.cell or rulebook.own.exits[here, action] == place
        if speed and keeps_its_way and (must_get_on or progress + _braking_distance(engine, speed) < room):
            return int(action)
    return STOP


@inline
def steer(rulebook: Rulebook, state: State, board: Board, train: int, place: int) -> None:
    """Set the action that takes the train into `place` as soon as it can. With NONE it stays in its cell."""
    train_state = state.trains[train]
    runner = board.runners[train]
    is_inside = train_state.status == ON_RAILWAY
    if is_inside and rulebook.rules[0].gradual:
        runner.action = _gentle_action(rulebook, state, train, place)
        return
    crossing = is_inside and not is_at_edge(rulebook, board, train)
    runner.action = STOP if is_inside else CARRY_ON
    if place != NONE or crossing:
        for action in (FORWARD, LEFT, RIGHT):
            onward = rulebook.own.exits[train_state.place, action]
            if onward != NONE and (onward == place or crossing or train_state.status == NOT_STARTED):
                runner.action = action
                break


@inline
def _claim(rulebook: Rulebook, state: State, board: Board, train: int) -> int:
    """Return the place that a train on the grid claims with its action, or NONE."""
    train_state = state.trains[train]
    runner = board.runners[train]
    speed = speed_after(rulebook, board, train, train_state.place, runner.action)
    if train_state.broken_until > state.clock[0].now or runner.progress + speed < rulebook.own.trains[train].cell:
        return NONE
    return int(rulebook.own.exits[train_state.place, runner.action])


@inline
def _is_sure_to_clear(rulebook: Rulebook, state: State, board: Board, place: int) -> bool:
    """Tell whether the place's cell is empty, or its train moves on in this step whatever happens."""
    rules = rulebook.rules[0]
    may_break_down = rules.breakdown_rate or rules.delay_rate or board.header[0].last_breakdown
    for _ in range(len(state.trains)):
        ahead = _train_in(rulebook, state, place)
        if ahead == NONE:
            break
        place = _claim(rulebook, state, board, ahead)
        if place == NONE or may_break_down:
            return False
    return True


@inline
def must_run_through(rulebook: Rulebook, state: State, train: int, place: int) -> bool:
    """Tell whether the train should enter the place only with a clear way out, since a halt there is a collision.

    That is so at a switch whose exits are left and right. Where it now is, the train must be able to wait.
    """
    train_state = state.trains[train]
    if rulebook.own.exits[place, STOP] != NONE or not rulebook.own.weights[0].collision:
        return False
    can_wait = train_state.status != ON_RAILWAY or rulebook.own.exits[train_state.place, STOP] != NONE
    return bool(can_wait and state.clock[0].now <= train_state.ready + MAX_CAUTION)


@inline
def _would_be_trapped(rulebook: Rulebook, state: State, train: int, place: int) -> bool:
    """Tell whether the train must run through the place, and all its ways out are taken."""
    course = course_at(rulebook, state.trains[train].destination, place)
    if not (must_run_through(rulebook, state, train, place) and moves_to_go(rulebook, course, place)):
        return False
    free_ways = 0
    for onward in ways_on(rulebook, course, place):
        free_ways += onward != NONE and _train_in(rulebook, state, onward) == NONE
    return free_ways == 0


@inner
def avoid_collisions(rulebook: Rulebook, state: State) -> None:
    """Halt each moving train whose claim could be refused, where that costs something. Call this after all `steer`."""
    if not rulebook.own.weights[0].collision:
        return
    board = open_board(rulebook, state)
    for train in range(len(state.trains)):
        place = _claim(rulebook, state, board, train) if state.trains[train].status == ON_RAILWAY else NONE
        if place != NONE and _would_be_trapped(rulebook, state, train, place):
            steer(rulebook, state, board, train, NONE)
    for train in range(len(state.trains)):
        place = _claim(rulebook, state, board, train) if board.runners[train].stage == MOVING else NONE
        can_halt = rulebook.own.exits[state.trains[train].place, STOP] != NONE
        if place != NONE and can_halt and not _is_sure_to_clear(rulebook, state, board, place):
            steer(rulebook, state, board, train, NONE)
