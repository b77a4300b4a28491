"""When an operation may start, and what that costs. The step and the planner both ask here."""

from marl_rail._compile.jit import inline, kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER, Array, Record, Tables


@inline
def uses_of(rulebook: Tables, operation: int) -> range:
    return range(rulebook.own.operations[operation].first_use, rulebook.own.operations[operation].end_use)


@inline
def ways_from(rulebook: Tables, operation: int) -> range:
    """The actions that lead on. Before its first operation, at NONE, a train has one."""
    return range(1, 2 if operation == NONE else 1 + rulebook.own.operations[operation].ways)


@inline
def way_on(rulebook: Tables, train: int, operation: int, action: int) -> int:
    return int(rulebook.services[train].origin if operation == NONE else rulebook.successors[operation, action])


@inline
def share_a_resource(rulebook: Tables, one: int, other: int) -> bool:
    for use in uses_of(rulebook, one):
        for other_use in uses_of(rulebook, other):
            if rulebook.own.uses[use].resource == rulebook.own.uses[other_use].resource:
                return True
    return False


@inline
def earliest_start(rulebook: Tables, operation: int, shift: int) -> int:
    """`shift` is its train's delay in this episode. It never takes an operation past its latest start."""
    own = rulebook.own.operations[operation]
    if not (own.delayed and shift):
        return int(own.earliest)
    first = rulebook.own.operations[rulebook.services[own.train].origin]
    return int(max(own.earliest, min(own.latest, max(own.earliest, first.earliest + first.duration) + shift)))


@inline
def charge_at(rulebook: Tables, operation: int, time: int) -> int:
    total = 0
    for number in range(rulebook.own.operations[operation].first_charge, rulebook.own.operations[operation].end_charge):
        charge = rulebook.own.charges[number]
        if time >= charge.threshold:
            total += charge.increment + charge.coeff * (time - charge.threshold)
    return total


@inline
def least_charge(operation: Record, time: int) -> int:
    """For starting it then, and for all that follows. Exact where a train pays only for its last operation's delay."""
    return int(operation.base + operation.slope * max(0, time - operation.knee))


@kernel
def fill_least_charges(operations: Array, successors: Array, charges: Array) -> None:
    """From the last operation back. Of two bends, the earlier is kept, which keeps the bound a true one."""
    for number in range(len(operations) - 1, -1, -1):
        own = operations[number]
        base, slope, knee, to_go = (1 << 62, NEVER, -NEVER, 0) if own.ways else (0, 0, NEVER, 0)
        for action in range(1, 1 + own.ways):
            way = operations[successors[number, action]]
            base = min(base, least_charge(way, way.earliest))
            slope = min(slope, way.slope)
            knee = max(knee, max(way.knee, way.earliest) - own.duration)
            to_go = max(to_go, way.to_go + 1)
        for charge in charges[own.first_charge : own.end_charge]:
            base += charge.increment * (charge.threshold <= own.earliest)
            if charge.coeff and (not slope or charge.threshold < knee):
                slope = charge.coeff
                knee = charge.threshold
        own.base = base
        own.slope = slope
        own.knee = knee
        own.to_go = to_go


def events_of(rulebook: Tables, passages: Array) -> list[tuple[int, int, int]]:
    """The time, the train and the operation of each, as the problem numbers them."""
    operations = passages["place"] - rulebook.services["origin"][passages["train"]]
    return list(zip(passages["time"].tolist(), passages["train"].tolist(), operations.tolist(), strict=True))


def costs_alone(rulebook: Tables) -> Array:
    """`least_charge` of each train, from its start."""
    firsts = rulebook.own.operations[rulebook.services["origin"]]
    costs: Array = firsts["base"] + firsts["slope"] * (firsts["earliest"] - firsts["knee"]).clip(0)
    return costs
