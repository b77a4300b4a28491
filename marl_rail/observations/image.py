"""The five-channel image of Lövétei et al., with options that make it mean the same on every layout."""

from typing import ClassVar, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.errors import require, require_flags
from marl_rail.observations.base import blank, goal_of, row_kernel, same_direction
from marl_rail.observations.frame import FramedObservation, cell_of, corner_of, mark
from marl_rail.railway.model import NONE, NORTH, SOUTH, STEPS, WEST, Cell, Railway
from marl_rail.sim.events.track import actions_from
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, State
from marl_rail.sim.tables import NEVER, Array, Record

WALLS, OWN, GOAL, SAME, OPPOSING = CHANNELS = range(5)
OWN_WAY, SAME_WAYS, OPPOSING_WAYS = WAY_CHANNELS = range(5, 8)
CENTRED_FRAME = 9, 25
SQUARE_FRAME = 15, 15  # for a map on which trains run in all four directions
FAINT = 0.5  # the brightness of a way that is not the shortest
HALF_FADED = 16  # moves after which the shortest way has lost half of its further brightness

CHANNEL_MEANINGS = {
    "walls": "Cells without track, and the cell behind the train, which shows the way that it faces",
    "own": "The train's own cell",
    "goal": "The cell that it is bound for, or the nearest on the border if that is outside the image",
    "same_direction": "Other trains that run in its direction",
    "opposing": "Trains that run against it",
    "own_way": "With `ways`, the train's ways to its goal. The shortest is brightest, and fades with distance",
    "same_direction_ways": "With `ways`, the ways of the trains that run in its direction",
    "opposing_ways": "With `ways`, the ways of the opposing trains",
}


class WaysWorkspace(NamedTuple):
    """The working space for finding a train's ways."""

    queue: Array  # of places
    is_queued: Array  # for each place


class ImageObservation(FramedObservation):
    """The channels are the walls, the train, its goal, other trains that go its way, and opposing trains.

    A wall stands behind the train. A goal outside the frame shows at the nearest cell of its border.
    With `centred`, the train is in the middle. With `turned`, it runs to the right. With `ways`, three more channels
    show its ways to its goal, those of the trains that go its way, and those of opposing trains.
    """

    feature_meanings = CHANNEL_MEANINGS
    option_meanings: ClassVar = {
        "rows": "The height of the image in cells. By default it fits the railway, up to 9",
        "columns": "Its width. By default it fits the railway, up to 24",
        "centred": "The train is in the middle of the image, which then has 9 by 25 cells",
        "turned": "The train runs to the right, and actions keep their meaning. A Flatland level then has 15 by 15",
        "ways": "Three more channels show the ways of the trains to their goals",
    }

    def __init__(
        self,
        railway: Railway,
        rows: int | None = None,
        columns: int | None = None,
        centred: bool = False,
        turned: bool = False,
        ways: bool = False,
    ) -> None:
        require_flags("obs.", centred=centred, turned=turned, ways=ways)
        # Actions by the compass keep their meaning in a mirror image, but not after a quarter turn.
        rotates = turned and railway.layout.is_map and not railway.layout.compass
        if centred or rotates:
            default_rows, default_columns = SQUARE_FRAME if rotates else CENTRED_FRAME
            rows = default_rows if rows is None else rows
            columns = default_columns if columns is None else columns
        super().__init__(railway, len(CHANNELS) + len(WAY_CHANNELS) if ways else len(CHANNELS), rows, columns)
        require(self.rows == self.columns or not rotates, "on this map, obs.turned needs as many rows as columns")
        has_a_middle = self.rows % 2 and self.columns % 2
        require(has_a_middle or not centred, "obs.centred needs odd numbers of rows and columns")
        self.default_network = "dilated" if centred else "layers"
        self.centred = centred
        self.turned = turned
        self.rotates = rotates
        self.walls = np.ones(railway.layout.shape, np.float32)
        self.walls[tuple(zip(*railway.layout.track_cells, strict=True))] = 0

    def feature_names(self) -> list[str]:
        return list(CHANNEL_MEANINGS)[: self.space.shape[0]]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.walls, self.centred))
        if out.shape[1] > len(CHANNELS):
            queue = np.empty(self.rows * self.columns, np.int64)
            search = WaysWorkspace(queue, np.zeros(len(self.rulebook.places), bool))
            _add_ways(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.walls, self.centred, search))
        if self.turned:
            _turn(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.rotates,))


@inline
def _corner(cell: Cell, walls: Array, centred: bool, image: Array) -> Cell:
    if centred:
        return cell[0] - image.shape[1] // 2, cell[1] - image.shape[2] // 2
    return corner_of(cell, walls.shape, image)


@inline
def _draw_walls(image: Array, walls: Array, corner: Cell) -> None:
    for row in range(image.shape[1]):
        pixels = image[WALLS, row]
        pixels[:] = 1
        if 0 <= corner[0] + row < walls.shape[0]:
            first = max(0, -corner[1])
            inside = pixels[first:]
            drawn = walls[corner[0] + row, first + corner[1] :]
            for column in range(min(len(inside), len(drawn))):
                inside[column] = drawn[column]


@inline
def _draw_image(rulebook: Rulebook, state: State, train: int, image: Array, walls: Array, centred: bool) -> None:
    """Draw the five channels."""
    cell = cell_of(rulebook, state, train)
    corner = _corner(cell, walls, centred, image)
    blank(image)
    _draw_walls(image, walls, corner)
    for heading in range(len(STEPS)):
        if rulebook.places[state.trains[train].place].reverse >> heading & 1:
            mark(image, WALLS, corner, (cell[0] + STEPS[heading][0], cell[1] + STEPS[heading][1]), 1.0)
    mark(image, OWN, corner, cell, 1.0)
    goal = rulebook.places[goal_of(rulebook, state, train)]
    goal_row = min(max(goal.row - corner[0], 0), image.shape[1] - 1)
    goal_column = min(max(goal.column - corner[1], 0), image.shape[2] - 1)
    image[GOAL, goal_row, goal_column] = 1
    for other in range(len(state.trains)):
        if other != train and state.trains[other].status == ON_RAILWAY:
            channel = SAME if same_direction(rulebook, state, train, other) else OPPOSING
            mark(image, channel, corner, cell_of(rulebook, state, other), 1.0)


@inline
def _brighten(image: Array, channel: int, corner: Cell, place: Record, brightness: float) -> bool:
    """Make the place's cell at least so bright. Return False if it lies outside the frame."""
    row = place.row - corner[0]
    column = place.column - corner[1]
    if not (0 <= row < image.shape[1] and 0 <= column < image.shape[2]):
        return False
    image[channel, row, column] = max(image[channel, row, column], brightness)
    return True


@inner
def _draw_ways(
    rulebook: Rulebook, state: State, train: int, channel: int, corner: Cell, image: Array, search: WaysWorkspace
) -> None:
    """Draw the train's shortest way, fading with each move, and all its other ways within the frame faintly."""
    waypoint = rulebook.next_waypoint(state, train)
    for moves in range(image.shape[1] + image.shape[2]):
        if waypoint == NONE:
            break
        place = rulebook.places[rulebook.place_at(waypoint)]
        _brighten(image, channel, corner, place, FAINT + (1 - FAINT) * HALF_FADED / (HALF_FADED + moves))
        waypoint = rulebook.waypoint_after(state, train, waypoint)

    search.queue[0] = state.trains[train].place
    done = 0
    queued = 1
    while done < queued:
        here = search.queue[done]
        done += 1
        for action in actions_from(rulebook, here):
            onward = rulebook.successors[here, action]
            if onward == NONE or search.is_queued[onward] or queued == len(search.queue):
                continue
            leads_home = rulebook.distance_to_goal(state, train, onward, len(search.queue)) != NEVER
            if leads_home and _brighten(image, channel, corner, rulebook.places[onward], FAINT):
                search.is_queued[onward] = True
                search.queue[queued] = onward
                queued += 1
    for k in range(queued):
        search.is_queued[search.queue[k]] = False


@inline
def _draw_all_ways(
    rulebook: Rulebook, state: State, train: int, image: Array, walls: Array, centred: bool, search: WaysWorkspace
) -> None:
    """Draw the three channels of ways."""
    corner = _corner(cell_of(rulebook, state, train), walls, centred, image)
    if state.trains[train].status != ARRIVED:
        _draw_ways(rulebook, state, train, OWN_WAY, corner, image, search)
    for other in range(len(state.trains)):
        if other != train and state.trains[other].status == ON_RAILWAY:
            channel = SAME_WAYS if same_direction(rulebook, state, train, other) else OPPOSING_WAYS
            _draw_ways(rulebook, state, other, channel, corner, image, search)


@inline
def _transpose(picture: Array) -> None:
    for row in range(len(picture)):
        for column in range(row):
            picture[row, column], picture[column, row] = picture[column, row], picture[row, column]


@inline
def _mirror(picture: Array) -> None:
    last = picture.shape[1] - 1
    for row in range(len(picture)):
        for column in range(picture.shape[1] // 2):
            picture[row, column], picture[row, last - column] = picture[row, last - column], picture[row, column]


@inline
def _turn_image(rulebook: Rulebook, state: State, train: int, image: Array, rotates: bool) -> None:
    """Flip the image so that its train runs to the right."""
    place = rulebook.places[state.trains[train].place]
    way = place.heading if rotates else place.direction
    for channel in range(len(image)):
        if way in (NORTH, SOUTH):
            _transpose(image[channel])
        if way in (NORTH, WEST):
            _mirror(image[channel])


_fill = row_kernel(_draw_image)
_add_ways = row_kernel(_draw_all_ways)
_turn = row_kernel(_turn_image)
