"""In one of Flatland's steps, breakdowns begin, each train claims a cell, and all claims are settled together."""

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import (
    BROKEN,
    BROKEN_OUTSIDE,
    DONE,
    MOVING,
    READY,
    STOPPED,
    WAITING,
    Board,
    book,
    open_board,
    run_along,
)
from marl_rail.kinds.flatland.sim.calling import begin_visit, end_visit, note_halt
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go
from marl_rail.kinds.flatland.sim.motion import LEFT, RIGHT, STOP, is_at_edge, note_when_ready, speed_after
from marl_rail.railway.model import NONE
from marl_rail.sim.events.movement import log_passage
from marl_rail.sim.rng import draw_delay, scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, SOLVED, TIMED_OUT, Scratch, State, open_scratch
from marl_rail.sim.tables import NEVER, Array

ACTIONS_PER_WORD = 16
ACTION_BITS = 4


@inline
def words_per_step(rulebook: Rulebook) -> int:
    """Return how many words of the record hold the actions of one step."""
    return (len(rulebook.services) + ACTIONS_PER_WORD - 1) // ACTIONS_PER_WORD


def actions_so_far(rulebook: Rulebook, state: State) -> Array:
    """Return the actions in the state's record, as [step, train]."""
    words = open_board(rulebook, state).record.reshape(-1, words_per_step(rulebook), 1)[: state.clock["now"][0]]
    actions = words >> ACTION_BITS * np.arange(ACTIONS_PER_WORD) & (1 << ACTION_BITS) - 1
    return actions.reshape(len(words), words.shape[1] * ACTIONS_PER_WORD)[:, : len(rulebook.services)]


@inline
def break_down(rulebook: Rulebook, state: State, board: Board, train: int, duration: int) -> None:
    """Stop the train for `duration` steps, from the one that is about to be made, unless it is broken already."""
    train_state = state.trains[train]
    runner = board.runners[train]
    now = state.clock[0].now
    if train_state.broken_until <= now:
        train_state.broken_until = now + duration  # after its arrival too, where only its tree shows it
        if runner.stage == DONE:
            return
        board.header[0].last_breakdown = now + 1
        if train_state.status == ON_RAILWAY:
            note_when_ready(rulebook, state, board, train)
        else:
            start = rulebook.services[train].start
            train_state.ready = train_state.broken_until if train_state.broken_until + 1 >= start else start


@inline
def _can_be_delayed(board: Board, train: int) -> bool:
    return bool(board.runners[train].stage == STOPPED and board.runners[train].at_own_place)


@inline
def _start_listed(rulebook: Rulebook, state: State, board: Board, events: Array, first: int, are_delays: bool) -> int:
    """Begin those of a level's events from the row `first` on that are due, and return the first row that is not."""
    while first < len(events) and events[first].step <= state.clock[0].now + 1:
        if not are_delays or _can_be_delayed(board, events[first].train):
            break_down(rulebook, state, board, events[first].train, events[first].duration)
        first += 1
    return first


@inline
def _start_breakdowns(rulebook: Rulebook, state: State, board: Board) -> None:
    """Begin this step's delays and breakdowns. A copy with another seed draws its own, so none is foreseen."""
    clock = state.clock[0]
    header = board.header[0]
    rules = rulebook.rules[0]
    if clock.seed == header.listed_seed:
        header.next_delay = _start_listed(rulebook, state, board, rulebook.own.delays, header.next_delay, True)
        header.next_breakdown = _start_listed(
            rulebook, state, board, rulebook.own.breakdowns, header.next_breakdown, False
        )
    elif rules.breakdown_rate or rules.delay_rate:
        key = scramble(clock.seed, clock.now)
        for train in range(len(state.trains)):
            duration = 0
            if rules.delay_rate and _can_be_delayed(board, train):
                duration = draw_delay(scramble(key, -2 - train), rules.delay_rate, rules.delay_min, rules.delay_max)
            if not duration:
                duration = draw_delay(
                    scramble(key, train), rules.breakdown_rate, rules.breakdown_min, rules.breakdown_max
                )
            if duration:
                break_down(rulebook, state, board, train, duration)


@inline
def _intend_on_grid(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Give a train on the grid its claim, and the stage and the speed that it has if the claim is granted."""
    train_state = state.trains[train]
    runner = board.runners[train]
    if train_state.broken_until >= state.clock[0].now:
        runner.stage = BROKEN
        return
    onward = rulebook.own.exits[train_state.place, runner.action]
    if onward == NONE:
        runner.collided += runner.speed
    runner.new_speed = speed_after(rulebook, board, train, train_state.place, runner.action)
    runner.stage = MOVING if runner.new_speed else STOPPED
    if runner.progress + runner.new_speed >= rulebook.own.trains[train].cell:
        runner.claim = onward


@inline
def _intend_outside(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Give a train that has not entered its claim, and the stage that it has if the claim is granted."""
    train_state = state.trains[train]
    runner = board.runners[train]
    step = state.clock[0].now
    is_valid = runner.stage != WAITING and rulebook.own.exits[train_state.place, runner.action] != NONE
    goes = is_valid and LEFT <= runner.action <= RIGHT
    if train_state.broken_until >= step:
        if runner.stage == READY and goes:
            runner.claim = train_state.place  # it can keep another train out, although this one does not enter
        runner.stage = BROKEN_OUTSIDE
    elif step < rulebook.services[train].start:
        runner.stage = WAITING
    elif goes or (runner.stage == BROKEN_OUTSIDE and is_valid and runner.action == STOP):
        runner.stage = MOVING if goes else STOPPED
        runner.new_speed = rulebook.own.trains[train].top
        runner.claim = train_state.place
    else:
        runner.stage = READY


@inline
def _refuse(rulebook: Rulebook, state: State, board: Board, scratch: Scratch, train: int) -> None:
    """Refuse the train's claim, then that of the train that wants its cell, and so on."""
    while train != NONE and board.runners[train].claim != NONE:
        train_state = state.trains[train]
        runner = board.runners[train]
        runner.claim = NONE
        train = NONE
        if train_state.status == ON_RAILWAY:
            runner.stage = STOPPED
            runner.collided += runner.speed
            cell = rulebook.places[train_state.place].resource
            if scratch.seen[cell] == scratch.marks[0].stamp:
                train = scratch.came_from[cell]
        elif runner.stage != BROKEN_OUTSIDE:
            runner.stage = READY


@inline
def _settle(rulebook: Rulebook, state: State, board: Board, scratch: Scratch, claimants: Array) -> None:
    """Refuse each claim that has lost to another, or whose cell holds a train that stays or comes head on."""
    for train in claimants:
        if board.runners[train].claim != NONE:
            cell = rulebook.places[board.runners[train].claim].resource
            there = state.tracks[cell].train
            blocked = scratch.came_from[cell] != train
            if there != NONE:
                theirs = board.runners[there].claim
                on_grid = state.trains[train].status == ON_RAILWAY
                if theirs == NONE or (on_grid and rulebook.places[theirs].resource == state.trains[train].track):
                    blocked = True
            if blocked:
                _refuse(rulebook, state, board, scratch, train)


@inline
def _vacate(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    if board.runners[train].at_own_place:
        end_visit(rulebook, state, train)
    cell = state.trains[train].track
    if cell != NONE and state.tracks[cell].train == train:
        state.tracks[cell].train = NONE
        state.tracks[cell].free_at = state.clock[0].now
        state.usage[cell].held = 0


@inline
def _enter_cell(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Move the train into the place that it has been granted."""
    train_state = state.trains[train]
    runner = board.runners[train]
    clock = state.clock[0]
    place = runner.claim
    if train_state.status == ON_RAILWAY:
        runner.progress += runner.speed - rulebook.own.trains[train].cell
    else:
        runner.entered = clock.now
    _vacate(rulebook, state, board, train)
    cell = rulebook.places[place].resource
    state.tracks[cell].train = train
    state.tracks[cell].free_at = NEVER
    state.usage[cell].held = 1
    course = train_state.destination
    if not runner.holds or runner.spot != place:
        book(rulebook, board, train, course, place)
    train_state.status = ON_RAILWAY
    train_state.place = place
    train_state.track = cell
    train_state.destination = course_at(rulebook, course, place)
    runner.entered_place = clock.now
    if rulebook.resources[cell].is_station:
        runner.at_own_place = place == rulebook.services[train].origin
        begin_visit(rulebook, state, train, course)
    note_when_ready(rulebook, state, board, train)
    log_passage(rulebook, state, train, place, train_state.ready + 1 - clock.now)
    train_state.moves += 1
    clock.moves += 1
    clock.busy_until = max(clock.busy_until, train_state.ready)


@inline
def _arrive(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Take a train that has reached its target off the grid."""
    train_state = state.trains[train]
    runner = board.runners[train]
    clock = state.clock[0]
    _vacate(rulebook, state, board, train)
    run_along(rulebook, board, train, runner.remaining)
    log_passage(rulebook, state, train, NONE, 0)
    runner.stage = DONE
    train_state.status = ARRIVED
    train_state.ready = clock.now
    train_state.delay = max(0, clock.now - train_state.due)
    clock.arrived += 1


@inline
def _move(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Move the train into its next cell or on within its own, once all claims are settled."""
    train_state = state.trains[train]
    runner = board.runners[train]
    runner.speed = runner.new_speed if runner.stage == MOVING else 0
    was_ready = is_at_edge(rulebook, board, train) and not runner.must_halt
    if runner.claim != NONE:
        _enter_cell(rulebook, state, board, train)
    else:
        runner.progress += runner.speed
    if runner.stage == STOPPED and runner.at_own_place:
        note_halt(rulebook, state, train)
    if runner.claim == NONE and not was_ready:
        note_when_ready(rulebook, state, board, train)
    if runner.stage == MOVING and moves_to_go(rulebook, train_state.destination, train_state.place) == 0:
        _arrive(rulebook, state, board, train)


@inner
def move_all(rulebook: Rulebook, state: State) -> None:
    """Make a step, with the `action` of each runner."""
    clock = state.clock[0]
    board = open_board(rulebook, state)
    scratch = open_scratch(rulebook, state)
    _start_breakdowns(rulebook, state, board)
    first_word = clock.now * words_per_step(rulebook)
    claimants = 0
    clock.now += 1
    clock.due = 0
    clock.turn = NONE
    clock.allowed = 0
    scratch.marks[0].stamp += 1
    for train in range(len(state.trains)):
        runner = board.runners[train]
        runner.claim = NONE
        if runner.stage != DONE:
            if len(board.record):
                word = first_word + train // ACTIONS_PER_WORD
                shift = ACTION_BITS * (train % ACTIONS_PER_WORD)
                board.record[word] |= runner.action << shift
            if state.trains[train].status == ON_RAILWAY:
                _intend_on_grid(rulebook, state, board, train)
            else:
                _intend_outside(rulebook, state, board, train)
            if runner.claim != NONE:
                cell = rulebook.places[runner.claim].resource
                scratch.spot[claimants] = train
                claimants += 1
                if scratch.seen[cell] != scratch.marks[0].stamp:  # the lowest number wins
                    scratch.seen[cell] = scratch.marks[0].stamp
                    scratch.came_from[cell] = train
    _settle(rulebook, state, board, scratch, scratch.spot[:claimants])
    for train in range(len(state.trains)):
        if MOVING <= board.runners[train].stage <= BROKEN:
            _move(rulebook, state, board, train)
    if clock.arrived == len(state.trains):
        clock.outcome = SOLVED
    elif clock.now >= clock.ends_at:
        clock.outcome = TIMED_OUT
