"""A problem's tables."""

from collections import Counter, defaultdict

import numpy as np

from marl_rail.railway.displib.problem import DispatchingProblem
from marl_rail.railway.model import NONE, Layout, Railway
from marl_rail.sim.building import common_tables, time_limit
from marl_rail.sim.rulebooks.displib.contests import ROOM_WORDS
from marl_rail.sim.rulebooks.displib.operations import fill_least_charges
from marl_rail.sim.rulebooks.displib.records import CHARGE, OPERATION, USE, ProblemTables
from marl_rail.sim.tables import CERTAIN, NEVER, Tables, table_of


def problem_tables(railway: Railway) -> Tables:
    problem = railway.problem
    tables = common_tables(railway)
    assert problem
    listed = [operation for train in problem.trains for operation in train]
    sizes = np.array([len(train) for train in problem.trains])
    firsts = tables.services["origin"]
    held, paid = np.array([(len(each.uses), len(each.charges)) for each in listed]).T
    operations = table_of(
        OPERATION,
        train=np.repeat(np.arange(len(sizes)), sizes),
        duration=[each.duration for each in listed],
        earliest=[each.earliest for each in listed],
        latest=[NEVER if each.latest is None else each.latest for each in listed],
        ways=[len(each.successors) for each in listed],
        first_use=np.cumsum(held) - held,
        end_use=np.cumsum(held),
        first_charge=np.cumsum(paid) - paid,
        end_charge=np.cumsum(paid),
    )
    uses = np.array([(*use, k, 0) for k, each in enumerate(listed) for use in each.uses], USE)
    uses["train"] = operations["train"][uses["operation"]]
    charges = np.array([tuple(charge) for each in listed for charge in each.charges], CHARGE)
    fill_least_charges(operations, tables.successors, charges)

    operations["pinned"][firsts] = _pinned(problem)
    seconds = tables.successors[firsts].ravel()
    operations["delayed"][seconds[seconds != NONE]] = 1
    lasts = firsts + sizes - 1
    services = tables.services
    rules = tables.rules
    rules["held_for_good"] = held[lasts].any()
    operations["clear"] = (held == 0) & (not held[lasts].any())
    operations["fork"] = _forks(railway.layout)
    services["destination"] = np.arange(len(sizes))
    services["last_leg"] = lasts
    running = int(operations["duration"].sum() + uses["release"].sum())
    rules["time_limit"] = time_limit(railway, int(operations["earliest"].max()), running, len(listed))
    rules["witness_size"] = len(listed)
    rules["own_words"] = len(tables.resources)
    rules["routine_rate"] = round(railway.rules.routine_rate * CERTAIN)
    rules["own_scratch"] = ROOM_WORDS
    goals = np.maximum(firsts, np.maximum.accumulate(np.arange(len(listed)) * (held > 0))[lasts])
    return tables._replace(goals=goals, own=ProblemTables(operations, uses, charges))


def _forks(layout: Layout) -> list[int]:
    entries = Counter(way for place in layout.places for way in place.successors)
    forks = [NONE] * len(layout.places)
    for number, place in enumerate(layout.places):
        for way in place.successors:
            if len(place.successors) > 1:
                forks[way] = number
            elif entries[way] == 1:
                forks[way] = forks[number]
    return forks


def _pinned(problem: DispatchingProblem) -> list[bool]:
    """For each train, whether it must start in the first second, and no other can slip through before it does."""
    start = min(train[0].earliest for train in problem.trains)
    slippers = defaultdict[int, set[int]](set)
    for number, train in enumerate(problem.trains):
        reached = {0}
        for index, operation in enumerate(train):
            if index in reached and operation.earliest <= start and not operation.duration:
                reached.update(operation.successors)
                for use in operation.uses:
                    slippers[use.resource].update([number] * (not use.release))
    return [
        first.earliest == first.latest == start and all(slippers[use.resource] <= {number} for use in first.uses)
        for number, (first, *_) in enumerate(problem.trains)
    ]
