"""A train's expected way lists its planned resources, with the ticks at which it would hold them if nothing held it up.

Each rulebook writes that list in `expected_way`, with the help of this module.
"""

from typing import NamedTuple

from marl_rail._compile.jit import inline
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array, Record, Tables


class WayRequest(NamedTuple):
    """Says which expected way a rulebook is to write, how far, and where."""

    stays: Array  # EXPECTED_STAY
    train: int
    action: int  # its next move, or WAIT for the one that it would most likely make
    departs: int  # the tick of that move
    until: int  # a stay that begins at this tick or later is not wanted
    stretches: int  # nor is one in a stretch of a higher number
    # While another train's way is compared with that of a deciding train, these hold the latter.
    compared: Array  # EXPECTED_STAY
    compared_stay_in: Array  # [resource] 1 more than the first of those stays that lists it, or else 0
    lists_beside: bool  # the resources beside the train's own are wanted too


@inline
def is_contested(request: WayRequest, resource: int) -> bool:
    """Tell whether the deciding train wants the resource, so that another would rather take one beside it."""
    row = request.compared_stay_in[resource]
    return bool(row and not request.compared[row - 1].is_beside)


@inline
def is_wanted(request: WayRequest, count: int, stretch: int, entered: int) -> bool:
    """Tell whether a way that has `count` stays so far should go on with this one."""
    return count < len(request.stays) and stretch <= request.stretches and entered < request.until


@inline
def write_stay(rulebook: Tables, state: State, stay: Record, place: int, entered: int, left: int) -> None:
    """Fill in what the model's own tables say of a stay in a place. The caller adds its stretch, duration and slack."""
    resource = rulebook.places[place].resource
    usage = state.usage[resource]
    stay.resource = resource
    stay.is_beside = False
    stay.entered = entered
    stay.freed = left + rulebook.rules[0].headway
    stay.tracks = rulebook.resources[resource].tracks
    stay.spare_tracks = stay.tracks - max(usage.held, usage.booked)
