"""A signalled problem is turned into the tables that kernels read, under the rules of its railway."""

from collections.abc import Sequence

import numpy as np

from marl_rail.kinds.displib.sim.operations import fill_min_charges
from marl_rail.kinds.displib.sim.tables import problem_tables
from marl_rail.kinds.signalled.compiling.journeys import START, StagedJourney
from marl_rail.kinds.signalled.compiling.problem import SignalledProblem
from marl_rail.kinds.signalled.model import JOULES_IN_A_KWH, TrackLayout
from marl_rail.kinds.signalled.rules import SignalRules
from marl_rail.kinds.signalled.sim.records import HALT, ONWARD, RUN, RUN_TO_STAND, SET_ROUTE, TIMING, SignalTables
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.tables import CERTAIN, NEVER, Array, Tables, record, with_columns

STAGE = record(
    "role",
    "way",  # its index among the ways on from the operation before it
    "fork",
    "behind",  # the run to the place before
    "is_unasked",  # it locks no further section
    "stands",  # how many planned stands the train has made
)


def margins(railway: Railway) -> tuple[int, int]:
    """Return the seconds of setup and of release. The times of a table of routes include both."""
    rules = railway.rules.as_type(SignalRules)
    has_track = isinstance(railway.problem.railway.infrastructure, TrackLayout)
    return (rules.setup, rules.release) if has_track else (0, 0)


def signalled_tables(railway: Railway) -> Tables:
    """Return the tables, in which an operation starts when its route is asked for: `setup` before it must be set."""
    problem: SignalledProblem = railway.problem
    rules = railway.rules.as_type(SignalRules)
    setup, release = margins(railway)
    sections = len(problem.railway.infrastructure.sections)
    tables = problem_tables(railway)
    own = tables.own
    journeys = {id(working.journey): working.journey for working in problem.workings}
    stage_tables = {key: _stage_table(journey) for key, journey in journeys.items()}
    stages = np.concatenate([stage_tables[id(working.journey)] for working in problem.workings])
    timings, onward, extra_releases, first_timings = _timing_tables(list(journeys.values()))
    timings["energy_cost"] = np.round(problem.cost_scale * rules.energy_weight * timings["joules"] / JOULES_IN_A_KWH)

    firsts = tables.services["origin"][own.operations["train"]]
    awaited = np.zeros(len(stages), np.int64)
    awaited[own.uses["operation"][own.uses["resource"] >= sections]] = 1
    weights, departures_left = _stakes(problem, stages)
    operations = with_columns(
        own.operations,
        role=stages["role"],
        way=stages["way"],
        is_unasked=stages["is_unasked"],
        is_timed=np.isin(stages["role"], (RUN, RUN_TO_STAND)),
        is_moving=stages["role"] == RUN,  # at its end
        is_awaited=awaited,
        stands=stages["stands"],
        weight=weights,
        departures_left=departures_left,
    )
    operations["fork"] = np.where(stages["fork"] == NONE, NONE, firsts + stages["fork"])
    tables.places["behind"] = np.where(stages["behind"] == NONE, NONE, firsts + stages["behind"])
    operations["earliest"] = (operations["earliest"] - setup).clip(0)
    operations["latest"][operations["latest"] < NEVER] -= setup
    own.charges["threshold"] -= setup
    own.uses["release"][own.uses["resource"] < sections] += setup + release
    fill_min_charges(operations, tables.successors, own.charges)

    first_timing = dict(zip(journeys, first_timings, strict=True))
    services = with_columns(tables.services, timing=[first_timing[id(each.journey)] for each in problem.workings])
    services["start"] -= setup
    long_halts = {"long_halt_rate": round(rules.long_halt_rate * CERTAIN), "long_halt_max": rules.long_halt_max}
    rule_table = with_columns(tables.rules, cost_scale=problem.cost_scale, **long_halts)
    rule_table["departures"] = problem.departures * problem.cost_scale
    if rules.time_limit is None:
        slowest = int((timings["extra_seconds"] + timings["braking"]).max()) + setup + release
        rule_table["time_limit"] += slowest * len(stages) + rules.long_halt_max * np.count_nonzero(
            stages["role"] == HALT
        )
    displib_tables = own._replace(operations=operations)._asdict()
    signal_tables = SignalTables(**displib_tables, timings=timings, onward=onward, extra_releases=extra_releases)
    return tables._replace(rules=rule_table, services=services, own=signal_tables)


def _stage_table(journey: StagedJourney) -> Array:
    stages = journey.stages
    ways = [0] * len(stages)
    behind = [NONE] * len(stages)
    is_unasked = [True] * len(stages)
    for number, stage in enumerate(stages):
        for way, successor in enumerate(stage.successors):
            following = stages[successor]
            ways[successor] = way
            behind[successor] = behind[number]
            if following.role == SET_ROUTE:
                behind[successor] = NONE if stage.node == START else number
                is_unasked[successor] = len(following.uses) == len(stage.uses)
    columns = zip(stages, ways, behind, is_unasked, strict=True)
    rows = [(stage.role, way, stage.fork, back, unasked, stage.node.stands) for stage, way, back, unasked in columns]
    return np.array(rows, STAGE)


def _timing_tables(journeys: Sequence[StagedJourney]) -> tuple[Array, Array, Array, list[int]]:
    """Number the timings of all journeys through. Return them, `onward`, `extra_releases`, and each journey's first."""
    timings = list[tuple[int, ...]]()
    onward = list[tuple[int, int]]()
    extra_releases = list[int]()
    firsts = []
    for stages, own in journeys:
        first = len(timings)
        firsts.append(first)
        for timing in own:
            stage = stages[timing.stage]
            drive = timing.drive
            extra = drive.seconds - stages[stage.successors[0]].seconds
            releases = len(extra_releases), len(drive.cleared)
            timings.append((extra, drive.braking, *releases, len(onward), round(drive.joules), 0))
            extra_releases += [seconds - use.release for seconds, use in zip(drive.cleared, stage.uses, strict=True)]
            extra_releases.append(extra)
            onward += [(first + at_once, first + if_held) for at_once, if_held in timing.onward]
    return np.array(timings, TIMING), np.array(onward, ONWARD), np.array(extra_releases, np.int64), firsts


def _stakes(problem: SignalledProblem, stages: Array) -> tuple[Array, Array]:
    """Return, for each operation, what a second of its train's delay costs, and at how many times that will count."""
    weights = []
    departures_left = []
    first = 0
    for working in problem.workings:
        stands = stages["stands"][first : first + len(working.journey.stages)].clip(0)
        first += len(stands)
        priorities = np.array([working.service_after(made).priority for made in range(len(working.calls) + 1)])
        counted = [call.stop.due is not None for call in working.calls]
        left = 1 + np.cumsum([0, *counted[::-1]])[::-1]
        weights.append(problem.cost_scale // priorities[stands])
        departures_left.append(left[(stands - 1).clip(0)])
    return np.concatenate(weights), np.concatenate(departures_left)
