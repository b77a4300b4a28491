"""The tables and the state that only a DISPLIB problem has. In `State.own`, each resource's last user comes first."""

from typing import NamedTuple

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import in_callers_frame
from marl_rail._compile.views import WORD, view
from marl_rail.kinds.displib.problem import Charge
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array, record

# Those of all trains are numbered through. Each is also the place with its number.
OPERATION = record(
    *("train", "duration", "earliest", "latest", "ways", "first_use", "end_use", "first_charge", "end_charge"),
    *("base", "slope", "knee"),  # from starting it at t, its train pays at least base + slope * max(0, t - knee)
    "to_go",  # the most operations that can follow
    "fork",  # the operation at which its route parted from others that it has not yet rejoined, or NONE
    "pinned",  # a train's first, which starts before all else
    "delayed",  # a train's second, which a late train starts later
    "clear",  # a train here is in nobody's way, and nobody can get in its way for good
)
USE = record("resource", "release", "operation", "train")
CHARGE = record(*Charge._fields)
GROUP = record(
    *("first_member", "end_member", "first_resource", "end_resource"),
    "first_move",  # where its part of the state's witness begins
)


class ProblemTables(NamedTuple):
    """A DISPLIB rulebook keeps these tables in its field `own`."""

    operations: Array  # OPERATION
    uses: Array  # USE, operation after operation
    charges: Array  # CHARGE, operation after operation
    groups: Array  # GROUP: trains of different groups share no resource
    group_of: Array  # [train] -> group
    members: Array  # the trains, group after group
    group_resources: Array  # the resources, likewise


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
