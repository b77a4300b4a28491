"""Read a flatland-rl `RailEnv` as a level, and name what a level cannot hold of it.

This runs in Flatland's own virtual environment, so it imports nothing but the standard library.
"""

import copy
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

from marl_rail.errors import require
from marl_rail.kinds.flatland.railway.level import (
    LATEST,
    Level,
    LevelStop,
    LevelTrain,
    Position,
    Weights,
    every_heading,
    speed_from,
)

BREAKDOWNS = "MalfunctionEffectsGenerator"
DELAYS = "IntermediateStopMalfunctionEffectsGenerator"
CALLBACKS = "_on_episode_start", "_on_episode_step_start", "_on_episode_step_end"
KNOWN_REWARDS = "DefaultRewards", "BaseDefaultRewards", "ECML2026Rewards", "BaseECML2026Rewards"
MAX_CHANGE_DENOMINATOR = 1000
THEIR_WEIGHTS = {
    "cancellation": "cancellation_factor",
    "cancellation_buffer": "cancellation_time_buffer",
    "not_reached": "target_not_reached_minimum_penalty",
    "stop_not_served": "intermediate_not_served_penalty",
    "stop_late": "intermediate_late_arrival_penalty_factor",
    "stop_early": "intermediate_early_departure_penalty_factor",
    "collision": "collision_factor",
}


def level_from(env: Any) -> Level:
    """Return a `RailEnv` as a level without events, of version 1 if that holds all of it."""
    require(getattr(env, "rail", None) is not None and env.agents, "this needs a RailEnv that has been reset")
    grid = env.rail.grid.tolist()
    rates = [data for data in _breakdown_rates(env) if data[0]] or [(0, 0, 0)]
    delays = [(each._malfunction_rate, each._min_duration, each._max_duration) for each in _effects(env, DELAYS)]
    delay_rate, *delay_steps = max(delays, default=(0, 0, 0))
    bridges = getattr(getattr(env, "resource_map", None), "level_free_positions", None) or ()
    rewards = getattr(env, "rewards", None)
    level = Level(
        name="RailEnv",
        grid=grid,
        max_steps=int(env._max_episode_steps or 0),
        trains=tuple(_train(agent, grid) for agent in env.agents),
        breakdown_rate=float(sum(rate for rate, _, _ in rates)),
        breakdown_steps=(int(min(shortest for _, shortest, _ in rates)), int(max(longest for _, _, longest in rates))),
        version=2,
        level_free=tuple(sorted((int(row), int(column)) for row, column in bridges)),
        acceleration=_change(getattr(env, "acceleration_delta", 1)),
        braking=-_change(-getattr(env, "braking_delta", -1)),
        weights=Weights(
            **{
                own: float(getattr(rewards, theirs))
                for own, theirs in THEIR_WEIGHTS.items()
                if hasattr(rewards, theirs)
            }
        ),
        delay_rate=float(delay_rate),
        delay_steps=(int(delay_steps[0]), int(delay_steps[1])),
    )
    if any(beyond_version_1(level)):
        return level
    trains = tuple(train._replace(targets=every_heading(train.targets[0][:2])) for train in level.trains)
    return replace(level, version=1, trains=trains)


def _change(delta: Any) -> Fraction:
    """Return a change of speed as a level has it. One that is not above 0 is lost, and counts as the largest."""
    if not delta >= 1 / MAX_CHANGE_DENOMINATOR:
        return Fraction(1)
    return min(Fraction(1), Fraction(delta).limit_denominator(MAX_CHANGE_DENOMINATOR))


def _with_exits(positions: Any, grid: Any) -> tuple[Position, ...]:
    return tuple(sorted(each for each in positions if grid[each[0]][each[1]] >> 12 - 4 * each[2] & 15))


def _positions(cell: Any, heading: Any) -> tuple[Position, ...]:
    row, column = map(int, cell)
    return every_heading((row, column)) if heading is None else ((row, column, int(heading)),)


def _train(agent: Any, grid: Any) -> LevelTrain:
    # The names differ between releases of Flatland.
    origin, heading = getattr(agent, "initial_configuration", None) or (agent.initial_position, agent.initial_direction)
    ends = getattr(agent, "targets", None) or [(agent.target, None)]
    speed = getattr(agent.speed_counter, "max_speed", agent.speed_counter.speed)
    require(speed > 0, f"agent {agent.handle} has a speed of 0")
    targets = _with_exits([position for end in ends for position in _positions(*end)], grid)
    require(targets, f"agent {agent.handle} has no target on the track")
    return LevelTrain(
        start=(int(origin[0]), int(origin[1])),
        heading=int(heading),
        targets=targets,
        speed=speed if isinstance(speed, Fraction) else speed_from(float(speed)),
        earliest_departure=int(agent.earliest_departure or 0),
        latest_arrival=_latest(agent.latest_arrival),
        stops=tuple(_stops(agent)),
    )


def _latest(step: Any) -> int:
    return LATEST if step is None else int(min(LATEST, step))


def _stops(agent: Any) -> Iterator[LevelStop]:
    """Yield the stops that Flatland's rewards count, which are those that have their times."""
    lists = (
        getattr(agent, name, None) or ()
        for name in ("waypoints", "waypoints_latest_arrival", "waypoints_earliest_departure")
    )
    for group, arrival, departure in zip(*(each[1:-1] for each in lists), strict=False):
        waypoints = group if isinstance(group, list) else [group]
        platforms = [position for each in waypoints for position in _positions(each.position, each.direction)]
        yield LevelStop(tuple(platforms), _latest(arrival), int(departure or 0))


def _all_effects(effect: Any) -> Iterator[Any]:
    """Yield the effects that a generator holds, without those that do nothing to the trains."""
    name = type(effect).__name__
    if name == "MultiEffectsGeneratorWrapped":
        for inner in effect.effects_generators:
            yield from _all_effects(inner)
    elif name == "EffectsGenerator":
        if any(getattr(effect, callback, None) for callback in CALLBACKS):
            yield effect
    elif name not in ("NoneType", "RecordStepsEffectsGenerator"):
        yield effect


def _effects(env: Any, name: str) -> list[Any]:
    return [each for each in _all_effects(getattr(env, "effects_generator", None)) if type(each).__name__ == name]


def _breakdown_generators(env: Any) -> list[Any]:
    """Return those that a step really asks. After loading or cloning, `env.malfunction_generator` is not one."""
    effects = _effects(env, BREAKDOWNS)
    return [each.malfunction_generator for each in effects] if effects else [env.malfunction_generator]


def _breakdown_rates(env: Any) -> list[Any]:
    generators = _breakdown_generators(env)
    return [
        each.get_process_data() if hasattr(each, "get_process_data") else env.malfunction_process_data
        for each in generators
    ]


def with_events(level: Level, env: Any) -> Level:
    """Return the level with the breakdowns that the RailEnv's episode will have, and with delays drawn at its rate.

    Flatland draws a breakdown once for each step and train, whatever they do. It draws a delay only for a halted train.
    """
    generators, stream = copy.deepcopy((_breakdown_generators(env), env.np_random))
    durations: dict[tuple[int, int], int] = {}
    for step in range(1, level.max_steps + 1):
        for generator in generators:
            draw = getattr(generator, "generate", generator)
            for train in range(len(level.trains)):
                breakdown = draw(stream)
                if breakdown and breakdown.num_broken_steps > 0:
                    durations.setdefault((step, train), int(breakdown.num_broken_steps))
    breakdowns = [(*draw, duration) for draw, duration in sorted(durations.items())]
    return replace(level, breakdowns=breakdowns, delays=list(_delays(level, random.Random(int(stream.randint(2**31))))))


def _delays(level: Level, rng: random.Random) -> Iterator[tuple[int, int, int]]:
    for step in range(1, level.max_steps + 1) if level.delay_rate else ():
        for number, train in enumerate(level.trains):
            if step > train.earliest_departure and rng.random() < -math.expm1(-level.delay_rate):
                yield step, number, 1 + rng.randint(*level.delay_steps)


def beyond_version_1(level: Level) -> Iterator[str]:
    """Name each feature of a level that needs version 2."""

    def has_other_targets(train: LevelTrain) -> bool:
        return _with_exits(train.targets, level.grid) != _with_exits(every_heading(train.targets[0][:2]), level.grid)

    for what, numbers in (
        ("stops on the way", [k for k, train in enumerate(level.trains) if train.stops]),
        (
            "a target with several cells, or only some headings",
            [k for k, train in enumerate(level.trains) if has_other_targets(train)],
        ),
        (
            "a speed that is not 1 over a whole number",
            [k for k, train in enumerate(level.trains) if train.speed.numerator != 1],
        ),
    ):
        if numbers:
            yield f"{what} ({len(numbers)} agents, the first being {numbers[0]})"
    for what, applies in (
        ("acceleration_delta", level.acceleration < 1),
        ("braking_delta", level.braking > -1),
        ("rewards other than the default", level.weights != Weights()),
        ("departure delays", level.delay_rate),
        (f"level-free crossings ({len(level.level_free)}), which become crossings on the level", level.level_free),
    ):
        if applies:
            yield what


def not_in_a_level(env: Any) -> Iterator[str]:
    """Name each feature of a `RailEnv` that no level can hold."""
    effects = {type(each).__name__ for each in _all_effects(getattr(env, "effects_generator", None))}
    delays = [each for each in _effects(env, DELAYS) if each._malfunction_rate]
    rewards = type(getattr(env, "rewards", None)).__name__
    for what, applies in (
        ("the steps already made: it starts from the beginning", env._elapsed_steps),
        ("remove_agents_at_target=False", not env.remove_agents_at_target),
        ("an acceleration_delta of 0 or less", getattr(env, "acceleration_delta", 1) < 1 / MAX_CHANGE_DENOMINATOR),
        ("a braking_delta of 0 or more", getattr(env, "braking_delta", -1) > -1 / MAX_CHANGE_DENOMINATOR),
        (f"the rewards {rewards}", rewards not in (*KNOWN_REWARDS, "NoneType")),
        ("an effects_generator", effects - {BREAKDOWNS, DELAYS}),
        ("more than one kind of departure delay", len(delays) > 1),
        ("the earliest_malfunction of departure delays", any(each._earliest_condition for each in delays)),
    ):
        if applies:
            yield what
