"""Small Flatland levels, and ways to play them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from marl_rail import Simulation, load_railway
from marl_rail.kinds.flatland.formats.saving import write_level
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep


def generated(size=2, seed=0, **changes):
    return replace(Simulation(load_railway("flatland", size=size), seed).railway.level, **changes)


def played(policy, railway, seed=0):
    simulation = Simulation(railway, seed, policy.masked(railway, False))
    policy.play(simulation)
    return simulation


def replayed(railway, actions):
    simulation = StepByStep(railway)
    simulation.step(actions)
    return simulation.result()


def saved(level, name="level.json.gz"):
    write_level(Path(name), level)
    return load_railway(name)


def shuttle(**changes):
    train = {"start": [0, 1], "heading": 1, "target": [0, 3], "steps_per_cell": 2}
    trains = [train | {"earliest_departure": 3, "latest_arrival": 5} | changes]
    content = {"format": "flatland-level", "version": 1, "grid": [[0x0004, 0x0401, 0x0401, 0x0100]], "max_steps": 20}
    Path("one.json").write_text(json.dumps(content | {"trains": trains, "breakdowns": []}))
    return load_railway("one.json")


def troubled(level, seed=0, count=60):
    chance = np.random.default_rng(seed)
    draws = {(int(chance.integers(1, level.max_steps)), int(chance.integers(len(level.trains)))) for _ in range(count)}
    return replace(level, breakdowns=[(*draw, int(chance.integers(1, 30))) for draw in sorted(draws)])
