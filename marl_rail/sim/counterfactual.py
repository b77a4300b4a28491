"""What giving way is worth to all trains: copy the state, and play on once with it and once without."""

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.sim.chance import scramble
from marl_rail.sim.decisions import end_round
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rail import Rail
from marl_rail.sim.rivals import find_rivals
from marl_rail.sim.state import RUNNING, WAIT, State, copy_state, open_state
from marl_rail.sim.step import wait_until
from marl_rail.sim.tables import Array, Record

GO = 1  # the action
LEAST_STAKE = 10.0  # weighted minutes
IDLE_WAIT = -0.1  # for a wait with nobody to give way to


@inline
def branch_off(rail: Rail, branch: State, train: int, arrival: int, gives_way: int, salt: int) -> None:
    """In a copy of the state, the train goes, or waits until a rival that comes at `arrival` has had its chance."""
    clock = branch.clock[0]
    clock.seed = scramble(clock.seed, salt)  # the breakdowns to come are unknown
    end_round(branch)
    clock.at_once, clock.turn, clock.allowed = 0, train, 1 << GO
    if gives_way:
        wait_until(rail, branch, arrival + 1)
    else:
        rail.take_turn(branch, GO)


@inline
def _costs(rail: Rail, train: int, rival: Record) -> tuple[float, float]:
    """To the train if it gives way, and to the rival if it does not."""
    return rival.own_delay / rail.services[train].priority, rival.delay / rail.services[rival.train].priority


@inner
def _worth_of_waiting(
    rail: Rail, memory: Array, scratch: Array, copy: Array, rivals: Array, train: int, horizon: int
) -> float:
    """For the rival with the best case. Later contests go to whoever comes first."""
    state, branch = open_state(rail, memory, scratch), open_state(rail, copy, scratch)
    count, chosen, best = find_rivals(rail, state, train, rivals), 0, -1.0
    if not count:
        return IDLE_WAIT
    for k in range(count):
        own, theirs = _costs(rail, train, rivals[k])
        if (theirs + 1) / (own + 1) > best:
            chosen, best = k, (theirs + 1) / (own + 1)
    saving = 0.0
    for gives_way in range(2):
        copy_state(copy, memory)
        branch_off(rail, branch, train, rivals[chosen].arrival, gives_way, state.clock[0].moves)
        while branch.clock[0].outcome == RUNNING and branch.clock[0].now < state.clock[0].now + horizon:
            rail.take_turn(branch, GO)
        saving += (1 - 2 * gives_way) * total_forecast(rail, branch)
    own, theirs = _costs(rail, train, rivals[chosen])
    # Against what is visibly at stake, which keeps the sign and evens out long and short lines.
    return saving / (LEAST_STAKE + own + theirs)


@kernel
def judge_waits(
    rail: Rail,
    memory: Array,
    scratch: Array,
    copy: Array,
    rivals: Array,
    horizon: int,
    episodes: Array,
    trains: Array,
    actions: Array,
    credits: Array,
) -> None:
    for k in range(len(trains)):
        if actions[k] == WAIT:
            credits[k] = _worth_of_waiting(rail, memory[episodes[k]], scratch, copy, rivals, trains[k], horizon)
