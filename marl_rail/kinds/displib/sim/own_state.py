"""What only the state of a DISPLIB problem has. It follows each resource's last user in `State.own`."""

from typing import NamedTuple

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import in_callers_frame
from marl_rail._compile.views import WORD, view
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array, record

PROOF = record(
    "length",  # of the group's witness. It is negative if there is none
    "edition",  # counts the changes to the group, so that the mask's answers can be kept until the next
)
PROOF_WORDS = PROOF.itemsize // 8


class OwnState(NamedTuple):
    """Views of `State.own`."""

    stay_ends: Array  # for each train that has started, when the least duration of its operation is over
    proofs: Array  # PROOF, one for each group of trains


def own_words(resources: int, trains: int, groups: int) -> int:
    """Return the length of `State.own`."""
    return resources + trains + PROOF_WORDS * groups


@in_callers_frame
def open_own(state: State) -> OwnState:
    """Return named views of the state's own words, which last as long as the calling function."""
    middle = len(state.tracks) + len(state.trains)
    stay_ends = view(state.own, len(state.tracks), middle, WORD)
    return address_of(OwnState(stay_ends, view(state.own, middle, len(state.own), PROOF)))
