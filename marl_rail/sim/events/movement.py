"""How a train takes a track, how long it stays, and how it gives the track back."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE, WEST
from marl_rail.sim.events.rules import EventRules
from marl_rail.sim.events.track import is_free, resource_of, tracks_of
from marl_rail.sim.events.wake_ups import wake_at, wake_sleepers
from marl_rail.sim.rng import draw_delay, scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, SOLVED, State
from marl_rail.sim.tables import NEVER


@inline
def take_track(rulebook: Rulebook, state: State, train: int, place: int, wanted: int) -> None:
    """Give the train a free track of the place's resource, and the `wanted` one if it can.

    Eastbound trains take the first free track and westbound ones the last, so that they keep to their sides.
    """
    resource = rulebook.places[place].resource
    chosen = NONE
    for track in tracks_of(rulebook, resource):
        if is_free(state, track) and (chosen == NONE or rulebook.places[place].direction == WEST):
            chosen = track
    if wanted != NONE and is_free(state, rulebook.resources[resource].first_track + wanted):
        chosen = rulebook.resources[resource].first_track + wanted
    state.tracks[chosen].train = train
    state.tracks[chosen].free_at = NEVER
    state.usage[resource].held += 1
    state.trains[train].track = chosen


@inline
def _release_track(rulebook: Rulebook, state: State, train: int) -> None:
    resource = resource_of(rulebook, state, train)
    track = state.tracks[state.trains[train].track]
    track.train = NONE
    track.free_at = state.clock[0].now + rulebook.rules[0].headway
    state.usage[resource].held -= 1
    wake_sleepers(state, resource, track.free_at)


@inline
def log_passage(rulebook: Rulebook, state: State, train: int, place: int, stay: int) -> None:
    """Count a move, and write it to the log if that has room."""
    train_state = state.trains[train]
    clock = state.clock[0]
    if clock.logged < len(state.log):
        row = state.log[clock.logged]
        row.train = train
        row.time = clock.now
        row.place = place
        row.leg = train_state.leg
        row.stay = stay
        row.track = train_state.track - rulebook.resources[rulebook.places[train_state.place].resource].first_track
    clock.logged += 1


@inline
def breakdown_at(rulebook: Rulebook, seed: int, train: int, move: int) -> int:
    """Return the length of the train's breakdown in the place that it enters with that move, or 0."""
    rules = rulebook.rules[0]
    key = scramble(scramble(seed, train), move)
    return draw_delay(scramble(key, 0), rules.breakdown_rate, rules.breakdown_min, rules.breakdown_max)


@inline
def _lost_time(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the ticks that a breakdown and slow running add to the train's new stay.

    They depend on the train and its move alone, so every policy meets the same.
    """
    rules = rulebook.rules[0]
    train_state = state.trains[train]
    clock = state.clock[0]
    if not (rules.breakdown_rate or rules.slow_rate) or rulebook.services[train].is_closure:
        return 0
    key = scramble(scramble(clock.seed, train), train_state.moves)
    lost = breakdown_at(rulebook, clock.seed, train, train_state.moves)
    train_state.broken_until = clock.now + lost
    if not rulebook.resources[rulebook.places[train_state.place].resource].is_station:
        lost += draw_delay(scramble(key, 1), rules.slow_rate, 1, rules.slow_max)
    return lost


@inner
def enter(rulebook: EventRules, state: State, train: int, place: int) -> None:
    """Move the train into the place, and note when it is due again."""
    train_state = state.trains[train]
    clock = state.clock[0]
    if rulebook.places[place].resource != resource_of(rulebook, state, train):
        if train_state.status == ON_RAILWAY:
            _release_track(rulebook, state, train)
        take_track(rulebook, state, train, place, rulebook.wanted_track(state, train))
    rulebook.move_on(state, train)
    train_state.status = ON_RAILWAY
    train_state.place = place
    stay = rulebook.drawn_stay(state, train) + _lost_time(rulebook, state, train)
    train_state.ready = rulebook.begin_stay(state, train, stay)
    log_passage(rulebook, state, train, place, stay)
    train_state.moves += 1
    clock.moves += 1
    clock.busy_until = max(clock.busy_until, train_state.ready)
    wake_at(state, train, train_state.ready)


@inline
def leave(rulebook: EventRules, state: State, train: int) -> None:
    """Take the train off the railway, and end the episode if it was the last."""
    train_state = state.trains[train]
    clock = state.clock[0]
    _release_track(rulebook, state, train)
    log_passage(rulebook, state, train, NONE, 0)
    clock.moves += 1
    if rulebook.finish(state, train):
        train_state.status = ARRIVED
        train_state.ready = clock.now
        clock.arrived += 1
        if clock.arrived == len(state.trains):
            clock.outcome = SOLVED
