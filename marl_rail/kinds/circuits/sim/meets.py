"""In a meet, an opposing train will want the single-track segment before the one that is ready has cleared it."""

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.events.rules import ASK_POLICY, HOLD_BACK, LET_GO
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.forecast import rival_claim
from marl_rail.sim.itineraries.bookings import can_go_now
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import State
from marl_rail.sim.tables import NEVER


@inline
def _find_rival(rulebook: Rulebook, state: State, leg: int) -> None:
    """Set the clock's `rival` to the first opposing train of the highest priority that wants the segment `leg`."""
    clock = state.clock[0]
    train_state = state.trains[clock.turn]
    segment = rulebook.legs[leg]
    cleared = clock.now + rulebook.legs[leg].duration + train_state.owed
    for train in range(len(state.trains)):
        rival_leg, time = rival_claim(rulebook, state, train, segment.resource, cleared, NEVER)
        if train == clock.turn or rival_leg == NONE or rulebook.legs[rival_leg].place == segment.place:
            continue
        # Nobody waits for a train that is itself held up, or that needs the waiting train's own track.
        needs_our_track = rulebook.legs[rival_leg].berth == train_state.berth != NONE
        if needs_our_track and state.usage[train_state.berth].booked >= rulebook.resources[train_state.berth].tracks:
            continue
        if state.trains[train].ready <= clock.now and not can_go_now(rulebook, state, train):
            continue
        rank = (-rulebook.own.duties[rival_leg].favoured, time)
        if clock.rival == NONE or rank < (-rulebook.own.duties[clock.rival_leg].favoured, clock.rival_at):
            clock.rival = train
            clock.rival_leg = rival_leg
            clock.rival_at = time


@inline
def settle_meet(rulebook: Rulebook, state: State) -> int:
    """Return the ruling on the train whose turn it is, and leave its rival, or NONE, in the clock."""
    clock = state.clock[0]
    train_state = state.trains[clock.turn]
    leg = next_leg(rulebook, state, clock.turn)
    clock.rival = NONE
    if not rulebook.own.duties[leg].contested:
        return LET_GO
    _find_rival(rulebook, state, leg)
    if clock.rival == NONE or rulebook.own.duties[clock.rival_leg].favoured < rulebook.own.duties[leg].favoured:
        return LET_GO
    if rulebook.own.duties[clock.rival_leg].favoured == rulebook.own.duties[leg].favoured:
        return ASK_POLICY
    # Priority holds a train up once at a station. Or a stream of favoured trains could do so for ever.
    return HOLD_BACK if train_state.ready == clock.now else LET_GO
