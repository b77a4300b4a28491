"""The beginning of an episode."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.railway.splits import TRAINING_START, VALIDATION_START
from marl_rail.sim.chance import draw, scramble
from marl_rail.sim.events.movement import log_passage
from marl_rail.sim.events.wake_ups import next_wake_up, put_on_roster
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, State, open_state, wipe_state
from marl_rail.sim.tables import NEVER, Array


@inline
def clear_tracks(state: State) -> None:
    for resource in range(len(state.usage)):
        usage = state.usage[resource]
        usage.held = 0
        usage.booked = 0
        usage.first_sleeper = NONE
        usage.first_booked = NONE
    for track in range(len(state.tracks)):
        state.tracks[track].train = NONE
        state.tracks[track].free_at = -NEVER


@inline
def line_up(rulebook: Rulebook, state: State, train: int) -> None:
    """Have the train wait outside its origin, with its times shifted at random."""
    own = state.trains[train]
    service = rulebook.services[train]
    shift = rulebook.rules[0].shift
    own.shift = draw(state.clock[0], 2 * shift + 1) - shift
    own.place = service.origin
    own.track = NONE
    own.ready = service.start + own.shift


@inner
def reset(rulebook: Rulebook, memory: Array, scratch: Array, seed: int, safety: int, split: int) -> bool:
    """Start the episode `seed` and run to its first decision. False means that no solvable start was found."""
    wipe_state(rulebook, memory)
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    if split in (TRAINING_START, VALIDATION_START):
        seed = scramble(seed, -1 - split)  # or it would have the shifts and breakdowns of the test with this seed
    clock.seed, clock.stream, clock.safety = scramble(seed, 0), scramble(seed, 1), safety
    clear_tracks(state)
    for train in range(len(state.trains)):
        own = state.trains[train]
        own.leg = NONE
        own.berth = NONE
        own.checked_at = NONE
        own.broken_until = -NEVER
        own.destination = rulebook.services[train].destination
    if not rulebook.place_trains(state, split):
        return False
    for train in range(len(state.trains)):
        own = state.trains[train]
        if own.status == ON_RAILWAY:
            log_passage(rulebook, state, train, own.place, own.ready)
        put_on_roster(state, train, own.ready)
    clock.now, clock.ends_at = rulebook.period(next_wake_up(state))
    clock.busy_until = clock.now
    rulebook.advance(state)
    return True
