"""The beginning of an episode."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.railway.splits import TRAINING_START, VALIDATION_START
from marl_rail.sim.chance import draw, scramble
from marl_rail.sim.movement import log_passage
from marl_rail.sim.rail import Rail
from marl_rail.sim.state import ON_RAILWAY, State, open_state, wipe_state
from marl_rail.sim.tables import NEVER, Array
from marl_rail.sim.wake_ups import next_wake_up, put_on_roster


@inline
def clear_tracks(state: State) -> None:
    for resource in range(len(state.usage)):
        usage = state.usage[resource]
        usage.held, usage.booked, usage.first_sleeper, usage.first_booked = 0, 0, NONE, NONE
    for track in range(len(state.tracks)):
        state.tracks[track].train, state.tracks[track].free_at = NONE, -NEVER


@inline
def line_up(rail: Rail, state: State, train: int) -> None:
    """Have the train wait outside its origin, with its times shifted at random."""
    own, service, shift = state.trains[train], rail.services[train], rail.rules[0].shift
    own.shift = draw(state.clock[0], 2 * shift + 1) - shift
    own.place, own.track, own.ready = service.origin, NONE, service.start + own.shift


@inner
def reset(rail: Rail, memory: Array, scratch: Array, seed: int, safety: int, split: int) -> bool:
    """Start the episode `seed` and run to its first decision. False means that no solvable start was found."""
    wipe_state(rail, memory)
    state = open_state(rail, memory, scratch)
    clock = state.clock[0]
    if split in (TRAINING_START, VALIDATION_START):
        seed = scramble(seed, -1 - split)  # or it would have the shifts and breakdowns of the test with this seed
    clock.seed, clock.stream, clock.safety = scramble(seed, 0), scramble(seed, 1), safety
    clear_tracks(state)
    for train in range(len(state.trains)):
        own = state.trains[train]
        own.leg, own.berth, own.checked_at, own.broken_until = NONE, NONE, NONE, -NEVER
        own.destination = rail.services[train].destination
    if not rail.place_trains(state, split):
        return False
    for train in range(len(state.trains)):
        own = state.trains[train]
        if own.status == ON_RAILWAY:
            log_passage(rail, state, train, own.place, own.ready)
        put_on_roster(state, train, own.ready)
    clock.now, clock.ends_at = rail.period(next_wake_up(state))
    clock.busy_until = clock.now
    rail.advance(state)
    return True
