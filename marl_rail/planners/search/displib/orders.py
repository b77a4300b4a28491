"""A plan: each train's route, and the order of the trains at each resource. Every time is the earliest that they allow.

Time is in instants, many to a second. Whatever must come after an event comes at least an instant later, so the times
also order the events of one second, and trains cannot swap.
"""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebooks.displib.operations import charge_at, uses_of
from marl_rail.sim.tables import Array, Record, Tables, record

INSTANT_BITS, OPERATION_BITS = 10, 20
FAR = 1 << 32 + INSTANT_BITS  # when a train leaves its last operation

STEP = record("entered", "left", "previous", "next")  # of an operation; `entered` is NONE off the route
# Of a use, in its resource's ring. `before` is NONE while it is lifted. After the uses comes each ring's own link.
LINK = record("before", "after")
NOTE = record(
    *("changed", "queued"),
    "follows",  # the stamp of `settle`, then the last operation of the newly laid train that must precede it
    *("stamp", "label"),  # the last label here, if the stamp is that of the present search for a route
)
LEDGER = record(
    *("stream", "stamp", "queued"),
    *("cost", "kept_cost", "changed_steps", "changed_links"),
    *("labels", "spots", "offers", "offered"),  # in use by the search for a route
)


class Plan(NamedTuple):
    steps: Array  # STEP
    links: Array  # LINK
    costs: Array  # of each train


@passed_by_reference
class Chain(NamedTuple):
    """A plan that a move is changing, the one that it began with, and working space."""

    ledger: Array  # [1] LEDGER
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
    queue: Array  # a heap of the operations whose time is in doubt
    cursors: Array  # [resource] a link near the last time that was sought
    labels: Array  # LABEL; this and the next three are for fitting one stretch
    spots: Array
    offers: Array  # OFFER
    heap: Array
    chosen: Array  # STRETCH, for each train of the move


def empty_plan(rail: Tables) -> Plan:
    steps, links = np.zeros(len(rail.operations), STEP), np.zeros(len(rail.uses) + len(rail.resources), LINK)
    steps[:], links[:] = (NONE, NONE, NONE, NONE), (NONE, NONE)
    links["before"][len(rail.uses) :] = links["after"][len(rail.uses) :] = np.arange(len(rail.uses), len(links))
    return Plan(steps, links, np.zeros(len(rail.services), np.int64))


@inline
def second_of(time: int) -> int:
    return time >> INSTANT_BITS


@inline
def after(time: int, seconds: int) -> int:
    return second_of(time) + seconds << INSTANT_BITS if seconds else time + 1


@inline
def last_instant(rail: Tables, operation: int) -> int:
    """At which it may start. Nothing comes before a pinned train."""
    own = rail.operations[operation]
    return min(FAR, (own.latest << INSTANT_BITS) + (1 if own.pinned else 1 << INSTANT_BITS)) - 1


@inline
def step_of(rail: Tables, chain: Chain, use: int) -> Record:
    return chain.steps[rail.uses[use].operation]


@inline
def freed(rail: Tables, chain: Chain, use: int) -> int:
    return after(step_of(rail, chain, use).left, rail.uses[use].release)


@inline
def changing(chain: Chain, operation: int) -> Record:
    """Its step, which can now be kept or undone."""
    if not chain.notes[operation].changed:
        chain.notes[operation].changed, chain.changed_steps[chain.ledger[0].changed_steps] = 1, operation
        chain.ledger[0].changed_steps += 1
    return chain.steps[operation]


@inline
def _relinking(chain: Chain, link: int) -> Record:
    if not chain.link_changed[link]:
        chain.link_changed[link], chain.changed_links[chain.ledger[0].changed_links] = 1, link
        chain.ledger[0].changed_links += 1
    return chain.links[link]


@inner
def end_move(rail: Tables, chain: Chain, keep: bool) -> None:
    ledger = chain.ledger[0]
    steps, old_steps = (chain.steps, chain.kept_steps) if keep else (chain.kept_steps, chain.steps)
    links, old_links = (chain.links, chain.kept_links) if keep else (chain.kept_links, chain.links)
    costs, old_costs = (chain.costs, chain.kept_costs) if keep else (chain.kept_costs, chain.costs)
    for k in range(ledger.changed_steps):
        operation = chain.changed_steps[k]
        old_steps[operation], chain.notes[operation].changed = steps[operation], 0
        old_costs[rail.operations[operation].train] = costs[rail.operations[operation].train]
    for k in range(ledger.changed_links):
        link = chain.changed_links[k]
        old_links[link], chain.link_changed[link] = links[link], 0
    for k in range(ledger.queued):
        chain.notes[chain.queue[k] & (1 << OPERATION_BITS) - 1].queued = 0
    ledger.cost = ledger.kept_cost = ledger.cost if keep else ledger.kept_cost
    ledger.changed_steps = ledger.changed_links = ledger.queued = 0


@inline
def set_entered(rail: Tables, chain: Chain, operation: int, time: int) -> None:
    """NONE takes it off the route."""
    step, own = changing(chain, operation), rail.operations[operation]
    if own.first_charge < own.end_charge:
        change = charge_at(rail, operation, second_of(time)) - charge_at(rail, operation, second_of(step.entered))
        chain.costs[own.train] += change
        chain.ledger[0].cost += change
    step.entered = time
    if time != NONE and step.previous != NONE:
        changing(chain, step.previous).left = time


@inline
def doubt(chain: Chain, operation: int) -> None:
    if not chain.notes[operation].queued:
        chain.notes[operation].queued = 1
        push(chain.queue, chain.ledger[0].queued, chain.steps[operation].entered << OPERATION_BITS | operation)
        chain.ledger[0].queued += 1


@inline
def next_of_others(rail: Tables, chain: Chain, link: int, train: int) -> int:
    """The first use from `link` on that is not this train's, or the ring's own link."""
    while link < len(rail.uses) and rail.uses[link].train == train:
        link = chain.links[link].after
    return link


@inline
def _doubt_follower(rail: Tables, chain: Chain, use: int) -> None:
    follower = next_of_others(rail, chain, chain.links[use].after, rail.uses[use].train)
    if follower < len(rail.uses):
        doubt(chain, rail.uses[follower].operation)


@inline
def doubt_followers(rail: Tables, chain: Chain, operation: int) -> None:
    for use in uses_of(rail, operation):
        if chain.links[use].before != NONE:
            _doubt_follower(rail, chain, use)


@inner
def lift(rail: Tables, chain: Chain, operation: int) -> None:
    """The train still runs through the operation, but takes no resource for it."""
    doubt(chain, operation)
    for use in uses_of(rail, operation):
        before, behind = chain.links[use].before, chain.links[use].after
        if before != NONE:
            _doubt_follower(rail, chain, use)
            if behind < len(rail.uses):
                doubt(chain, rail.uses[behind].operation)
            _relinking(chain, before).after, _relinking(chain, behind).before = behind, before
            _relinking(chain, use).before = NONE
            chain.cursors[rail.uses[use].resource] = before


@inline
def lay(rail: Tables, chain: Chain, use: int, spot: int) -> None:
    """Before the link `spot`, but in the order of its route among the train's own."""
    train = rail.uses[use].train
    while spot < use and rail.uses[spot].train == train:
        spot = chain.links[spot].after
    while use < chain.links[spot].before < len(rail.uses) and rail.uses[chain.links[spot].before].train == train:
        spot = chain.links[spot].before
    before, link = chain.links[spot].before, _relinking(chain, use)
    link.before, link.after = before, spot
    _relinking(chain, before).after = _relinking(chain, spot).before = use
    _doubt_follower(rail, chain, use)


@inline
def opens_in_order(rail: Tables, chain: Chain, operation: int) -> tuple[int, int]:
    """When those before it have released its resources, and the greatest `follows` of the events that do so."""
    time, follows, train = rail.operations[operation].earliest << INSTANT_BITS, 0, rail.operations[operation].train
    for use in uses_of(rail, operation):
        link = chain.links[use].before
        if 0 <= link < len(rail.uses) and rail.uses[link].train != train:
            other = rail.uses[link].train
            while link < len(rail.uses) and rail.uses[link].train == other:  # each of its uses has a release time
                time, leaving = max(time, freed(rail, chain, link)), step_of(rail, chain, link).next
                follows = max(follows, 0 if leaving == NONE else chain.notes[leaving].follows)
                link = chain.links[link].before
    return time, follows


@inner
def settle(rail: Tables, chain: Chain, laid: int) -> bool:
    """Work out the times that are in doubt, and those that depend on them. False if the plan cannot be kept to.

    Any deadlock involves the train that has just been `laid`: one of its events must then come after a later one.
    """
    ledger = chain.ledger[0]
    ledger.stamp += 1
    stamp = ledger.stamp << OPERATION_BITS
    while ledger.queued:
        ledger.queued -= 1
        operation = pop(chain.queue, ledger.queued) & (1 << OPERATION_BITS) - 1
        step, note = chain.steps[operation], chain.notes[operation]
        note.queued = 0
        time, follows = opens_in_order(rail, chain, operation)
        if step.previous != NONE:
            time = max(time, after(chain.steps[step.previous].entered, rail.operations[step.previous].duration))
        if rail.operations[operation].train == laid:
            if follows >= stamp + operation:
                return False
            follows = stamp + operation
        elif step.previous != NONE:
            follows = max(follows, chain.notes[step.previous].follows)
        note.follows = follows
        if time > last_instant(rail, operation):
            return False
        if time != step.entered:
            set_entered(rail, chain, operation, time)
            if step.next != NONE:
                doubt(chain, step.next)
            if step.previous != NONE:
                doubt_followers(rail, chain, step.previous)
    return True
