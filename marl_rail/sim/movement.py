"""How a train takes a track, how long it stays, and how it gives the track back."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE, WEST
from marl_rail.sim.chance import mishap, scramble
from marl_rail.sim.rail import Rail
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, SOLVED, State
from marl_rail.sim.tables import NEVER
from marl_rail.sim.track import is_free, resource_of, tracks_of
from marl_rail.sim.wake_ups import wake_at, wake_sleepers


@inline
def take_track(rail: Rail, state: State, train: int, place: int, wanted: int) -> None:
    """Eastbound trains take the first free track and westbound ones the last, so that they keep to their sides."""
    resource, chosen = rail.places[place].resource, NONE
    for track in tracks_of(rail, resource):
        if is_free(state, track) and (chosen == NONE or rail.places[place].direction == WEST):
            chosen = track
    if wanted != NONE and is_free(state, rail.resources[resource].first_track + wanted):
        chosen = rail.resources[resource].first_track + wanted
    state.tracks[chosen].train, state.tracks[chosen].free_at = train, NEVER
    state.usage[resource].held += 1
    state.trains[train].track = chosen


@inline
def _release_track(rail: Rail, state: State, train: int) -> None:
    resource, track = resource_of(rail, state, train), state.tracks[state.trains[train].track]
    track.train, track.free_at = NONE, state.clock[0].now + rail.rules[0].headway
    state.usage[resource].held -= 1
    wake_sleepers(state, resource, track.free_at)


@inline
def log_passage(rail: Rail, state: State, train: int, place: int, stay: int) -> None:
    own, clock = state.trains[train], state.clock[0]
    if clock.logged < len(state.log):
        row = state.log[clock.logged]
        row.train, row.time, row.place, row.leg, row.stay = train, clock.now, place, own.leg, stay
        row.track = own.track - rail.resources[rail.places[own.place].resource].first_track
    clock.logged += 1


@inline
def breakdown_at(rail: Rail, seed: int, train: int, move: int) -> int:
    """Its length, in the place that the train enters with that move."""
    rules, key = rail.rules[0], scramble(scramble(seed, train), move)
    return mishap(scramble(key, 0), rules.breakdown_rate, rules.breakdown_min, rules.breakdown_max)


@inline
def _lost_time(rail: Rail, state: State, train: int) -> int:
    """Breakdown and slow running. They depend on the train and its move alone, so every policy meets the same."""
    rules, own, clock = rail.rules[0], state.trains[train], state.clock[0]
    if not (rules.breakdown_rate or rules.slow_rate) or rail.services[train].is_closure:
        return 0
    key = scramble(scramble(clock.seed, train), own.moves)
    lost = breakdown_at(rail, clock.seed, train, own.moves)
    own.broken_until = clock.now + lost
    if not rail.resources[rail.places[own.place].resource].is_station:
        lost += mishap(scramble(key, 1), rules.slow_rate, 1, rules.slow_max)
    return lost


@inner
def enter(rail: Rail, state: State, train: int, place: int) -> None:
    own, clock = state.trains[train], state.clock[0]
    if rail.places[place].resource != resource_of(rail, state, train):
        if own.status == ON_RAILWAY:
            _release_track(rail, state, train)
        take_track(rail, state, train, place, rail.wanted_track(state, train))
    rail.move_on(state, train)
    own.status, own.place = ON_RAILWAY, place
    stay = rail.drawn_stay(state, train) + _lost_time(rail, state, train)
    own.ready = rail.begin_stay(state, train, stay)
    log_passage(rail, state, train, place, stay)
    own.moves += 1
    clock.moves += 1
    clock.busy_until = max(clock.busy_until, own.ready)
    wake_at(state, train, own.ready)


@inline
def leave(rail: Rail, state: State, train: int) -> None:
    own, clock = state.trains[train], state.clock[0]
    _release_track(rail, state, train)
    log_passage(rail, state, train, NONE, 0)
    clock.moves += 1
    if rail.finish(state, train):
        own.status, own.ready = ARRIVED, clock.now
        clock.arrived += 1
        if clock.arrived == len(state.trains):
            clock.outcome = SOLVED
