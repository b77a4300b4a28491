"""The state is all that changes during an episode. It lives in one flat array, so a copy is one assignment."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import in_callers_frame, inline
from marl_rail._compile.views import WORD, view
from marl_rail.sim.tables import Array, Tables, record

RUNNING, SOLVED, DEADLOCK, TIMED_OUT = range(4)  # Clock.outcome
NOT_STARTED, ON_RAILWAY, ARRIVED = range(3)  # Train.status
WAIT = 0  # the action
GO = 1  # the action that moves a train with only one way on

SEARCH_BUDGET = 4096  # positions that one search for a witness may visit
FEW_TRAINS = 8  # with more, that search takes too long
VISITED_SLOTS = 2 * SEARCH_BUDGET

CLOCK = record(
    *("now", "outcome"),
    "turn",  # the train that must decide, or NONE
    "allowed",  # a bit for each action that moves it
    "safety",
    "route_costs",  # if not 0, trains on a level announce the cheapest routes by these, with the mask on or off
    "only_greedy",  # no other rule will decide, so a slow mask may stop at the first safe move that `greedy` would take
    "at_once",  # the trains of a tick all choose before any of them moves
    *("round", "asked"),  # the number of such a round of choices, and how much of `due` it has asked
    *("first", "first_allowed"),  # the train that had the turn when the round began
    "seed",  # fixes the episode's disturbances, whatever the trains decide
    "stream",  # the random stream of starts and policies
    *("moves", "arrived"),
    *("due", "queued", "rostered", "witnessed"),  # how much of `due`, `queue`, `roster` and `witness` is in use
    "busy_until",  # when the last train on the railway becomes ready
    "recheck",  # when the first headway ends that a due train waits for
    "ends_at",  # the tick at which time runs out
    *("rival", "rival_leg", "rival_at"),  # of the meet that is to be decided: who, its leg on the segment, and when
    "asks_all",  # even about routine moves, whatever the rules' `routine_rate`
    "logged",  # passages so far, with those for which the log had no room
)
TRAIN = record(
    *("status", "place", "leg", "track", "destination"),
    "ready",  # when it may leave its place; once arrived, when it left the railway
    "shift",  # added to its timetable
    "due",  # routed trains: when it would arrive alone
    "delay",  # of its departures so far, in ticks
    *("moves", "broken_until"),
    *("chosen", "chosen_in"),  # its action, and 1 more than the round in which it chose that
    "next_sleeper",
    *("berth", "next_booked"),  # the multi-track resource that it holds or is bound for
    "ticket",  # orders the trains in runs of single track
    "gave_way",  # on a DISPLIB problem, when it first chose to wait in its present place, or NEVER
    "owed",  # switch time that its next leg takes longer
    "departures",  # of its open circuit so far; the lead train counts them
    *("checked_at", "checked_tick", "checked", "safe"),  # actions already tested for a witness since the last move
)
USAGE = record("held", "first_sleeper", "booked", "first_booked", "blocked_until")
TRACK = record("train", "free_at")
MOVE = record("train", "place")
VISIT = record("entered", "left", "track")
PASSAGE = record(
    *("train", "time"),
    *("place", "leg", "track"),  # what it entered; the place is NONE where it left the railway
    "stay",  # its running or process time there, without any waiting
)

MARKS = record("stamp", "search", "length", "left", "position")
TRIAL = record("train", "place", "origin", "choice")
VISITED = record("search", "position")


class State(NamedTuple):
    """A state gives names to the parts of one episode's flat array."""

    clock: Array  # [1] CLOCK
    due: Array  # trains that are ready now
    queue: Array  # a heap of future wake-ups
    roster: Array  # another, of each train's first
    trains: Array  # TRAIN
    usage: Array  # USAGE, one for each resource
    tracks: Array  # TRACK
    witness: Array  # MOVE: an order of runs that clears the railway
    own: Array  # words that only the rulebook reads; with a journal, its own record follows
    journal: Array  # VISIT, one for each leg; empty unless asked for
    log: Array  # PASSAGE, for every move; likewise
    scratch: Array  # working space: no part of the state, and shared by the states of one thread


class Scratch(NamedTuple):
    """This is the working space of the deadlock test and the safety masks. Nothing in it belongs to an episode."""

    marks: Array  # [1] MARKS
    seen: Array  # a stamp for each resource or place
    stack: Array
    came_from: Array  # for each place on a route that is being laid
    blocked: Array  # places at which that route would meet one more train
    reserved: Array  # a stamp for each resource on it
    spot: Array  # each train's place in a trial position
    load: Array  # each resource's trains in it
    trial: Array  # TRIAL: the witness being built
    visited: Array  # VISITED: a hash set of positions


WALK_ARRAYS = 5
CLOCK_WORDS, TRAIN_WORDS, USAGE_WORDS, TRACK_WORDS = (row.itemsize // 8 for row in (CLOCK, TRAIN, USAGE, TRACK))
MOVE_WORDS, VISIT_WORDS, PASSAGE_WORDS = (row.itemsize // 8 for row in (MOVE, VISIT, PASSAGE))
MARKS_WORDS, TRIAL_WORDS, VISITED_WORDS = (row.itemsize // 8 for row in (MARKS, TRIAL, VISITED))


@inline
def _state_bounds(rulebook: Tables) -> tuple[int, int, int, int, int, int, int]:
    """Return where due, queue, roster, trains, usage, tracks and witness end."""
    count = len(rulebook.services)
    roster = CLOCK_WORDS + 3 * count
    trains = roster + TRAIN_WORDS * count
    usage = trains + USAGE_WORDS * len(rulebook.resources)
    tracks = usage + TRACK_WORDS * rulebook.rules[0]["tracks"]
    witness = tracks + MOVE_WORDS * rulebook.rules[0]["witness_size"]
    return CLOCK_WORDS + count, CLOCK_WORDS + 2 * count, roster, trains, usage, tracks, witness


@inline
def _state_views(rulebook: Tables, memory: Array, scratch: Array) -> State:
    due, queue, roster, trains, usage, tracks, witness = _state_bounds(rulebook)
    own = min(witness + rulebook.rules[0]["own_words"] + rulebook.rules[0]["own_record"], len(memory))
    journal = min(own + VISIT_WORDS * len(rulebook.legs), len(memory))
    return State(
        view(memory, 0, CLOCK_WORDS, CLOCK),
        view(memory, CLOCK_WORDS, due, WORD),
        view(memory, due, queue, WORD),
        view(memory, queue, roster, WORD),
        view(memory, roster, trains, TRAIN),
        view(memory, trains, usage, USAGE),
        view(memory, usage, tracks, TRACK),
        view(memory, tracks, witness, MOVE),
        view(memory, witness, own, WORD),
        view(memory, own, journal, VISIT),
        view(memory, journal, len(memory), PASSAGE),
        scratch,
    )


@in_callers_frame
def open_state(rulebook: Tables, memory: Array, scratch: Array) -> State:
    """Return named views of `memory`, which last as long as the calling function. Python may call this too."""
    return address_of(_state_views(rulebook, memory, scratch))


@inline
def _scratch_bounds(rulebook: Tables) -> tuple[int, int, int, int, int]:
    """Return the length of each array for walks, and where those, spot, load and trial end."""
    nodes = max(len(rulebook.places), len(rulebook.resources)) + 1
    walks = MARKS_WORDS + WALK_ARRAYS * nodes
    spot = walks + len(rulebook.services)
    load = spot + len(rulebook.resources)
    return nodes, walks, spot, load, load + TRIAL_WORDS * rulebook.rules[0]["witness_size"]


@inline
def _scratch_views(rulebook: Tables, state: State) -> Scratch:
    nodes, walks, spot, load, trial = _scratch_bounds(rulebook)
    memory = state.scratch
    return Scratch(
        view(memory, 0, MARKS_WORDS, MARKS),
        view(memory, MARKS_WORDS, MARKS_WORDS + nodes, WORD),
        view(memory, MARKS_WORDS + nodes, MARKS_WORDS + 2 * nodes, WORD),
        view(memory, MARKS_WORDS + 2 * nodes, MARKS_WORDS + 3 * nodes, WORD),
        view(memory, MARKS_WORDS + 3 * nodes, MARKS_WORDS + 4 * nodes, WORD),
        view(memory, MARKS_WORDS + 4 * nodes, walks, WORD),
        view(memory, walks, spot, WORD),
        view(memory, spot, load, WORD),
        view(memory, load, trial, TRIAL),
        view(memory, trial, len(memory) - rulebook.rules[0]["own_scratch"], VISITED),
    )


@in_callers_frame
def open_scratch(rulebook: Tables, state: State) -> Scratch:
    """Return named views of the state's working space, which last as long as the calling function."""
    return address_of(_scratch_views(rulebook, state))


@inline
def copy_state(target: Array, source: Array) -> None:
    """Copy as much as `target` holds, which leaves out a journal and a log that it has no room for."""
    for word in range(len(target)):
        target[word] = source[word]


@inline
def wipe_state(rulebook: Tables, memory: Array) -> None:
    """Set the state to zero, all but the witness.

    That may be half of the state, and is never read beyond `Clock.witnessed`.
    """
    bounds = _state_bounds(rulebook)
    for part in (memory[: bounds[-2]], memory[bounds[-1] :]):
        for word in range(len(part)):
            part[word] = 0


def state_words(rulebook: Tables, journal: bool = False) -> int:
    """Return the length of a state's flat array, with room for a journal if asked."""
    rules = rulebook.rules[0]
    words = _state_bounds(rulebook)[-1] + rules["own_words"]
    if journal:
        words += rules["own_record"] + VISIT_WORDS * len(rulebook.legs)
    return int(words)


def new_scratch(rulebook: Tables) -> Array:
    """Return new working space for kernels. Each thread needs its own."""
    visited = VISITED_WORDS * rulebook.rules[0]["visited_slots"]
    return np.zeros(_scratch_bounds(rulebook)[-1] + visited + rulebook.rules[0]["own_scratch"], np.int64)
