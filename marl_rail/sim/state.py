"""The state is all that changes during an episode. It lives in one flat array, so a copy is one assignment."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import in_callers_frame, inline
from marl_rail._compile.views import WORD, view, words_in
from marl_rail.sim.tables import Array, Tables, record

RUNNING, SOLVED, DEADLOCK, TIMED_OUT = range(4)  # Clock.outcome
NOT_STARTED, ON_RAILWAY, ARRIVED = range(3)  # Train.status
WAIT = 0  # the action
GO = 1  # the action that moves a train with only one way on

FEW_TRAINS = 8  # with more, an exhaustive search for a way to finish takes too long

TRACK = record("train", "free_at")
MOVE = record("train", "place")
VISIT = record("entered", "left", "track")
PASSAGE = record(
    *("train", "time"),
    *("place", "leg", "track"),  # what it entered; the place is NONE where it left the railway
    "stay",  # its running or process time there, without any waiting
)

MAX_NEARBY = 8  # trains that a train takes note of. Its rivals are among them
RIVAL = record("train", "arrival")  # the tick at which it is expected to need what the deciding train would take
NEIGHBOURHOOD = np.dtype(
    [
        ("earned", np.float64),  # the train's score
        ("cost", np.float64),  # the forecast cost of the members when the train decided
        ("scale", np.float64),  # by which a rise in that is divided
        ("closes_at", np.int64),
        ("size", np.int64),  # 0 once it is closed
        ("members", np.int64, (1 + MAX_NEARBY,)),
    ]
)

MAX_STAYS = 160  # of an expected way
EXPECTED_STAY = record(
    "resource",
    "stretch",  # 0 where the train is now. A move commits it to a whole stretch, such as a section of single track
    *("entered", "freed"),  # the latter includes the headway
    "duration",  # of running through it, from which the length of a run is found; 0 in all but a place's first
    "slack",  # ticks that the train has to spare here, below 0 if it is late, or NEVER if it is not due here
    *("tracks", "spare_tracks"),  # side by side here, and those of them that no train holds or has booked
    "is_beside",  # the train is not expected here, but could take this resource in place of another of the stretch
)

MARKS = record("stamp", "search", "length", "left", "position")
TRIAL = record("train", "place", "origin", "choice")


class State(NamedTuple):
    """A state gives names to the parts of one episode's flat array."""

    clock: Array  # [1] CLOCK
    due: Array  # trains that are ready now
    queue: Array  # a heap of future wake-ups
    roster: Array  # another, of each train's first
    trains: Array  # TRAIN
    usage: Array  # USAGE, one for each resource
    tracks: Array  # TRACK
    rivals: Array  # RIVAL: those of the train whose turn it is, under precedence
    neighbourhoods: Array  # NEIGHBOURHOOD, one for each train under that reward
    witness: Array  # MOVE: an order of runs that clears the railway
    own: Array  # words that only the rulebook reads; with a journal, its own record follows
    journal: Array  # VISIT, one for each leg; empty unless asked for
    log: Array  # PASSAGE, for every move; likewise
    scratch: Array  # working space: no part of the state, and shared by the states of one thread


class Scratch(NamedTuple):
    """The working space of the deadlock test and the safety masks. Nothing in it belongs to an episode."""

    marks: Array  # [1] MARKS
    seen: Array  # a stamp for each resource or place
    stack: Array
    came_from: Array  # for each place on a route that is being laid
    blocked: Array  # places at which that route would meet one more train
    reserved: Array  # a stamp for each resource on it
    spot: Array  # each train's place in a trial position
    load: Array  # each resource's trains in it
    trial: Array  # TRIAL: the witness being built
    own: Array  # words that only the rulebook uses


class WayScratch(NamedTuple):
    """The working space in which a train's expected way is compared with those of the others."""

    own: Array  # EXPECTED_STAY
    other: Array  # EXPECTED_STAY
    own_stay_in: Array  # [resource] 1 more than the first row of `own` that lists it, or else 0


WALK_ARRAYS = 5
TRACK_WORDS, MOVE_WORDS, VISIT_WORDS, PASSAGE_WORDS = map(words_in, (TRACK, MOVE, VISIT, PASSAGE))
MARKS_WORDS, TRIAL_WORDS, NEIGHBOURHOOD_WORDS = map(words_in, (MARKS, TRIAL, NEIGHBOURHOOD))
RIVALS_WORDS = MAX_NEARBY * words_in(RIVAL)
WAY_WORDS = MAX_STAYS * words_in(EXPECTED_STAY)


@inline
def _state_bounds(rulebook: Tables) -> tuple[int, int, int, int, int, int, int, int]:
    """Return where due, queue, roster, trains, usage, tracks, neighbourhoods and witness end."""
    count = len(rulebook.services)
    clock = words_in(rulebook.clock_row)
    roster = clock + 3 * count
    trains = roster + words_in(rulebook.train_row) * count
    usage = trains + words_in(rulebook.usage_row) * len(rulebook.resources)
    tracks = usage + TRACK_WORDS * rulebook.rules[0]["tracks"]
    neighbourhoods = tracks + RIVALS_WORDS + NEIGHBOURHOOD_WORDS * rulebook.rules[0]["neighbourhoods"]
    witness = neighbourhoods + MOVE_WORDS * rulebook.rules[0]["witness_size"]
    return clock + count, clock + 2 * count, roster, trains, usage, tracks, neighbourhoods, witness


@inline
def _state_views(rulebook: Tables, memory: Array, scratch: Array) -> State:
    clock = words_in(rulebook.clock_row)
    due, queue, roster, trains, usage, tracks, neighbourhoods, witness = _state_bounds(rulebook)
    own = min(witness + rulebook.rules[0]["own_words"] + rulebook.rules[0]["own_record"], len(memory))
    journal = min(own + VISIT_WORDS * len(rulebook.legs), len(memory))
    return State(
        view(memory, 0, clock, rulebook.clock_row),
        view(memory, clock, due, WORD),
        view(memory, due, queue, WORD),
        view(memory, queue, roster, WORD),
        view(memory, roster, trains, rulebook.train_row),
        view(memory, trains, usage, rulebook.usage_row),
        view(memory, usage, tracks, TRACK),
        view(memory, tracks, tracks + RIVALS_WORDS, RIVAL),
        view(memory, tracks + RIVALS_WORDS, neighbourhoods, NEIGHBOURHOOD),
        view(memory, neighbourhoods, witness, MOVE),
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
def _scratch_bounds(rulebook: Tables) -> tuple[int, int, int, int, int, int]:
    """Return the length of each array for walks, and where those, spot, load, trial and the `WayScratch` end."""
    nodes = max(len(rulebook.places), len(rulebook.resources)) + 1
    walks = MARKS_WORDS + WALK_ARRAYS * nodes
    spot = walks + len(rulebook.services)
    load = spot + len(rulebook.resources)
    trial = load + TRIAL_WORDS * rulebook.rules[0]["witness_size"]
    return nodes, walks, spot, load, trial, trial + 2 * WAY_WORDS + len(rulebook.resources)


@inline
def _scratch_views(rulebook: Tables, state: State) -> Scratch:
    nodes, walks, spot, load, trial, ways = _scratch_bounds(rulebook)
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
        view(memory, ways, len(memory), WORD),
    )


@in_callers_frame
def open_scratch(rulebook: Tables, state: State) -> Scratch:
    """Return named views of the state's working space, which last as long as the calling function."""
    return address_of(_scratch_views(rulebook, state))


@inline
def _way_views(rulebook: Tables, state: State) -> WayScratch:
    start, end = _scratch_bounds(rulebook)[-2:]
    return WayScratch(
        view(state.scratch, start, start + WAY_WORDS, EXPECTED_STAY),
        view(state.scratch, start + WAY_WORDS, start + 2 * WAY_WORDS, EXPECTED_STAY),
        view(state.scratch, start + 2 * WAY_WORDS, end, WORD),
    )


@in_callers_frame
def open_ways(rulebook: Tables, state: State) -> WayScratch:
    """Return the working space for expected ways, which lasts as long as the calling function."""
    return address_of(_way_views(rulebook, state))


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
    return np.zeros(_scratch_bounds(rulebook)[-1] + rulebook.rules[0]["own_scratch"], np.int64)
