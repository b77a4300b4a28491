"""When an operation may start, and what that costs. The step and the planner both ask here."""

from marl_rail._compile.jit import inline, kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER, Array, Record, Tables


@inline
def uses_of(rulebook: Tables, operation: int) -> range:
    """Return the rows of `uses` that say which resources the operation holds."""
    return range(rulebook.own.operations[operation].first_use, rulebook.own.operations[operation].end_use)


@inline
def ways_from(rulebook: Tables, operation: int) -> range:
    """Return the actions that lead on from the operation. Before its first operation, at NONE, a train has one."""
    return range(1, 2 if operation == NONE else 1 + rulebook.own.operations[operation].ways)


@inline
def way_on(rulebook: Tables, train: int, operation: int, action: int) -> int:
    """Return the operation that the action leads to. From NONE, that is the train's first."""
    return int(rulebook.services[train].origin if operation == NONE else rulebook.successors[operation, action])


@inline
def share_a_resource(rulebook: Tables, one: int, other: int) -> bool:
    for use in uses_of(rulebook, one):
        for other_use in uses_of(rulebook, other):
            if rulebook.own.uses[use].resource == rulebook.own.uses[other_use].resource:
                return True
    return False


@inline
def start_on_time(rulebook: Tables, operation: int) -> int:
    """Return when a train that is not delayed could set off with this operation, which follows its first."""
    row = rulebook.own.operations[operation]
    first = rulebook.own.operations[rulebook.services[row.train].origin]
    return int(max(row.earliest, first.earliest + first.duration))


@inline
def earliest_start(rulebook: Tables, operation: int, shift: int) -> int:
    """Return the operation's earliest start, if its train is delayed by `shift` in this episode.

    A delay never takes an operation past its latest start.
    """
    row = rulebook.own.operations[operation]
    if not (row.delayed and shift):
        return int(row.earliest)
    return int(max(row.earliest, min(row.latest, start_on_time(rulebook, operation) + shift)))


@inline
def first_way_opens(rulebook: Tables, operation: int, shift: int) -> int:
    """Return the earliest start of any operation that may follow this one, or 0 if none does."""
    time = NEVER if rulebook.own.operations[operation].ways else 0
    for action in ways_from(rulebook, operation):
        time = min(time, earliest_start(rulebook, rulebook.successors[operation, action], shift))
    return time


@inline
def charge_at(rulebook: Tables, operation: int, time: int) -> int:
    """Return what the objective charges for starting the operation at that time."""
    total = 0
    for number in range(rulebook.own.operations[operation].first_charge, rulebook.own.operations[operation].end_charge):
        charge = rulebook.own.charges[number]
        if time >= charge.threshold:
            total += charge.increment + charge.coeff * (time - charge.threshold)
    return total


@inline
def min_charge(operation: Record, time: int) -> int:
    """Return the least that a train pays for starting the operation then, and for all that follows.

    It is exact where a train is charged only for its last operation's delay.
    """
    return int(operation.base + operation.slope * max(0, time - operation.knee))


@kernel
def fill_min_charges(operations: Array, successors: Array, charges: Array) -> None:
    """Work out what `min_charge` reads, from the last operation back.

    Of two bends the earlier is kept, which keeps the bound a true one.
    """
    for number in range(len(operations) - 1, -1, -1):
        operation = operations[number]
        # The ways on can only lower the base and the slope, and only raise the knee.
        base = 1 << 62 if operation.ways else 0
        slope = NEVER if operation.ways else 0
        knee = -NEVER if operation.ways else NEVER
        to_go = 0
        for action in range(1, 1 + operation.ways):
            way = operations[successors[number, action]]
            base = min(base, min_charge(way, way.earliest))
            slope = min(slope, way.slope)
            knee = max(knee, max(way.knee, way.earliest) - operation.duration)
            to_go = max(to_go, way.to_go + 1)
        for charge in charges[operation.first_charge : operation.end_charge]:
            if charge.threshold <= operation.earliest:
                base += charge.increment
            if charge.coeff and (not slope or charge.threshold < knee):
                slope = charge.coeff
                knee = charge.threshold
        operation.base = base
        operation.slope = slope
        operation.knee = knee
        operation.to_go = to_go


def events_of(rulebook: Tables, passages: Array) -> list[tuple[int, int, int]]:
    """Return the time, the train and the operation of each passage, as the problem numbers them."""
    operations = passages["place"] - rulebook.services["origin"][passages["train"]]
    return list(zip(passages["time"].tolist(), passages["train"].tolist(), operations.tolist(), strict=True))


def costs_alone(rulebook: Tables) -> Array:
    """Return the least that each train pays, from its start."""
    firsts = rulebook.own.operations[rulebook.services["origin"]]
    costs: Array = firsts["base"] + firsts["slope"] * (firsts["earliest"] - firsts["knee"]).clip(0)
    return costs
