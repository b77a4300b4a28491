"""On a line, a train's rivals are those that will want the next section while it is there.

Arrivals assume that each train runs on unhindered. Only a train about to take a section's last track has rivals.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import free_tracks, is_free, next_leg, tracks_of
from marl_rail.sim.forecast import free_from, lateness, rival_claim, through_leg
from marl_rail.sim.itineraries.bookings import can_go_now
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, State
from marl_rail.sim.tables import NEVER, Array, record

LOOK_AHEAD = 10  # legs of each other train
RIVAL = record(
    *("train", "leg", "arrival"),  # it would enter the section, its `leg`, at the tick `arrival`
    *("wait", "delay"),  # if the deciding train goes: the rival's wait, and what that adds to all its departures
    *("own_wait", "own_delay"),  # the same for the deciding train, if it gives way
)


@inline
def _added_delay(rulebook: Rulebook, state: State, train: int, leg: int, entry: int, wait: int) -> int:
    """Return the delay that all the train's departures gain if it enters the section `leg` `wait` after `entry`."""
    time = entry
    held = entry + wait
    station = rulebook.legs[leg].previous
    delay = lateness(rulebook, state, train, station, held) - lateness(rulebook, state, train, station, time)
    for later in range(leg, rulebook.services[train].last_leg + 1):
        time = through_leg(rulebook, state, train, later, time)
        held = through_leg(rulebook, state, train, later, held)
        if held == time:
            break
        delay += lateness(rulebook, state, train, later, held) - lateness(rulebook, state, train, later, time)
    return int(delay)


@inline
def _list_by_arrival(rulebook: Rulebook, state: State, train: int, section: int, until: int, rivals: Array) -> int:
    """Fill `rivals` with the first trains that will want the section before `until`, and return how many."""
    now = state.clock[0].now
    count = 0
    for other in range(len(state.trains)):
        leg, time = rival_claim(rulebook, state, other, section, until, LOOK_AHEAD)
        if leg == NONE or other == train or rulebook.services[other].is_closure:
            continue
        if state.trains[other].ready > now or can_go_now(rulebook, state, other):
            slot = count
            count = min(count + 1, len(rivals))
            while slot and rivals[slot - 1].arrival > time:
                if slot < count:
                    rivals[slot] = rivals[slot - 1]
                slot -= 1
            if slot < count:
                rivals[slot].train = other
                rivals[slot].leg = leg
                rivals[slot].arrival = time
    return count


@inline
def _other_track_opens(rulebook: Rulebook, state: State, section: int) -> int:
    """Return when the first of the section's tracks that are now taken should be free, or NEVER."""
    time = NEVER
    for track in tracks_of(rulebook, section):
        holder = state.tracks[track].train
        if holder != NONE:
            time = min(time, free_from(state, holder) + rulebook.rules[0].headway)
        elif not is_free(state, track):
            time = min(time, state.tracks[track].free_at)
    return time


@inner
def find_rivals(rulebook: Rulebook, state: State, train: int, rivals: Array) -> int:
    """Fill `rivals` with the first to arrive, and return how many there are."""
    now = state.clock[0].now
    headway = rulebook.rules[0].headway
    leg = next_leg(rulebook, state, train)
    if state.trains[train].status != ON_RAILWAY or leg == NONE:
        return 0
    section = rulebook.legs[leg]
    if rulebook.resources[section.resource].is_station:
        return 0
    if free_tracks(rulebook, state, section.resource) != 1:
        return 0
    other_track = _other_track_opens(rulebook, state, section.resource)
    cleared = min(other_track, now + section.duration + headway)
    count = _list_by_arrival(rulebook, state, train, section.resource, cleared, rivals)
    for row in range(count):
        rival = rivals[row]
        rival.wait = cleared - rival.arrival
        rival.delay = _added_delay(rulebook, state, rival.train, rival.leg, rival.arrival, rival.wait)
        rival.own_wait = min(other_track, rival.arrival + rulebook.legs[rival.leg].duration + headway) - now
        rival.own_delay = _added_delay(rulebook, state, train, leg, now, rival.own_wait)
    return count
