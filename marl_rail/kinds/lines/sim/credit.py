"""On a line, giving way is worth the delay that it saves all trains against going at once."""

from typing import NamedTuple

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.lines.sim.rivals import find_rivals
from marl_rail.sim.counterfactual import delay_after
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import GO, WAIT, State, open_state
from marl_rail.sim.tables import Array, Record

HORIZON = 120  # minutes for which each rollout is played
MAX_RIVALS = 4
MIN_STAKE = 10.0  # weighted minutes
IDLE_WAIT = -0.1  # for a wait with nobody to give way to


class FirstCome(NamedTuple):
    """A rollout for `delay_after` in which every later contest goes to the train that comes first."""

    train: int
    waits_until: int
    ends_at: int
    salt: int

    @inline
    def choose(self, rulebook: Rulebook, state: State) -> int:
        return GO


@inline
def _costs(rulebook: Rulebook, train: int, rival: Record) -> tuple[float, float]:
    """Return what the train loses if it gives way, and what the rival loses if it does not."""
    return rival.own_delay / rulebook.services[train].priority, rival.delay / rulebook.services[rival.train].priority


@inline
def _strongest_rival(rulebook: Rulebook, train: int, rivals: Array, count: int) -> int:
    """Return the row of the rival that would lose most for each minute that the train would."""
    strongest = 0
    best_case = -1.0
    for row in range(count):
        own_cost, rival_cost = _costs(rulebook, train, rivals[row])
        case = (rival_cost + 1) / (own_cost + 1)
        if case > best_case:
            strongest = row
            best_case = case
    return strongest


@inner
def _worth_of_waiting(
    rulebook: Rulebook, memory: Array, scratch: Array, copy: Array, rivals: Array, train: int
) -> float:
    """Return what all trains save if this one waits until its strongest rival has had its chance."""
    state = open_state(rulebook, memory, scratch)
    count = find_rivals(rulebook, state, train, rivals)
    if not count:
        return IDLE_WAIT
    rival = rivals[_strongest_rival(rulebook, train, rivals, count)]
    clock = state.clock[0]
    trial = address_of(FirstCome(train, rival.arrival + 1, clock.now + HORIZON, clock.moves))
    if_it_goes = delay_after(rulebook, memory, scratch, copy, trial, GO)
    if_it_waits = delay_after(rulebook, memory, scratch, copy, trial, WAIT)
    own_cost, rival_cost = _costs(rulebook, train, rival)
    # Dividing by what is visibly at stake keeps the sign, and evens out long and short lines.
    return (if_it_goes - if_it_waits) / (MIN_STAKE + own_cost + rival_cost)


@kernel
def judge_waits(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    copy: Array,
    rivals: Array,
    episodes: Array,
    trains: Array,
    actions: Array,
    credits: Array,
) -> None:
    """Write the worth of each decision to wait into `credits`. Going earns nothing."""
    for k in range(len(trains)):
        if actions[k] == WAIT:
            credits[k] = _worth_of_waiting(rulebook, memory[episodes[k]], scratch, copy, rivals, trains[k])
