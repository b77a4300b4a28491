"""A DISPLIB problem is turned into the tables that kernels read."""

from collections import Counter, defaultdict

import numpy as np

from marl_rail.kinds.displib.problem import DispatchingProblem
from marl_rail.kinds.displib.rules import ProblemRules
from marl_rail.kinds.displib.sim.contests import ROOM_WORDS
from marl_rail.kinds.displib.sim.groups import group_tables
from marl_rail.kinds.displib.sim.operations import fill_min_charges
from marl_rail.kinds.displib.sim.records import CHARGE, OPERATION, USE, ProblemTables, own_words
from marl_rail.railway.model import NONE, Layout, Railway
from marl_rail.sim.building import common_tables, time_limit
from marl_rail.sim.tables import CERTAIN, NEVER, Tables, table_of, with_columns

RUN_QUANTILE = 0.9  # an operation that takes longer than this share of all is taken to include a stop


def problem_tables(railway: Railway) -> Tables:
    """Return the tables of the railway's problem, with the operations of all trains numbered through."""
    problem = railway.problem
    tables = common_tables(railway)
    listed = [operation for train in problem.trains for operation in train]
    sizes = np.array([len(train) for train in problem.trains])
    firsts = tables.services["origin"]
    held, charged = np.array([(len(operation.uses), len(operation.charges)) for operation in listed]).T
    operations = table_of(
        OPERATION,
        train=np.repeat(np.arange(len(sizes)), sizes),
        duration=[operation.duration for operation in listed],
        earliest=[operation.earliest for operation in listed],
        latest=[NEVER if operation.latest is None else operation.latest for operation in listed],
        ways=[len(operation.successors) for operation in listed],
        first_use=np.cumsum(held) - held,
        end_use=np.cumsum(held),
        first_charge=np.cumsum(charged) - charged,
        end_charge=np.cumsum(charged),
    )
    uses = np.array([(*use, number, 0) for number, operation in enumerate(listed) for use in operation.uses], USE)
    uses["train"] = operations["train"][uses["operation"]]
    charges = np.array([tuple(charge) for operation in listed for charge in operation.charges], CHARGE)
    fill_min_charges(operations, tables.successors, charges)
    own = ProblemTables(operations, uses, charges, *group_tables(uses, sizes, len(tables.resources)))

    operations["pinned"][firsts] = _pinned(problem)
    seconds = tables.successors[firsts].ravel()
    operations["delayed"][seconds[seconds != NONE]] = 1
    lasts = firsts + sizes - 1
    services = tables.services
    routine_rate = round(railway.rules.as_type(ProblemRules).routine_rate * CERTAIN)
    longest_run = round(np.quantile(operations["duration"], RUN_QUANTILE))
    rules = with_columns(
        tables.rules, routine_rate=routine_rate, held_for_good=held[lasts].any(), longest_run=longest_run
    )
    operations["clear"] = False if held[lasts].any() else held == 0
    operations["fork"] = _forks(railway.layout)
    services["destination"] = np.arange(len(sizes))
    services["last_leg"] = lasts
    running = int(operations["duration"].sum() + uses["release"].sum())
    rules["time_limit"] = time_limit(railway, int(operations["earliest"].max()), running, len(listed))
    rules["witness_size"] = len(listed)
    rules["own_words"] = own_words(len(tables.resources), len(sizes), len(own.groups))
    rules["own_scratch"] = ROOM_WORDS
    # A train's goal is its last operation that holds a resource.
    holding = np.where(held > 0, np.arange(len(listed)), 0)
    goals = np.maximum(firsts, np.maximum.accumulate(holding)[lasts])
    return tables._replace(rules=rules, goals=goals, own=own)


def _forks(layout: Layout) -> list[int]:
    """Return, for each place, where its route parted from others that it has not yet rejoined, or NONE."""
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
    """Tell, for each train, whether it must start in the first second, and no other can slip through before it."""
    start = min(train[0].earliest for train in problem.trains)
    slippers = defaultdict[int, set[int]](set)
    for number, train in enumerate(problem.trains):
        reached = {0}
        for index, operation in enumerate(train):
            if index in reached and operation.earliest <= start and not operation.duration:
                reached.update(operation.successors)
                for use in operation.uses:
                    if not use.release:
                        slippers[use.resource].add(number)
    return [
        first.earliest == first.latest == start and all(slippers[use.resource] <= {number} for use in first.uses)
        for number, (first, *_) in enumerate(problem.trains)
    ]
