"""A plan gives each train's route, and the order at each resource. Every time is the earliest that they allow.

Time is in instants, many to a second. Whatever must come after an event comes at least an instant later, so the times
also order the events of one second, and trains cannot swap.
"""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.sim.operations import charge_at, uses_of
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import Array, Record, extended, record

INSTANT_BITS = 10
OPERATION_BITS = 20
FAR = 1 << 32 + INSTANT_BITS  # when a train leaves its last operation

STEP = record("entered", "left", "previous", "next")  # of an operation; `entered` is NONE off the route
# Of a use, in its resource's ring. `before` is NONE while it is lifted. After the uses comes each ring's own link.
LINK = record("before", "after")
NOTE = record(
    *("changed", "queued"),
    "follows",  # the stamp of `settle`, then the last operation of the newly laid train that must precede it
    *("stamp", "label"),  # the last label here, if the stamp is that of the present search for a route
)
STATUS = record(
    *("stream", "stamp", "queued"),
    *("cost", "kept_cost", "changed_steps", "changed_links"),
    *("labels", "spots", "offers", "offered"),  # in use by the search for a route
    "candidates",  # in use
)


class OrderPlan(NamedTuple):
    """A plan links the operations of each route, and the uses of each resource."""

    steps: Array  # STEP
    links: Array  # LINK
    costs: Array  # of each train


@passed_by_reference
class OrderChain(NamedTuple):
    """A chain holds the plan that a move is changing, the one that the move began with, and working space."""

    status: Array  # [1] STATUS
    steps: Array
    links: Array
    costs: Array
    kept_steps: Array
    kept_links: Array
    kept_costs: Array
    notes: Array  # NOTE, for each operation
    link_changed: Array  # [link] whether it is among `changed_links`
    changed_steps: Array
    changed_links: Array
    queue: Array  # a heap of the operations whose time is stale
    cursors: Array  # [resource] a link near the last time that was sought
    labels: Array  # LABEL; this and the next three are for fitting one stretch
    spots: Array
    offers: Array  # OFFER
    heap: Array
    chosen: Array  # STRETCH, for each train of the move
    candidates: Array  # the trains with which a move may begin


def empty_plan(rulebook: OperationRules) -> OrderPlan:
    """Return a plan in which no train has a route, and every resource's ring is empty."""
    steps = np.zeros(len(rulebook.own.operations), extended(STEP, *rulebook.timing_fields))
    links = np.zeros(len(rulebook.own.uses) + len(rulebook.resources), LINK)
    steps.view(np.int64)[:] = NONE  # not field by field, which is slow
    links.view(np.int64)[:] = NONE
    rings = np.arange(len(rulebook.own.uses), len(links))
    links["before"][rings] = rings
    links["after"][rings] = rings
    return OrderPlan(steps, links, np.zeros(len(rulebook.services), np.int64))


def in_order_of_time(plan: OrderPlan) -> Array:
    """Return the operations on the plan's routes, in the order in which they start."""
    planned = np.flatnonzero(plan.steps["entered"] != NONE)
    ordered: Array = planned[np.argsort(plan.steps["entered"][planned], kind="stable")]
    return ordered


@inline
def second_of(time: int) -> int:
    """Return the second in which an instant lies."""
    return time >> INSTANT_BITS


@inline
def after(time: int, seconds: int) -> int:
    """Return the first instant that is so many seconds after `time`, and at least one instant."""
    return (second_of(time) + seconds) << INSTANT_BITS if seconds else time + 1


@inline
def last_instant(rulebook: OperationRules, operation: int) -> int:
    """Return the last instant at which the operation may start. Nothing comes before a pinned train."""
    row = rulebook.own.operations[operation]
    return min(FAR, (row.latest << INSTANT_BITS) + (1 if row.pinned else 1 << INSTANT_BITS)) - 1


@inline
def step_of(rulebook: OperationRules, chain: OrderChain, use: int) -> Record:
    """Return the step of the operation that the use belongs to."""
    return chain.steps[rulebook.own.uses[use].operation]


@inline
def freed(rulebook: OperationRules, chain: OrderChain, use: int) -> int:
    """Return the instant at which the use releases its resource."""
    step = step_of(rulebook, chain, use)
    return after(step.left, rulebook.release_of(use, rulebook.timing_of(step)))


@inline
def end_of(rulebook: OperationRules, operation: int, progress: Record) -> int:
    """Return the instant at which an operation has had its least duration. `progress` is its step or its label."""
    return after(progress.entered, rulebook.duration_of(operation, rulebook.timing_of(progress)))


@inline
def start_after(
    rulebook: OperationRules, previous: int, progress: Record, operation: int, opens: int
) -> tuple[int, int]:
    """Return the start and the timing of an operation that is open from `opens` on.

    It follows `previous`, whose step or label is `progress`. At NONE, it is its train's first.
    """
    if previous == NONE:
        return opens, rulebook.first_timing(rulebook.own.operations[operation].train)
    timing = rulebook.timing_of(progress)
    ready = end_of(rulebook, previous, progress)
    time = max(ready, opens)
    is_held = second_of(time) > second_of(ready)
    if is_held:
        time = max(time, (second_of(ready) + rulebook.stopping_time(previous, timing)) << INSTANT_BITS)
    return time, rulebook.timing_after(timing, previous, operation, is_held)


@inline
def step_before(chain: OrderChain, previous: int) -> Record:
    """Return the step that `start_after` takes. At NONE, which is no valid index, any will do: it is not read."""
    return chain.steps[max(0, previous)]


@inline
def changing(chain: OrderChain, operation: int) -> Record:
    """Return the operation's step for writing, and list it so that `end_move` can keep or undo the change."""
    if not chain.notes[operation].changed:
        chain.notes[operation].changed = 1
        chain.changed_steps[chain.status[0].changed_steps] = operation
        chain.status[0].changed_steps += 1
    return chain.steps[operation]


@inline
def _relinking(chain: OrderChain, link: int) -> Record:
    """Return the link for writing, and list it so that `end_move` can keep or undo the change."""
    if not chain.link_changed[link]:
        chain.link_changed[link] = 1
        chain.changed_links[chain.status[0].changed_links] = link
        chain.status[0].changed_links += 1
    return chain.links[link]


@inner
def end_move(rulebook: OperationRules, chain: OrderChain, keep: bool) -> None:
    """Keep all that the move has changed, or undo it."""
    status = chain.status[0]
    steps, old_steps = (chain.steps, chain.kept_steps) if keep else (chain.kept_steps, chain.steps)
    links, old_links = (chain.links, chain.kept_links) if keep else (chain.kept_links, chain.links)
    costs, old_costs = (chain.costs, chain.kept_costs) if keep else (chain.kept_costs, chain.costs)
    for slot in range(status.changed_steps):
        operation = chain.changed_steps[slot]
        old_steps[operation] = steps[operation]
        chain.notes[operation].changed = 0
        train = rulebook.own.operations[operation].train
        old_costs[train] = costs[train]
    for slot in range(status.changed_links):
        link = chain.changed_links[slot]
        old_links[link] = links[link]
        chain.link_changed[link] = 0
    for slot in range(status.queued):
        chain.notes[chain.queue[slot] & (1 << OPERATION_BITS) - 1].queued = 0
    if keep:
        status.kept_cost = status.cost
    else:
        status.cost = status.kept_cost
    status.changed_steps = status.changed_links = status.queued = 0


@inline
def set_entered(rulebook: OperationRules, chain: OrderChain, operation: int, time: int, timing: int) -> None:
    """Set when the operation starts, and update the costs. A time of NONE takes it off the route."""
    step = changing(chain, operation)
    row = rulebook.own.operations[operation]
    change = 0
    if row.first_charge < row.end_charge:
        old_charge = charge_at(rulebook, operation, second_of(step.entered))
        change = charge_at(rulebook, operation, second_of(time)) - old_charge
    if time != NONE:
        change += rulebook.running_cost(operation, timing)
    if step.entered != NONE:
        change -= rulebook.running_cost(operation, rulebook.timing_of(step))
    if change:
        chain.costs[row.train] += change
        chain.status[0].cost += change
    step.entered = time
    rulebook.keep_timing(step, timing)
    if time != NONE and step.previous != NONE:
        changing(chain, step.previous).left = time


@inline
def mark_stale(chain: OrderChain, operation: int) -> None:
    """Queue the operation, so that `settle` works out its time again."""
    if not chain.notes[operation].queued:
        chain.notes[operation].queued = 1
        push(chain.queue, chain.status[0].queued, chain.steps[operation].entered << OPERATION_BITS | operation)
        chain.status[0].queued += 1


@inline
def next_of_others(rulebook: OperationRules, chain: OrderChain, link: int, train: int) -> int:
    """Return the first use from `link` on that is not this train's, or the ring's own link."""
    while link < len(rulebook.own.uses) and rulebook.own.uses[link].train == train:
        link = chain.links[link].after
    return link


@inline
def _mark_follower_stale(rulebook: OperationRules, chain: OrderChain, use: int) -> None:
    follower = next_of_others(rulebook, chain, chain.links[use].after, rulebook.own.uses[use].train)
    if follower < len(rulebook.own.uses):
        mark_stale(chain, rulebook.own.uses[follower].operation)


@inline
def mark_followers_stale(rulebook: OperationRules, chain: OrderChain, operation: int) -> None:
    """Queue the operations of other trains that come next at this one's resources."""
    for use in uses_of(rulebook, operation):
        if chain.links[use].before != NONE:
            _mark_follower_stale(rulebook, chain, use)


@inner
def lift(rulebook: OperationRules, chain: OrderChain, operation: int) -> None:
    """Take the operation out of the orders. Its train still runs through it, but takes no resource for it."""
    mark_stale(chain, operation)
    for use in uses_of(rulebook, operation):
        before = chain.links[use].before
        behind = chain.links[use].after
        if before != NONE:
            _mark_follower_stale(rulebook, chain, use)
            if behind < len(rulebook.own.uses):
                mark_stale(chain, rulebook.own.uses[behind].operation)
            _relinking(chain, before).after = behind
            _relinking(chain, behind).before = before
            _relinking(chain, use).before = NONE
            chain.cursors[rulebook.own.uses[use].resource] = before


@inline
def lay(rulebook: OperationRules, chain: OrderChain, use: int, spot: int) -> None:
    """Put the use into its resource's order before the link `spot`, but in route order among its train's own."""
    train = rulebook.own.uses[use].train
    while spot < use and rulebook.own.uses[spot].train == train:
        spot = chain.links[spot].after
    while (
        use < chain.links[spot].before < len(rulebook.own.uses)
        and rulebook.own.uses[chain.links[spot].before].train == train
    ):
        spot = chain.links[spot].before
    before = chain.links[spot].before
    link = _relinking(chain, use)
    link.before = before
    link.after = spot
    _relinking(chain, before).after = use
    _relinking(chain, spot).before = use
    _mark_follower_stale(rulebook, chain, use)


@inline
def opens_in_order(rulebook: OperationRules, chain: OrderChain, operation: int) -> tuple[int, int]:
    """Return when the trains in front release the operation's resources, and the greatest `follows` of those events."""
    time = rulebook.own.operations[operation].earliest << INSTANT_BITS
    follows = 0
    train = rulebook.own.operations[operation].train
    for use in uses_of(rulebook, operation):
        link = chain.links[use].before
        if 0 <= link < len(rulebook.own.uses) and rulebook.own.uses[link].train != train:
            other = rulebook.own.uses[link].train
            # Each use by the train in front has its own release time.
            while link < len(rulebook.own.uses) and rulebook.own.uses[link].train == other:
                time = max(time, freed(rulebook, chain, link))
                leaving = step_of(rulebook, chain, link).next
                follows = max(follows, 0 if leaving == NONE else chain.notes[leaving].follows)
                link = chain.links[link].before
    return time, follows


@inner
def settle(rulebook: OperationRules, chain: OrderChain, laid: int) -> bool:
    """Work out the times that are stale, and those that depend on them. Tell whether the plan can be kept to.

    Any deadlock involves the train that has just been `laid`: one of its events must then come after a later one.
    """
    status = chain.status[0]
    status.stamp += 1
    stamp = status.stamp << OPERATION_BITS
    while status.queued:
        status.queued -= 1
        operation = pop(chain.queue, status.queued) & (1 << OPERATION_BITS) - 1
        step = chain.steps[operation]
        note = chain.notes[operation]
        note.queued = 0
        opens, follows = opens_in_order(rulebook, chain, operation)
        time, timing = start_after(rulebook, step.previous, step_before(chain, step.previous), operation, opens)
        if rulebook.own.operations[operation].train == laid:
            if follows >= stamp + operation:
                return False
            follows = stamp + operation
        elif step.previous != NONE:
            follows = max(follows, chain.notes[step.previous].follows)
        note.follows = follows
        if time > last_instant(rulebook, operation):
            return False
        if time != step.entered or timing != rulebook.timing_of(step):
            set_entered(rulebook, chain, operation, time, timing)
            if step.next != NONE:
                mark_stale(chain, step.next)
            if step.previous != NONE:
                mark_followers_stale(rulebook, chain, step.previous)
    return True
