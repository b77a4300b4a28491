"""The board is a level's part of the state: each train's stage, the cell it has booked, and the route it announces.

A train books a cell before it moves there, and counts as being in it from then on. Its route is the shortest one from
there, but for the switches at which it has a bit in `detours`. Whoever walks along a route keeps its course up to date.
"""

from typing import NamedTuple

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import in_callers_frame, inline, inner
from marl_rail._compile.views import WORD, view
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go, next_stop
from marl_rail.railway.model import NONE
from marl_rail.sim.state import NOT_STARTED, State
from marl_rail.sim.tables import NEVER, Array, Tables, record

STAGES = "WAITING", "READY_TO_DEPART", "MALFUNCTION_OFF_MAP", "MOVING", "STOPPED", "MALFUNCTION", "DONE"
WAITING, READY, BROKEN_OUTSIDE, MOVING, STOPPED, BROKEN, DONE = range(len(STAGES))
COUNT_SHIFT = 40  # a claim is a 1 from this bit up, plus the train's number, so a lone claim tells whose it is

HEADER = record(
    "listed_seed",  # the level's own breakdowns and delays hold while the clock has this seed
    *("next_breakdown", "next_delay"),  # in those lists
    "last_breakdown",  # the step in which a train last broke down
    "tried_runs",  # if not 0, the trial board still holds so many that clear the move which is about to be made
)
RUNNER = record(
    *("stage", "action"),
    *("progress", "speed", "new_speed"),  # in its own unit; it has the new speed if it ends this step moving
    *("entered", "entered_place"),  # the steps in which it came onto the grid, and into its place
    "at_own_place",  # that is its start or one of its platforms, on a level with stations
    *("must_halt", "not_before"),  # to serve a stop here, and to keep its earliest departure
    "collided",  # the sum of the speeds at which it has been brought to a sudden stand
    "claim",  # the place that it wants in this step, or NONE
    *("spot", "holds"),  # the place that it has booked, if it holds one
    "course",  # once it is there
    "remaining",  # moves on its route from there
    *("held_until", "declined"),  # it is not asked before then, unless a move opens that it has not declined
    "hindered",  # steps for which it has kept other trains waiting, if the reward asks for them
    "grouped",  # on a trial board: the safety mask is clearing it
)
RUN = record("train", "remaining")
CALL = record("halted", "visited", "late", "early")  # the steps are those of the best visit that has ended
HEADER_WORDS, RUNNER_WORDS, RUN_WORDS, CALL_WORDS = (row.itemsize // 8 for row in (HEADER, RUNNER, RUN, CALL))
RUNS_PER_TRAIN = 24


class Board(NamedTuple):
    """A board gives names to the words of the state that only Flatland's rules read."""

    header: Array  # [1] HEADER
    runners: Array  # RUNNER
    detours: Array  # for each train and each of its courses, a bit for each switch
    claims: Array  # [place] of the routes that lead through it
    cell_claims: Array  # [resource] the sum over its places
    holder: Array  # [resource] the train that has booked it, or NONE
    runs: Array  # RUN: the safety mask's witness, as a stack
    calls: Array  # CALL, one for each of the level's `platforms`
    record: Array  # in a state with a journal, the actions so far; on a trial board, working space


@inline
def detour_words(rulebook: Tables) -> int:
    """Return how many words hold one train's bits in `detours`."""
    return int(rulebook.own.second_is_shorter.shape[1])


@inline
def board_bounds(rulebook: Tables) -> tuple[int, int, int, int, int, int, int]:
    """Return where runners, detours, claims, cell_claims, holder, runs and calls end."""
    trains = len(rulebook.services)
    cells = len(rulebook.resources)
    runners = HEADER_WORDS + RUNNER_WORDS * trains
    detours = runners + detour_words(rulebook) * (trains + len(rulebook.own.stops))
    claims = detours + len(rulebook.places)
    holder = claims + 2 * cells
    runs = holder + RUN_WORDS * RUNS_PER_TRAIN * trains
    return runners, detours, claims, claims + cells, holder, runs, runs + CALL_WORDS * len(rulebook.own.platforms)


@inline
def _views(rulebook: Tables, words: Array, start: int) -> Board:
    runners, detours, claims, cell_claims, holder, runs, calls = board_bounds(rulebook)
    return Board(
        view(words, start, start + HEADER_WORDS, HEADER),
        view(words, start + HEADER_WORDS, start + runners, RUNNER),
        view(words, start + runners, start + detours, WORD),
        view(words, start + detours, start + claims, WORD),
        view(words, start + claims, start + cell_claims, WORD),
        view(words, start + cell_claims, start + holder, WORD),
        view(words, start + holder, start + runs, RUN),
        view(words, start + runs, start + calls, CALL),
        view(words, start + calls, len(words), WORD),
    )


@in_callers_frame
def open_board(rulebook: Tables, state: State) -> Board:
    """Return the state's board, which lasts as long as the calling function."""
    return address_of(_views(rulebook, state.own, 0))


@in_callers_frame
def open_trial_board(rulebook: Tables, state: State) -> Board:
    """Return a second board in the working space, on which the safety mask tries moves out."""
    return address_of(_views(rulebook, state.scratch, len(state.scratch) - rulebook.rules[0].own_scratch))


@inline
def ways_on(rulebook: Tables, course: int, place: int) -> tuple[int, int]:
    """Return the shorter way on and the other, each NONE if it loses the course. The left wins a tie."""
    first = rulebook.successors[place, 1]
    second = rulebook.successors[place, 2]
    if second == NONE:
        return NONE if moves_to_go(rulebook, course, place) == NEVER else first, NONE
    if moves_to_go(rulebook, course, second) < moves_to_go(rulebook, course, first):
        first, second = second, first
    if moves_to_go(rulebook, course, first) == NEVER:
        return NONE, NONE
    return first, NONE if moves_to_go(rulebook, course, second) == NEVER else second


@inline
def _detour_bit(rulebook: Tables, train: int, course: int, place: int) -> tuple[int, int]:
    switch = rulebook.own.track[place].switch
    row = train + next_stop(rulebook, train, course) if len(rulebook.own.stops) else train
    return row * detour_words(rulebook) + (switch >> 6), 1 << (switch & 63)


@inline
def set_detour(rulebook: Tables, board: Board, train: int, course: int, place: int, taken: bool) -> None:
    """Say whether the train's route takes the longer way at this place, if it is a switch."""
    if rulebook.own.track[place].second != NONE:
        word, bit = _detour_bit(rulebook, train, course, place)
        if taken:
            board.detours[word] |= bit
        else:
            board.detours[word] &= ~bit


@inline
def next_on_route(rulebook: Tables, board: Board, train: int, course: int, place: int) -> int:
    """Return the place after `place`, which must be on the train's route and not its end."""
    track = rulebook.own.track[place]
    if track.second == NONE:
        return int(track.first)
    word, bit = _detour_bit(rulebook, train, course, place)
    takes_second = (board.detours[word] ^ rulebook.own.second_is_shorter[course, track.switch >> 6]) & bit
    return int(track.second if takes_second else track.first)


@inline
def follow_route(rulebook: Tables, board: Board, train: int, course: int, place: int) -> tuple[int, int]:
    """Return the train's course and place after the next move of its route."""
    onward = next_on_route(rulebook, board, train, course, place)
    return course_at(rulebook, course, onward), onward


@inline
def claim_of(train: int) -> int:
    """Return what the train's route adds to `claims` at each of its places."""
    return (1 << COUNT_SHIFT) + train


@inline
def add_claim(rulebook: Tables, board: Board, place: int, claim: int) -> None:
    """Add a claim on the place, or take one back if it is negative."""
    board.claims[place] += claim
    board.cell_claims[rulebook.own.track[place].resource] += claim


@inline
def crossing_claims(rulebook: Tables, board: Board, place: int) -> int:
    """Return the claims on the place's cell that have another heading."""
    return int(board.cell_claims[rulebook.own.track[place].resource] - board.claims[place])


@inline
def opposing_claims(rulebook: Tables, board: Board, place: int, onward: int) -> int:
    """Return the claims of the routes that make the move from `place` to `onward` the other way."""
    cell = rulebook.places[place].resource
    back = (rulebook.places[onward].heading + 2) & 3
    for other in range(rulebook.resources[cell].first_place, len(rulebook.places)):
        if rulebook.places[other].resource != cell:
            break
        if rulebook.places[other].heading == back:
            return int(board.claims[other])
    return 0


@inner
def announce(rulebook: Tables, board: Board, train: int) -> None:
    """Claim every place of the train's route, from the one that it has booked to its target."""
    runner = board.runners[train]
    course = runner.course
    place = runner.spot
    runner.remaining = 0
    while 0 < moves_to_go(rulebook, course, place) < NEVER:
        course, place = follow_route(rulebook, board, train, course, place)
        add_claim(rulebook, board, place, claim_of(train))
        runner.remaining += 1


@inline
def run_along(rulebook: Tables, board: Board, train: int, moves: int) -> None:
    """Give up so much of the route, and the cell that the train holds."""
    runner = board.runners[train]
    if runner.holds and board.holder[rulebook.places[runner.spot].resource] == train:
        board.holder[rulebook.places[runner.spot].resource] = NONE
    for _ in range(moves):
        course, onward = follow_route(rulebook, board, train, runner.course, runner.spot)
        set_detour(rulebook, board, train, runner.course, runner.spot, False)
        runner.course = course
        add_claim(rulebook, board, onward, -claim_of(train))
        runner.spot = onward
    runner.remaining -= moves
    runner.holds = 0


@inline
def hold_cell(rulebook: Tables, board: Board, train: int, course: int, place: int) -> None:
    """Make the train, which comes on this course, the holder of the place's cell."""
    runner = board.runners[train]
    runner.spot = place
    runner.course = course_at(rulebook, course, place)
    runner.holds = 1
    board.holder[rulebook.places[place].resource] = train


@inline
def is_on_route(rulebook: Tables, board: Board, train: int, place: int) -> bool:
    """Tell whether the place is the next one on the train's announced route."""
    runner = board.runners[train]
    return bool(runner.remaining and next_on_route(rulebook, board, train, runner.course, runner.spot) == place)


@inner
def book(rulebook: Tables, board: Board, train: int, course: int, place: int) -> None:
    """Book the place for the train. If that leaves its route, it announces the shortest one from there."""
    stays_on_route = is_on_route(rulebook, board, train, place)
    given_up = 1 if stays_on_route else board.runners[train].remaining
    run_along(rulebook, board, train, given_up)
    hold_cell(rulebook, board, train, course, place)
    if not stays_on_route:
        announce(rulebook, board, train)


@inline
def has_booked(state: State, board: Board, train: int) -> bool:
    """Tell whether the train has booked a cell that it has yet to enter."""
    train_state = state.trains[train]
    runner = board.runners[train]
    return bool(runner.holds and (train_state.status == NOT_STARTED or runner.spot != train_state.place))
