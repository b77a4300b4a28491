"""Begin an episode."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.railway.splits import TRAINING_START, VALIDATION_START
from marl_rail.sim.events.movement import log_passage
from marl_rail.sim.events.wake_ups import next_wake_up, put_on_roster
from marl_rail.sim.rng import draw, scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, State, open_state, wipe_state
from marl_rail.sim.tables import NEVER, Array


@inline
def clear_tracks(state: State) -> None:
    """Make every track free, with no train booked for it or asleep behind it."""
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
    train_state = state.trains[train]
    service = rulebook.services[train]
    shift = rulebook.rules[0].shift
    train_state.shift = draw(state.clock[0], 2 * shift + 1) - shift
    train_state.place = service.origin
    train_state.track = NONE
    train_state.ready = service.start + train_state.shift


@inner
def reset(rulebook: Rulebook, memory: Array, scratch: Array, seed: int, safety: int, split: int) -> bool:
    """Start the episode `seed` and run to its first decision. False means that no solvable start was found."""
    wipe_state(rulebook, memory)
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    if split in (TRAINING_START, VALIDATION_START):
        seed = scramble(seed, -1 - split)  # or it would have the shifts and breakdowns of the test with this seed
    clock.seed = scramble(seed, 0)
    clock.stream = scramble(seed, 1)
    clock.safety = safety
    clear_tracks(state)
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        train_state.leg = NONE
        train_state.berth = NONE
        train_state.checked_at = NONE
        train_state.broken_until = -NEVER
        train_state.waits_until = -NEVER
        train_state.destination = rulebook.services[train].destination
    if not rulebook.place_trains(state, split):
        return False
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        if train_state.status == ON_RAILWAY:
            log_passage(rulebook, state, train, train_state.place, train_state.ready)
        put_on_roster(state, train, train_state.ready)
    clock.now, clock.ends_at = rulebook.period(next_wake_up(state))
    clock.busy_until = clock.now
    rulebook.advance(state)
    return True
