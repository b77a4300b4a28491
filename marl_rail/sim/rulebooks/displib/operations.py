"""When an operation may start, and what that costs. The step and the planner both ask here."""

from marl_rail._compile.jit import inline, kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER, Array, Record, Tables


@inline
def uses_of(rail: Tables, operation: int) -> range:
    return range(rail.operations[operation].first_use, rail.operations[operation].end_use)


@inline
def ways_from(rail: Tables, operation: int) -> range:
    """The actions that lead on. Before its first operation, at NONE, a train has one."""
    return range(1, 2 if operation == NONE else 1 + rail.operations[operation].ways)


@inline
def way_on(rail: Tables, train: int, operation: int, action: int) -> int:
    return int(rail.services[train].origin if operation == NONE else rail.successors[operation, action])


@inline
def share_a_resource(rail: Tables, one: int, other: int) -> bool:
    for use in uses_of(rail, one):
        for other_use in uses_of(rail, other):
            if rail.uses[use].resource == rail.uses[other_use].resource:
                return True
    return False


@inline
def earliest_start(rail: Tables, operation: int, shift: int) -> int:
    """`shift` is its train's delay in this episode. It never takes an operation past its latest start."""
    own = rail.operations[operation]
    if not (own.delayed and shift):
        return int(own.earliest)
    first = rail.operations[rail.services[own.train].origin]
    return int(max(own.earliest, min(own.latest, max(own.earliest, first.earliest + first.duration) + shift)))


@inline
def charge_at(rail: Tables, operation: int, time: int) -> int:
    total = 0
    for number in range(rail.operations[operation].first_charge, rail.operations[operation].end_charge):
        charge = rail.charges[number]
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
            base, slope = min(base, least_charge(way, way.earliest)), min(slope, way.slope)
            knee, to_go = max(knee, max(way.knee, way.earliest) - own.duration), max(to_go, way.to_go + 1)
        for charge in charges[own.first_charge : own.end_charge]:
            base += charge.increment * (charge.threshold <= own.earliest)
            if charge.coeff and (not slope or charge.threshold < knee):
                slope, knee = charge.coeff, charge.threshold
        own.base, own.slope, own.knee, own.to_go = base, slope, knee, to_go


def events_of(rail: Tables, passages: Array) -> list[tuple[int, int, int]]:
    """The time, the train and the operation of each, as the problem numbers them."""
    operations = passages["place"] - rail.services["origin"][passages["train"]]
    return list(zip(passages["time"].tolist(), passages["train"].tolist(), operations.tolist(), strict=True))


def costs_alone(rail: Tables) -> Array:
    """`least_charge` of each train, from its start."""
    firsts = rail.operations[rail.services["origin"]]
    costs: Array = firsts["base"] + firsts["slope"] * (firsts["earliest"] - firsts["knee"]).clip(0)
    return costs
