"""Ask the processor for the next episodes' states in good time. A large batch otherwise mostly waits for memory."""

from marl_rail._compile.instructions import prefetch
from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.rail import Rail
from marl_rail.sim.state import CLOCK_WORDS, TRAIN_WORDS, State, open_state
from marl_rail.sim.tables import Array
from marl_rail.sim.wake_ups import next_to_wake

LINE = 8  # words that the processor fetches at once


@inline
def _fetch_wake_ups(state: State) -> None:
    for word in range(0, CLOCK_WORDS + LINE, LINE):
        prefetch(state.clock, 0, word)
    prefetch(state.queue, 0, 0)
    prefetch(state.roster, 0, 0)


@inline
def _fetch_train(state: State, train: int) -> None:
    for word in range(0, TRAIN_WORDS, LINE):
        prefetch(state.trains, train, word)


@inline
def _fetch_tracks(rail: Rail, state: State, train: int) -> None:
    place = state.trains[train].place
    for ahead in (place, rail.successors[place, rail.places[place].first_action]):
        if ahead != NONE:
            resource = rail.places[ahead].resource
            prefetch(state.usage, resource, 0)
            prefetch(state.tracks, rail.resources[resource].first_track, 0)


@inline
def fetch_ahead(rail: Rail, memory: Array, scratch: Array, row: int) -> None:
    """Each stage reads what the one before has fetched."""
    if row + 3 < len(memory):
        _fetch_wake_ups(open_state(rail, memory[row + 3], scratch))
        state = open_state(rail, memory[row + 2], scratch)
        _fetch_train(state, state.clock[0].turn)
        _fetch_train(state, next_to_wake(state))
        state = open_state(rail, memory[row + 1], scratch)
        _fetch_tracks(rail, state, max(0, state.clock[0].turn))
        _fetch_tracks(rail, state, next_to_wake(state))
