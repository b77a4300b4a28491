"""On a line: the trains that will want the next section while this one is in it, and what giving way would cost.

Arrivals assume that each train runs on unhindered. Only a train about to take a section's last track has rivals.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.forecast import free_from, lateness, rival_claim, through_leg
from marl_rail.sim.rail import Rail
from marl_rail.sim.safety.bookings import can_go_now
from marl_rail.sim.state import ON_RAILWAY, State
from marl_rail.sim.tables import NEVER, Array, record
from marl_rail.sim.track import free_tracks, is_free, next_leg, tracks_of

LOOK_AHEAD = 10  # legs of each other train
RIVAL = record(
    *("train", "leg", "arrival"),  # it would enter the section, its `leg`, at the tick `arrival`
    *("wait", "delay"),  # if the deciding train goes: the rival's wait, and what that adds to all its departures
    *("own_wait", "own_delay"),  # the same for the deciding train, if it gives way
)


@inline
def _added_delay(rail: Rail, state: State, train: int, leg: int, entry: int, wait: int) -> int:
    """Over all departures, if the train enters the section `leg` not at `entry` but `wait` later."""
    time, held, station = entry, entry + wait, rail.legs[leg].previous
    delay = lateness(rail, state, train, station, held) - lateness(rail, state, train, station, time)
    for k in range(leg, rail.services[train].last_leg + 1):
        time, held = through_leg(rail, state, train, k, time), through_leg(rail, state, train, k, held)
        if held == time:
            break
        delay += lateness(rail, state, train, k, held) - lateness(rail, state, train, k, time)
    return int(delay)


@inline
def _list_by_arrival(rail: Rail, state: State, train: int, section: int, until: int, rivals: Array) -> int:
    now, count = state.clock[0].now, 0
    for other in range(len(state.trains)):
        leg, time = rival_claim(rail, state, other, section, until, LOOK_AHEAD)
        if leg == NONE or other == train or rail.services[other].is_closure:
            continue
        if state.trains[other].ready > now or can_go_now(rail, state, other):
            slot, count = count, min(count + 1, len(rivals))
            while slot and rivals[slot - 1].arrival > time:
                if slot < count:
                    rivals[slot] = rivals[slot - 1]
                slot -= 1
            if slot < count:
                rivals[slot].train, rivals[slot].leg, rivals[slot].arrival = other, leg, time
    return count


@inline
def _other_track_opens(rail: Rail, state: State, section: int) -> int:
    time = NEVER
    for track in tracks_of(rail, section):
        holder = state.tracks[track].train
        if holder != NONE:
            time = min(time, free_from(state, holder) + rail.rules[0].headway)
        elif not is_free(state, track):
            time = min(time, state.tracks[track].free_at)
    return time


@inner
def find_rivals(rail: Rail, state: State, train: int, rivals: Array) -> int:
    """Fill `rivals` with the first to arrive, and return how many there are."""
    now, headway, leg = state.clock[0].now, rail.rules[0].headway, next_leg(rail, state, train)
    if state.trains[train].status != ON_RAILWAY or leg == NONE or rail.resources[rail.legs[leg].resource].is_station:
        return 0
    section = rail.legs[leg]
    if free_tracks(rail, state, section.resource) != 1:
        return 0
    other_track = _other_track_opens(rail, state, section.resource)
    cleared = min(other_track, now + section.duration + headway)
    count = _list_by_arrival(rail, state, train, section.resource, cleared, rivals)
    for k in range(count):
        rival = rivals[k]
        rival.wait = cleared - rival.arrival
        rival.delay = _added_delay(rail, state, rival.train, rival.leg, rival.arrival, rival.wait)
        rival.own_wait = min(other_track, rival.arrival + rail.legs[rival.leg].duration + headway) - now
        rival.own_delay = _added_delay(rail, state, train, leg, now, rival.own_wait)
    return count
