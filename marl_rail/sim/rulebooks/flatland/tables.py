"""A level's tables."""

import math
from typing import NamedTuple

import numpy as np

from marl_rail.railway.flatland.breakdowns import level_as_played
from marl_rail.railway.flatland.moves_to_go import moves_to_go
from marl_rail.railway.flatland.transitions import PLAIN_TRACK
from marl_rail.railway.model import NONE, STEPS, Railway
from marl_rail.sim.building import common_tables
from marl_rail.sim.rulebooks.flatland.board import board_bounds
from marl_rail.sim.rulebooks.flatland.step import ACTIONS, ACTIONS_PER_WORD, LEFT, RIGHT
from marl_rail.sim.tables import CERTAIN, NEVER, Array, Tables, record

BREAKDOWN = record("step", "train", "duration")


class LevelTables(NamedTuple):
    exits: Array  # [place, Flatland's action] -> place, or NONE if the action is invalid
    breakdowns: Array  # BREAKDOWN: those that the level lists
    sides: Array  # [place] 1 with a parallel track on its left only, -1 with one on its right only


def level_tables(railway: Railway) -> Tables:
    level = level_as_played(railway)
    tables = common_tables(railway)
    places = tables.places
    resources = tables.resources
    rules = tables.rules
    services = tables.services
    targets, services["destination"] = np.unique([train.destination for train in railway.trains], return_inverse=True)
    services["latest"] = [train.latest_arrival for train in level.trains]
    transitions = np.array(level.grid)[places["row"], places["column"]]
    resources["first_place"] = np.searchsorted(places["resource"], np.arange(len(resources)))
    resources["is_junction"] = ~np.isin(transitions[resources["first_place"]], list(PLAIN_TRACK))
    resources["is_junction"][targets] = 1
    facing = tables.successors[:, 2] != NONE
    places["switch"] = np.cumsum(facing) - facing
    rules["switches"] = facing.sum()

    rules["time_limit"] = level.max_steps
    rules["breakdown_rate"] = round(-math.expm1(-level.breakdown_rate) * CERTAIN)
    rules["breakdown_min"] = level.breakdown_steps[0] + 1
    rules["breakdown_max"] = level.breakdown_steps[1] + 1
    rules["own_words"] = board_bounds(tables)[-1]
    rules["own_scratch"] = rules["own_words"] + 4 * len(places) + 2  # a trial board, and a heap for laying routes
    rules["own_record"] = level.max_steps * math.ceil(len(services) / ACTIONS_PER_WORD)
    distance = moves_to_go(tables.successors[:, 1:], places["resource"], targets, NEVER)
    distance[:, transitions >> 12 - 4 * places["heading"] & 15 == 0] = NEVER  # a start with no exit, even on the target
    breakdowns = np.array([tuple(row) for row in level.breakdowns], BREAKDOWN)
    return tables._replace(
        distance=distance,
        goals=resources["first_place"][targets],
        own=LevelTables(_exits(tables, transitions), breakdowns, _sides(places)),
    )


def _exits(tables: Tables, transitions: Array) -> Array:
    """Return the place that each of Flatland's actions leads to, from each place.

    A lone exit serves every action. Of two, left and right take their own if it is there, and all else goes straight.
    """
    heading = tables.places["heading"]
    has_exit = transitions[:, None] >> 15 - 4 * heading[:, None] - np.arange(4) & 1
    way = np.repeat(heading[:, None], len(ACTIONS), axis=1)
    for action, turn in ((LEFT, -1), (RIGHT, 1)):
        turned = (heading + turn) % 4
        way[:, action] = np.where(has_exit[np.arange(len(heading)), turned], turned, heading)
    lone = has_exit.sum(axis=1) == 1
    way[lone] = has_exit.argmax(axis=1)[lone, None]
    exits = np.full(way.shape, NONE)
    for onward in tables.successors[:, 1:].T[:, :, None]:
        exits = np.where((onward != NONE) & (heading[onward] == way), onward, exits)
    return exits


def _sides(places: Array) -> Array:
    """Tell for each place on which side the next cell has track with the same heading."""
    rows = places["row"] + 1
    columns = places["column"] + 1
    headings = places["heading"]
    runs = np.zeros((rows.max() + 2, columns.max() + 2, len(STEPS)), np.int8)
    runs[rows, columns, headings] = 1
    down, across = np.array(STEPS)[(headings + 1) % 4].T
    sides: Array = runs[rows - down, columns - across, headings] - runs[rows + down, columns + across, headings]
    return sides
