"""The witness of this safety mask is an order of moves that clears the railway. It knows nothing of time.

To find one, every train that can get clear does so. If none can, a train draws forward to where others can pass it.
The witness's first move is always allowed, so there is always a way to finish. Each group of trains has its own.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.sim.groups import member_rows, resource_rows
from marl_rail.kinds.displib.sim.holding import operation_of
from marl_rail.kinds.displib.sim.operations import share_a_resource, uses_of, way_on, ways_from
from marl_rail.kinds.displib.sim.records import open_own
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.events.deadlock import begin_walk, push_unseen
from marl_rail.sim.rng import scramble
from marl_rail.sim.state import Scratch, State, open_scratch

FIRST_TRIES = 2000  # orders of the trains, where a group has no witness
LATER_TRIES = 20  # once those have failed
# These stand for the length of a missing witness. A failed search is repeated only once the group has moved on.
UNSOUGHT, UNFOUND, MOVED_ON = -1, -2, -3


@inline
def _is_free(rulebook: OperationRules, scratch: Scratch, train: int, operation: int) -> bool:
    for use in uses_of(rulebook, operation):
        holder = scratch.load[rulebook.own.uses[use].resource]
        if holder != NONE and holder != train:
            return False
    return True


@inline
def _is_done(rulebook: OperationRules, operation: int) -> bool:
    """Tell whether a train at this operation, or outside if it is NONE, needs no more clearing."""
    if operation == NONE:
        return not rulebook.rules[0].held_for_good
    return bool(rulebook.own.operations[operation].clear or not rulebook.own.operations[operation].ways)


@inline
def _stand(rulebook: OperationRules, scratch: Scratch, train: int, operation: int) -> None:
    if scratch.spot[train] != NONE:
        for use in uses_of(rulebook, scratch.spot[train]):
            scratch.load[rulebook.own.uses[use].resource] = NONE
    for use in uses_of(rulebook, operation):
        scratch.load[rulebook.own.uses[use].resource] = train
    scratch.spot[train] = operation


@inline
def _can_be_passed(rulebook: OperationRules, scratch: Scratch, train: int, operation: int) -> bool:
    """Tell whether a free track runs beside the operation."""
    fork = rulebook.own.operations[operation].fork
    if fork == NONE:
        return False
    for action in ways_from(rulebook, fork):
        other = rulebook.successors[fork, action]
        if _is_free(rulebook, scratch, train, other) and not share_a_resource(rulebook, other, operation):
            return True
    return False


@inline
def _note_run(scratch: Scratch, start: int, end: int) -> None:
    """Add the walk's operations after `start` and up to `end` to the trial witness, in running order."""
    marks = scratch.marks[0]
    first = marks.length
    # The walk can only be read backwards, so `origin` holds it until it is turned round.
    here = end
    while here != start:
        scratch.trial[marks.length].origin = here
        here = scratch.came_from[here]
        marks.length += 1
    for move in range(first, marks.length):
        scratch.trial[move].place = scratch.trial[first + marks.length - 1 - move].origin


@inner
def _run(rulebook: OperationRules, scratch: Scratch, train: int, to_a_loop: bool) -> bool:
    """Move the train until it is clear or, with `to_a_loop`, until it can be passed. Tell whether it gets there."""
    start = scratch.spot[train]
    height = begin_walk(scratch, len(rulebook.places) if start == NONE else start)
    while height:
        height -= 1
        here = NONE if scratch.stack[height] == len(rulebook.places) else scratch.stack[height]
        if here != start:
            may_stop = _can_be_passed(rulebook, scratch, train, here) if to_a_loop else _is_done(rulebook, here)
            if may_stop:
                _stand(rulebook, scratch, train, here)
                _note_run(scratch, start, here)
                return True
        for action in range(len(ways_from(rulebook, here)), 0, -1):
            way = way_on(rulebook, train, here, action)
            if scratch.seen[way] != scratch.marks[0].stamp and _is_free(rulebook, scratch, train, way):
                scratch.came_from[way] = here
                height = push_unseen(scratch, height, way)
    return False


@inner
def _clears(rulebook: OperationRules, state: State, group: int, mover: int, target: int, shuffle: int) -> bool:
    """Tell whether the group has a witness once `mover`, if any, has started `target`. It is left in the scratch."""
    scratch = open_scratch(rulebook, state)
    waiting = scratch.blocked
    count = 0
    scratch.marks[0].length = 0
    for row in resource_rows(rulebook, group):
        resource = rulebook.own.group_resources[row]
        scratch.load[resource] = state.tracks[resource].train
    for row in member_rows(rulebook, group):
        train = rulebook.own.members[row]
        scratch.spot[train] = operation_of(state, train)
        if train == mover:
            _stand(rulebook, scratch, train, target)
        if not _is_done(rulebook, scratch.spot[train]):
            slot = scramble(shuffle, count) % (count + 1) if shuffle else count
            waiting[count] = waiting[slot]
            waiting[slot] = train
            count += 1
    while count:
        left = 0
        for position in range(count):
            if not _run(rulebook, scratch, waiting[position], False):
                waiting[left] = waiting[position]
                left = left + 1
        if left == count and not _draw_forward(rulebook, scratch, count, shuffle):
            return False
        count = left
    return True


@inline
def _draw_forward(rulebook: OperationRules, scratch: Scratch, count: int, shuffle: int) -> bool:
    """Move a train that stands in the way on to a loop, and tell whether one could go. Shuffled, it may be any."""
    for slot in range(count):
        train = scratch.blocked[slot]
        here = scratch.spot[train]
        anyway = shuffle != 0 and scramble(shuffle, -1 - slot - scratch.marks[0].length) % 4 == 0
        anyway = anyway or (here != NONE and rulebook.is_awaited(here))
        in_the_way = here != NONE and (anyway or not _can_be_passed(rulebook, scratch, train, here))
        if in_the_way and _run(rulebook, scratch, train, True):
            return True
    return False


@inline
def _keep_trial(rulebook: OperationRules, state: State, group: int) -> None:
    scratch = open_scratch(rulebook, state)
    witness = state.witness[rulebook.own.groups[group].first_move :]
    open_own(state).proofs[group].length = scratch.marks[0].length
    for move in range(scratch.marks[0].length):
        witness[move].place = scratch.trial[move].place


@inline
def begin_without_witnesses(state: State) -> None:
    """Mark every group as having no witness yet. `Clock.witnessed` is 0 less the number of such groups."""
    proofs = open_own(state).proofs
    state.clock[0].witnessed = -len(proofs)
    for group in range(len(proofs)):
        proofs[group].length = UNSOUGHT


@inner
def seek_witnesses(rulebook: OperationRules, state: State) -> None:
    """Look for a witness for each group that has none. Pinned trains may stand as the mask would never let them."""
    if state.clock[0].witnessed == 0:
        return
    for group in range(len(rulebook.own.groups)):
        proof = open_own(state).proofs[group]
        if proof.length != UNSOUGHT and proof.length != MOVED_ON:
            continue
        tries = FIRST_TRIES if proof.length == UNSOUGHT else LATER_TRIES
        proof.length = UNFOUND
        for shuffle in range(tries):
            if _clears(rulebook, state, group, NONE, NONE, shuffle):
                _keep_trial(rulebook, state, group)
                proof.edition += 1
                state.clock[0].witnessed += 1
                break


@inline
def has_witness(rulebook: OperationRules, state: State, train: int) -> bool:
    """Tell whether the train's group has a witness."""
    return bool(open_own(state).proofs[rulebook.own.group_of[train]].length >= 0)


@inline
def _in_witness(rulebook: OperationRules, state: State, train: int, target: int) -> int:
    """Return where the witness has `target` as the train's next move, if it may as well be made first, or NONE."""
    group = rulebook.own.group_of[train]
    witness = state.witness[rulebook.own.groups[group].first_move :]
    for move in range(open_own(state).proofs[group].length):
        operation = witness[move].place
        if rulebook.own.operations[operation].train == train:
            return move if operation == target else NONE
        if share_a_resource(rulebook, operation, target):
            break
    return NONE


@inner
def is_safe(rulebook: OperationRules, state: State, train: int, target: int) -> bool:
    """Tell whether all trains can still finish once this one starts `target`. Without a witness, nothing is refused."""
    if not has_witness(rulebook, state, train) or rulebook.own.operations[target].clear:
        return True
    if _in_witness(rulebook, state, train, target) != NONE:
        return True
    return _clears(rulebook, state, rulebook.own.group_of[train], train, target, 0)


@inner
def renew_witness(rulebook: OperationRules, state: State, train: int, target: int) -> None:
    """Bring the witness up to date for a move that is about to be made."""
    group = rulebook.own.group_of[train]
    proof = open_own(state).proofs[group]
    proof.edition += 1
    if proof.length == UNFOUND:
        proof.length = MOVED_ON
    if proof.length < 0:
        return
    witness = state.witness[rulebook.own.groups[group].first_move :]
    slot = _in_witness(rulebook, state, train, target)
    if slot != NONE:
        proof.length -= 1
        for move in range(slot, proof.length):
            witness[move].place = witness[move + 1].place
    elif rulebook.own.operations[target].clear:  # it takes nothing, so the others' moves still hold
        count = proof.length
        proof.length = 0
        for move in range(count):
            witness[proof.length].place = witness[move].place
            if rulebook.own.operations[witness[move].place].train != train:
                proof.length += 1
    elif state.clock[0].safety and _clears(rulebook, state, group, train, target, 0):
        _keep_trial(rulebook, state, group)
    else:
        proof.length = UNSOUGHT
        state.clock[0].witnessed -= 1
