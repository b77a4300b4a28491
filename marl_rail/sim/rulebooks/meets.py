"""A meet: an opposing train will want the single-track segment before the one that is ready has cleared it."""

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.forecast import rival_claim
from marl_rail.sim.rail import ASK, GIVE_WAY, GO, Rail
from marl_rail.sim.safety.bookings import can_go_now
from marl_rail.sim.state import State
from marl_rail.sim.tables import NEVER
from marl_rail.sim.track import next_leg


@inline
def settle_meet(rail: Rail, state: State) -> int:
    """For the train whose turn it is. The clock's `rival` is the first opposing train of the highest priority."""
    clock = state.clock[0]
    own, leg = state.trains[clock.turn], next_leg(rail, state, clock.turn)
    clock.rival = NONE
    if not rail.duties[leg].contested:
        return GO
    segment, cleared = rail.legs[leg], clock.now + rail.legs[leg].duration + own.owed
    for train in range(len(state.trains)):
        k, time = rival_claim(rail, state, train, segment.resource, cleared, NEVER)
        if train == clock.turn or k == NONE or rail.legs[k].place == segment.place:
            continue
        # Nobody waits for a train that is itself held up, or that needs the waiting train's own track.
        needs_our_track = rail.legs[k].berth == own.berth != NONE
        if needs_our_track and state.usage[own.berth].booked >= rail.resources[own.berth].tracks:
            continue
        if state.trains[train].ready <= clock.now and not can_go_now(rail, state, train):
            continue
        rank = (-rail.duties[k].favoured, time)
        if clock.rival == NONE or rank < (-rail.duties[clock.rival_leg].favoured, clock.rival_at):
            clock.rival, clock.rival_leg, clock.rival_at = train, k, time
    if clock.rival == NONE or rail.duties[clock.rival_leg].favoured < rail.duties[leg].favoured:
        return GO
    if rail.duties[clock.rival_leg].favoured == rail.duties[leg].favoured:
        return ASK
    # Priority holds a train up once at a station. Or a stream of favoured trains could do so for ever.
    return GIVE_WAY if own.ready == clock.now else GO
