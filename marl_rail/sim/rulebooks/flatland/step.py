"""In one of Flatland's steps, breakdowns begin, each train claims a cell, and all claims are settled together."""

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import mishap, scramble
from marl_rail.sim.events.movement import log_passage
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.rulebooks.flatland.board import (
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
from marl_rail.sim.state import ARRIVED, NOT_STARTED, ON_RAILWAY, SOLVED, TIMED_OUT, Scratch, State, open_scratch
from marl_rail.sim.tables import NEVER, Array

CARRY_ON, LEFT, FORWARD, RIGHT, STOP = ACTIONS = range(5)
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
def steer(rulebook: Rulebook, state: State, board: Board, train: int, place: int) -> None:
    """Set the action that takes the train into `place` as soon as it can. With NONE it stays in its cell."""
    train_state = state.trains[train]
    runner = board.runners[train]
    crossing = train_state.status == ON_RAILWAY and runner.progress < rulebook.services[train].pace - 1
    runner.action = STOP if train_state.status == ON_RAILWAY else CARRY_ON
    if place != NONE or crossing:
        for action in (FORWARD, LEFT, RIGHT):
            onward = rulebook.own.exits[train_state.place, action]
            if onward != NONE and (onward == place or crossing or train_state.status == NOT_STARTED):
                runner.action = action
                break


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
            train_state.ready = train_state.broken_until + rulebook.services[train].pace - 1 - runner.progress
        else:
            start = rulebook.services[train].start
            train_state.ready = train_state.broken_until if train_state.broken_until + 1 >= start else start


@inline
def _start_breakdowns(rulebook: Rulebook, state: State, board: Board) -> None:
    """Begin this step's breakdowns. A copy with another seed draws its own, so no planner can learn the level's."""
    clock = state.clock[0]
    header = board.header[0]
    rules = rulebook.rules[0]
    if clock.seed == header.listed_seed:
        while (
            header.next_listed < len(rulebook.own.breakdowns)
            and rulebook.own.breakdowns[header.next_listed].step <= clock.now + 1
        ):
            listed = rulebook.own.breakdowns[header.next_listed]
            break_down(rulebook, state, board, listed.train, listed.duration)
            header.next_listed += 1
    elif rules.breakdown_rate:
        key = scramble(clock.seed, clock.now)
        for train in range(len(state.trains)):
            duration = mishap(scramble(key, train), rules.breakdown_rate, rules.breakdown_min, rules.breakdown_max)
            if duration:
                break_down(rulebook, state, board, train, duration)


@inline
def _intend(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Give the train its claim, and the stage that it has if the claim is granted."""
    train_state = state.trains[train]
    runner = board.runners[train]
    step = state.clock[0].now
    broken = train_state.broken_until >= step
    due = step >= rulebook.services[train].start
    onward = NONE
    if runner.stage != WAITING:
        onward = rulebook.own.exits[train_state.place, runner.action]
    goes = onward != NONE and LEFT <= runner.action <= RIGHT
    if train_state.status == ON_RAILWAY:
        if onward != NONE and runner.action == CARRY_ON and runner.stage == MOVING:
            goes = True
        if broken:
            runner.stage = BROKEN
        elif goes:
            runner.stage = MOVING
        else:
            runner.stage = STOPPED
        if runner.stage == MOVING and runner.progress == rulebook.services[train].pace - 1:
            runner.claim = onward
    elif broken:
        if runner.stage == READY and goes:
            runner.claim = train_state.place  # it can keep another train out, although this one does not enter
        runner.stage = BROKEN_OUTSIDE
    elif not due:
        runner.stage = WAITING
    elif goes or (runner.stage == BROKEN_OUTSIDE and onward != NONE and runner.action == STOP):
        runner.stage = MOVING if goes else STOPPED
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
def _vacate(state: State, train: int) -> None:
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
    pace = rulebook.services[train].pace
    if train_state.status != ON_RAILWAY:
        runner.entered = clock.now
    _vacate(state, train)
    cell = rulebook.places[runner.claim].resource
    state.tracks[cell].train = train
    state.tracks[cell].free_at = NEVER
    state.usage[cell].held = 1
    train_state.status = ON_RAILWAY
    train_state.place = runner.claim
    train_state.track = cell
    runner.progress = 0
    if not runner.holds or runner.spot != train_state.place:
        book(rulebook, board, train, train_state.destination, train_state.place)
    log_passage(rulebook, state, train, train_state.place, pace)
    train_state.moves += 1
    clock.moves += 1
    train_state.ready = clock.now + pace - 1
    clock.busy_until = max(clock.busy_until, train_state.ready)


@inline
def _arrive(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Take a train that has reached its target off the grid."""
    train_state = state.trains[train]
    runner = board.runners[train]
    clock = state.clock[0]
    _vacate(state, train)
    run_along(rulebook, board, train, train_state.destination, runner.remaining)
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
    pace = rulebook.services[train].pace
    if runner.claim != NONE:
        _enter_cell(rulebook, state, board, train)
    elif runner.progress < pace - 1:
        if runner.stage == MOVING:
            runner.progress += 1
        train_state.ready = max(state.clock[0].now, train_state.broken_until) + pace - 1 - runner.progress
    if runner.stage == MOVING and rulebook.distance[train_state.destination, train_state.place] == 0:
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
            _intend(rulebook, state, board, train)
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
