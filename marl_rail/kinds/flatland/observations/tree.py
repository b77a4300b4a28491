"""Flatland-rl's tree observation, with its shortest-path predictor, as a flat array. Its quirks are kept."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.jit import hot_kernel, inline, inner
from marl_rail.errors import require_flags, require_whole
from marl_rail.kinds.flatland.railway.transitions import CROSSING
from marl_rail.kinds.flatland.sim.board import Board, open_board, ways_on
from marl_rail.kinds.flatland.sim.courses import moves_to_go
from marl_rail.kinds.flatland.sim.motion import pace_of
from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.observations.base import Observation
from marl_rail.observations.names import group
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, NOT_STARTED, ON_RAILWAY, State, open_state
from marl_rail.sim.tables import NEVER, Array, record, table_of

OWN_TARGET, OTHER_TARGET, TRAIN, CONFLICT, UNUSABLE_SWITCH, END, TO_TARGET = range(7)
SAME_WAY, OTHER_WAY, BREAKDOWN, MAX_PACE, ENTERING = range(7, 12)
FEATURES = 12
CHILDREN = 4
MAX_DEPTH = 5
MAX_PREDICTION = 60
HALF_SCALE = (20, 20, 10, 10, 10, 20, 50, 2, 2, 20, 1, 2)  # at which a scaled feature is a half

STAND = record(
    *("cell", "heading", "onward"),  # `onward` is NONE where a node ends
    "key",  # flatland-rl compares predicted cells by a number that some cells of a tall grid share
    "exits",  # a bit for each heading
    *("is_target", "is_unusable", "is_dead_end"),
)
SIGHTING = record("train", "heading", "steps", "next")  # `steps` has a bit for each step at which it is there
KEY = record("stamp", "first", "steps")
BRANCH = record("place", "distance", "node", "below")  # `below` is the number of nodes in each child's subtree

NODE_MEANINGS = {
    "own_target": "The distance to the train's own target, if that is on this branch",
    "other_target": "The distance to the first cell of the branch that is another train's target",
    "train": "The distance to the first other train on the branch",
    "conflict": "The distance to the first cell in which a conflict is predicted",
    "unusable_switch": "The distance to the first switch that only trains from another direction can use",
    "end": "The distance to the end of the branch",
    "to_target": "The distance from there to the train's target",
    "same_way": "How many trains on the branch run in the observer's direction",
    "other_way": "How many trains on the branch run against it",
    "breakdown": "The longest breakdown that a train on the branch has left",
    "max_pace": "The speed of the slowest train that runs in the observer's direction",
    "entering": "How many trains are ready to enter on the branch",
}
CHILD_NAMES = "left", "forward", "right", "back"


@passed_by_reference
class TreeWorkspace(NamedTuple):
    """The tables and the working space with which one thread writes trees."""

    stands: Array  # STAND, one for each place
    keys: Array  # KEY, the list of its sightings
    sightings: Array  # SIGHTING
    entering: Array  # [cell] trains that are to start there
    visited: Array  # [place] a stamp
    branches: Array  # BRANCH: a stack of the nodes that are yet to be walked
    stamps: Array  # [2] the last one for `keys`, and for `visited`


class TreeObservation(Observation):
    """Each node has twelve features. Nodes come depth first, with children in the order left, forward, right, back.

    As in flatland-rl, a thing that is absent is +inf, and all of an absent node is -inf. With `scaled`, which networks
    need, a value lies between 0 and 1, an absent thing is 1, and an absent node is -1.
    flatland-rl 4.3.0 never finds a predicted meeting, by a fault in its comparison. `meetings` fills that feature in.
    """

    has_picture = False
    feature_meanings = NODE_MEANINGS
    option_meanings: ClassVar = {
        "depth": "The levels of the tree below its root",
        "prediction": "For how many ticks other trains are predicted on their shortest paths",
        "scaled": "Values lie between 0 and 1, an absent thing is 1, and an absent node is -1. Networks need this",
        "meetings": "Fill in the feature `conflict`, which a fault of flatland-rl 4.3.0 leaves empty",
    }

    def __init__(
        self, railway: Railway, depth: int = 2, prediction: int = 20, scaled: bool = False, meetings: bool = False
    ) -> None:
        require_rulebook(railway, (Flatland,), "obs=tree")
        require_whole(0, MAX_DEPTH, depth=depth)
        require_whole(0, MAX_PREDICTION, prediction=prediction)
        require_flags(scaled=scaled, meetings=meetings)
        super().__init__(railway)
        self.prediction = int(prediction) if meetings else 0
        self.scaled = scaled
        bound = 1 if scaled else math.inf
        self.space = Box(-bound, bound, (FEATURES * (CHILDREN ** (depth + 1) - 1) // (CHILDREN - 1),), np.float32)
        self._stands = _stands(railway, self.rulebook)
        self._idle = list[TreeWorkspace]()

    def feature_names(self) -> list[str]:
        names = list(NODE_MEANINGS)
        while len(names) < self.space.shape[0]:
            names = list(NODE_MEANINGS) + [name for child in CHILD_NAMES for name in group(child, names)]
        return names

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        try:
            workspace = self._idle.pop()
        except IndexError:  # each thread needs its own
            workspace = self._new_workspace()
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, workspace, self.prediction, self.scaled, out)
        self._idle.append(workspace)

    def _new_workspace(self) -> TreeWorkspace:
        cells = len(self.rulebook.resources)
        sightings = len(self.rulebook.services) * (self.prediction + 1)
        entering, visited, stamps = (np.zeros(size, np.int64) for size in (cells, len(self._stands), 2))
        branches = np.zeros(CHILDREN * (MAX_DEPTH + 1), BRANCH)
        return TreeWorkspace(
            self._stands, np.zeros(cells, KEY), np.zeros(sightings, SIGHTING), entering, visited, branches, stamps
        )


def _stands(railway: Railway, rulebook: Rulebook) -> Array:
    """Return a STAND row for each place."""
    places = rulebook.places
    grid = np.array(railway.level.grid)
    transitions = grid[places["row"], places["column"]]
    bits = transitions[:, None] >> 15 - np.arange(16) & 1
    exits = bits.reshape(-1, 4, 4)[np.arange(len(places)), places["heading"]]
    in_cell = np.where(transitions == CROSSING, 2, bits.sum(axis=1))
    lone = exits.sum(axis=1) == 1
    return table_of(
        STAND,
        cell=places["resource"],
        heading=places["heading"],
        onward=np.where(lone & (in_cell > 1), rulebook.successors[:, 1], NONE),
        key=np.unique(places["column"] * grid.shape[1] + places["row"], return_inverse=True)[1],
        exits=exits @ (1 << np.arange(4)),
        is_target=np.isin(places["resource"], places["resource"][rulebook.goals[rulebook.own.trains["target"]]]),
        is_unusable=lone & (in_cell > 2),
        is_dead_end=in_cell == 1,
    )


@inner
def _predict(rulebook: Rulebook, state: State, workspace: TreeWorkspace, steps: int) -> None:
    """Predict where the trains will be, if each, on the grid or not, sets off along its shortest route.

    It makes at most `steps` - 1 moves.
    """
    workspace.stamps[0] += 1
    count = 0
    all_steps = (2 << steps) - 1
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        pace = rulebook.services[train].pace
        target = rulebook.own.trains[train].target
        place = train_state.place
        step = 0
        moves = 0
        while place != NONE:
            moves += 1
            goes_on = step + pace <= steps and moves < steps and train_state.status != ARRIVED
            onward = ways_on(rulebook, target, place)[0] if goes_on and moves_to_go(rulebook, target, place) else NONE
            key = workspace.keys[workspace.stands[place].key]
            sighting = workspace.sightings[count]
            if key.stamp != workspace.stamps[0]:
                key.stamp = workspace.stamps[0]
                key.first = NONE
                key.steps = 0
            sighting.train = train
            sighting.heading = workspace.stands[place].heading
            sighting.next = key.first
            sighting.steps = (all_steps if onward == NONE else (1 << pace) - 1) << step & all_steps
            key.first = count
            key.steps = key.steps | sighting.steps
            place = onward
            step = step + pace
            count = count + 1


@inline
def _count_entering(state: State, workspace: TreeWorkspace, change: int) -> None:
    for train in range(len(state.trains)):
        if state.trains[train].status == NOT_STARTED:
            workspace.entering[workspace.stands[state.trains[train].place].cell] += change


@inline
def _meets(state: State, workspace: TreeWorkspace, train: int, place: int, step: int) -> bool:
    """Tell whether an opposing train is predicted at the place.

    Of this step, the one before and the one after, only the first at which another train is there counts.
    """
    stand = workspace.stands[place]
    key = workspace.keys[stand.key]
    if key.stamp != workspace.stamps[0] or not key.steps >> step - 1 & 7:
        return False
    others = 0
    opposing = 0
    number = key.first
    while number != NONE:
        sighting = workspace.sightings[number]
        if sighting.train != train:
            others |= sighting.steps
        faces = sighting.heading != stand.heading and stand.exits >> (sighting.heading + 2 & 3) & 1
        if faces or state.trains[sighting.train].status == ARRIVED:
            opposing |= sighting.steps
        number = sighting.next
    if not others >> step & 1:
        step = step - 1 if others >> (step - 1) & 1 else step + 1
    return bool((others & opposing) >> step & 1)


@inline
def _speed(rulebook: Rulebook, state: State, board: Board, train: int) -> float:
    return float(board.runners[train].speed / rulebook.own.trains[train].cell)


@inline
def _to_target(rulebook: Rulebook, state: State, train: int, place: int) -> float:
    moves = moves_to_go(rulebook, rulebook.own.trains[train].target, place)
    return float(moves) if moves < NEVER else math.inf


@inline
def _note_train(
    rulebook: Rulebook, state: State, board: Board, workspace: TreeWorkspace, place: int, node: Array
) -> None:
    cell = workspace.stands[place].cell
    other = state.tracks[cell].train
    node[BREAKDOWN] = max(node[BREAKDOWN], state.trains[other].broken_until - state.clock[0].now)
    node[ENTERING] += workspace.entering[cell]
    if state.trains[other].place == place:
        node[SAME_WAY] += 1
        node[MAX_PACE] = min(node[MAX_PACE], _speed(rulebook, state, board, other))
    else:
        node[OTHER_WAY] += 1


@inline
def _walk(
    rulebook: Rulebook,
    state: State,
    board: Board,
    workspace: TreeWorkspace,
    train: int,
    place: int,
    distance: int,
    steps: int,
    node: Array,
) -> tuple[int, int]:
    """Describe the track from `place` on. Return its end, or NONE if it has no children, and how far off that is."""
    target = workspace.stands[rulebook.goals[rulebook.own.trains[train].target]].cell
    pace = rulebook.services[train].pace
    for feature in range(FEATURES):
        node[feature] = math.inf if feature <= END else 0
    node[MAX_PACE] = 1
    workspace.stamps[1] += 1
    while True:
        stand = workspace.stands[place]
        if state.tracks[stand.cell].train != NONE:
            node[TRAIN] = min(node[TRAIN], distance)
            _note_train(rulebook, state, board, workspace, place, node)
        foreseen = distance * pace <= steps and distance < node[CONFLICT]
        if foreseen and _meets(state, workspace, train, place, distance * pace):
            node[CONFLICT] = distance
        if stand.cell == target:
            node[OWN_TARGET] = distance
            node[END] = distance
            node[TO_TARGET] = 0
            return NONE, distance
        if stand.is_target:
            node[OTHER_TARGET] = min(node[OTHER_TARGET], distance)
        if stand.is_unusable:
            node[UNUSABLE_SWITCH] = min(node[UNUSABLE_SWITCH], distance)
        if stand.onward == NONE or workspace.visited[place] == workspace.stamps[1]:
            node[TO_TARGET] = _to_target(rulebook, state, train, place)
            node[END] = distance if stand.onward == NONE else math.inf
            return place if stand.onward == NONE else NONE, distance
        workspace.visited[place] = workspace.stamps[1]
        place = stand.onward
        distance = distance + 1


@inline
def _branch_out(
    rulebook: Rulebook, workspace: TreeWorkspace, height: int, place: int, facing: int, parent: tuple[int, int, int]
) -> int:
    """Push the children of a node that ends at `place`, and return the stack's new height."""
    distance, node, below = parent
    for way in range(1, 3):
        onward = rulebook.successors[place, way]
        if below and onward != NONE:
            branch = workspace.branches[height]
            child = workspace.stands[onward].heading - facing + 1 & 3
            branch.place = onward
            branch.distance = distance + 1
            branch.node = node + 1 + child * below
            branch.below = below // CHILDREN
            height = height + 1
    return height


@inner
def _write_tree(rulebook: Rulebook, state: State, workspace: TreeWorkspace, train: int, steps: int, out: Array) -> None:
    train_state = state.trains[train]
    board = open_board(rulebook, state)
    for feature in range(len(out)):
        out[feature] = -math.inf
    for feature in range(FEATURES):
        out[feature] = 0
    out[TO_TARGET] = _to_target(rulebook, state, train, train_state.place)
    out[BREAKDOWN] = max(0, train_state.broken_until - state.clock[0].now)
    out[MAX_PACE] = (
        _speed(rulebook, state, board, train) if train_state.status == ON_RAILWAY else 1 / pace_of(rulebook, train)
    )
    stand = workspace.stands[train_state.place]
    first = rulebook.successors[train_state.place, 1]
    lone = first != NONE and not stand.exits & stand.exits - 1
    facing = workspace.stands[first].heading if lone else stand.heading
    height = _branch_out(rulebook, workspace, 0, train_state.place, facing, (0, 0, len(out) // FEATURES // CHILDREN))
    while height:
        height -= 1
        branch = workspace.branches[height]
        node = out[FEATURES * branch.node :]
        end, distance = _walk(rulebook, state, board, workspace, train, branch.place, branch.distance, steps, node)
        if end != NONE:
            facing = workspace.stands[end].heading
            if workspace.stands[end].is_dead_end:
                facing += 2  # the train turns round
            height = _branch_out(rulebook, workspace, height, end, facing, (distance, branch.node, branch.below))


@inline
def _scale(out: Array) -> None:
    for feature in range(len(out)):
        value = out[feature]
        if value < 0:
            out[feature] = -1
        elif value == math.inf:
            out[feature] = 1
        else:
            out[feature] = value / (value + HALF_SCALE[feature % FEATURES])


@hot_kernel
def _fill(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    episodes: Array,
    trains: Array,
    workspace: TreeWorkspace,
    steps: int,
    scaled: bool,
    out: Array,
) -> None:
    for k in range(len(trains)):
        state = open_state(rulebook, memory[episodes[k]], scratch)
        if k == 0 or episodes[k] != episodes[k - 1]:
            if steps:
                _predict(rulebook, state, workspace, steps)
            _count_entering(state, workspace, 1)
        _write_tree(rulebook, state, workspace, trains[k], steps, out[k])
        if scaled:
            _scale(out[k])
        if k + 1 == len(trains) or episodes[k + 1] != episodes[k]:
            _count_entering(state, workspace, -1)


register_observation("tree", TreeObservation)
