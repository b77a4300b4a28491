"""The safety mask, for either kind of traffic."""

from marl_rail.sim.berths import keeps_berths_safe
from marl_rail.sim.jit import inline
from marl_rail.sim.state import State
from marl_rail.sim.tables import Rail
from marl_rail.sim.track import target_of
from marl_rail.sim.witness import find_witness


@inline
def safe_moves(rail: Rail, state: State, train: int, moves: int) -> int:
    """Those of `moves` (a bit for each action) after which every train can still finish."""
    if rail.rules[0].timetabled:
        return moves if keeps_berths_safe(rail, state, train) else 0
    own = state.trains[train]
    if own.checked_at != state.clock[0].moves:
        own.checked_at, own.checked, own.safe = state.clock[0].moves, 0, 0
    for action in range(1, rail.rules[0].actions):
        untested = moves & ~own.checked & 1 << action
        if untested and find_witness(rail, state, train, target_of(rail, state, train, action), False):
            own.safe |= 1 << action
    own.checked |= moves
    return int(moves & own.safe)
