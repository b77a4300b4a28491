"""The blocking-time stairway, and each train's speed against distance."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from marl_rail.kinds.signalled.compiling.problem import SignalledProblem
from marl_rail.kinds.signalled.compiling.track_interlocking import TrackInterlocking
from marl_rail.kinds.signalled.model import KMH
from marl_rail.kinds.signalled.plans import ServiceRun, train_runs
from marl_rail.kinds.signalled.views.trajectories import trajectory_of
from marl_rail.notices import some_of
from marl_rail.render.style import colour_of
from marl_rail.report.charts import Axis, Chart, Series
from marl_rail.report.views.delays import train_bars
from marl_rail.sim.simulation import Simulation

MINUTE = 60
SHOWN_AT_FIRST = 2 * 3600  # seconds of the stairway
MAX_STAIRWAY_HEIGHT = 1400  # pixels


def signalled_charts(simulation: Simulation) -> list[Chart]:
    """Chart the stairway, the speeds if the railway has physics, and the delays."""
    runs = train_runs(simulation)
    if not runs:
        return []
    interlocking = simulation.railway.problem.interlocking
    speeds = [_speeds(simulation, interlocking, runs)] if isinstance(interlocking, TrackInterlocking) else []
    return [_stairway(simulation, runs), *speeds, *_delays(simulation)]


def _stairway(simulation: Simulation, runs: Sequence[ServiceRun]) -> Chart:
    """Chart all locks. The reader chooses the way of any train, whose sections are then the rows."""
    railway = simulation.railway
    problem: SignalledProblem = railway.problem
    sections = problem.railway.infrastructure.sections
    locks = [(run, lock) for run in runs for lock in run.locks]

    def clock(second: int) -> str:
        return railway.timestamp(second)[11:]

    series = Series(
        "",
        [lock.locked / MINUTE for _, lock in locks],
        [lock.section for _, lock in locks],
        kind="spans",
        width=0.92,
        hover=[
            f"{run.service.name}: {sections[each]}, {clock(locked)} to {clock(released)}"
            for run, (each, locked, released) in locks
        ],
        labels=[run.service.name for run, _ in locks],
        ends=[lock.released / MINUTE for _, lock in locks],
        colours=[colour_of(run.agent) for run, _ in locks],
        trains=[railway.trains[run.agent].name for run, _ in locks],
    )
    trains_on = defaultdict[tuple[int, ...], list[str]](list)
    for run in runs:
        way = dict.fromkeys(section for each in run.movements for section in each.movement.sections)
        trains_on[tuple(way)].append(run.service.name)
    ways = {
        f"The way of {some_of(names)}": way
        for way, names in sorted(trains_on.items(), key=lambda item: (-len(item[0]), -len(item[1])))
    }
    first = min(lock.locked for _, lock in locks)
    last = min(max(lock.released for _, lock in locks), first + SHOWN_AT_FIRST)
    x = Axis("Time", view=(first / MINUTE - 1, last / MINUTE + 1), epoch=railway.epoch, ticks_in_a_unit=MINUTE)
    height = min(MAX_STAIRWAY_HEIGHT, max(260, 130 + 18 * max(map(len, trains_on))))
    note = "Each bar is the time for which a section is locked for a train. Trains on the chosen way run downwards."
    y = Axis("Section", dict(enumerate(sections)))
    return Chart("stairway", "Blocking-time stairway", x, y, [series], height, wide=True, note=note, row_choices=ways)


def _speeds(simulation: Simulation, interlocking: TrackInterlocking, runs: Sequence[ServiceRun]) -> Chart:
    """Chart a line for each train, in the colour of its stock."""
    series = dict[str, Series]()
    points = defaultdict[str, list[tuple[float, float, str, str]]](list)
    for run in runs:
        trajectory = trajectory_of(interlocking, run)
        agent = simulation.railway.trains[run.agent].name
        is_inside = trajectory.positions >= -1e-6
        for metres, speed in zip(
            trajectory.positions[is_inside].tolist(), trajectory.speeds[is_inside].tolist(), strict=True
        ):
            points[run.service.stock.name].append(
                (metres / 1000, speed / KMH, f"{run.service.name}: {speed / KMH:.0f} km/h", agent)
            )
        points[run.service.stock.name].append((np.nan, np.nan, "", agent))
    for number, (stock, own) in enumerate(points.items()):
        x, y, hover, trains = zip(*own, strict=True)
        series[stock] = Series(stock, x, y, colour_of(number), width=1.2, hover=hover, trains=trains)
    x_axis = Axis("Kilometres from the train's start")
    note = "Click a line, or choose a train in the replay, to see it alone."
    return Chart("speeds", "Speed against distance", x_axis, Axis("km/h"), list(series.values()), wide=True, note=note)


def _delays(simulation: Simulation) -> list[Chart]:
    trains = simulation.state.trains
    names = [train.name for train in simulation.railway.trains]
    seconds = (trains["delay"] - trains["energy_cost"]) / simulation.railway.problem.cost_scale
    columns = (
        ("delay_by_train", "Delay by train", "Seconds over all its departures, divided by its priority", seconds),
        ("stops_by_train", "Unplanned stops by train", "Stops at signals", trains["unplanned_stops"]),
    )
    return [
        train_bars(key, title, unit, names, values, np.flatnonzero(values))
        for key, title, unit, values in columns
        if values.any()
    ]
