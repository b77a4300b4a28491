"""What a decision saves all trains against first come, first served: copy the state, and play on with each."""

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import end_round
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks.displib.contests import PATIENCE, find_contests, is_routine, open_contests
from marl_rail.sim.rulebooks.displib.holding import operation_of
from marl_rail.sim.rulebooks.displib.operations import least_charge
from marl_rail.sim.state import RUNNING, SOLVED, WAIT, State, copy_state, open_state
from marl_rail.sim.step import end_turn
from marl_rail.sim.tables import Array, Record
from marl_rail.sim.wake_ups import wake_at

HORIZON = 3600  # seconds
LEAST_STAKE = 100  # seconds of the train's delay
MOST_CREDIT = 4.0
IDLE, FUSS = -0.5, -0.04  # for leaving the usual way with nobody to give way to, and for leaving it at all


@inline
def _cost_after(
    rail: Rail, branch: State, train: int, action: int, rival: int, operation: int, arrival: int, horizon: int
) -> float:
    """A wait lasts until the rival has started that operation, for which it is forecast at `arrival`."""
    clock = branch.clock[0]
    end, waits_until = clock.now + horizon, min(clock.now, branch.trains[train].gave_way) + PATIENCE
    end_round(branch)
    clock.at_once, clock.asks_all, clock.turn, clock.allowed = 0, 1, train, 1 << action
    if action == WAIT:
        wake_at(branch, end_turn(branch), min(arrival + 1, waits_until, rail.last_chance(branch, train)))
        rail.advance(branch)
    else:
        rail.take_turn(branch, action)
    while clock.outcome == RUNNING and clock.now < end:
        waits = action == WAIT and clock.turn == train and clock.now < waits_until
        waits = waits and operation_of(branch, rival) < operation
        moves = 0 if waits else clock.allowed
        rail.take_turn(branch, rail.shortest_move(branch, clock.turn, moves))
    failed = clock.outcome not in (RUNNING, SOLVED)
    penalty: float = failed * rail.rules[0].deadlock_penalty
    return total_forecast(rail, branch) + penalty


@inline
def _case(contest: Record) -> float:
    return float((contest.cost + contest.delay / 10) / (1 + contest.own_cost + contest.own_delay / 10))


@inline
def _are_alike(rail: Rail, state: State, train: int, way: int, other: int) -> bool:
    now = state.clock[0].now
    as_cheap = least_charge(rail.operations[other], now) == least_charge(rail.operations[way], now)
    return as_cheap and is_routine(rail, state, train, other)


@inner
def _saving(rail: Rail, memory: Array, scratch: Array, copy: Array, train: int, action: int, horizon: int) -> float:
    state, branch = open_state(rail, memory, scratch), open_state(rail, copy, scratch)
    usual = rail.shortest_move(state, train, rail.allowed_moves(state, train))
    if usual in (action, WAIT):
        return 0.0
    way, rival, operation, arrival, best = rail.target_of(state, train, usual), NONE, NONE, 0, -1.0
    stake, visible = LEAST_STAKE * max(1, rail.operations[way].slope), 0
    for k in range(find_contests(rail, state, train, way)):
        contest = open_contests(state).found[k]
        if not contest.needs_its_place and _case(contest) > best:
            rival, operation, arrival, best = contest.train, contest.operation, contest.arrival, _case(contest)
            visible = abs(contest.own_cost - contest.cost)
    if rival == NONE and (action == WAIT or _are_alike(rail, state, train, way, rail.target_of(state, train, action))):
        return IDLE
    copy_state(copy, memory)
    saving = _cost_after(rail, branch, train, usual, rival, operation, arrival, horizon)
    copy_state(copy, memory)
    saving -= _cost_after(rail, branch, train, action, rival, operation, arrival, horizon)
    # Against what is plain to see, which keeps the sign. Otherwise the many plain cases would end all exploring.
    return FUSS + min(MOST_CREDIT, max(-MOST_CREDIT, saving / (stake + visible)))


@kernel
def judge_decisions(
    rail: Rail,
    memory: Array,
    scratch: Array,
    copy: Array,
    horizon: int,
    episodes: Array,
    trains: Array,
    actions: Array,
    credits: Array,
) -> None:
    for k in range(len(trains)):
        credits[k] = _saving(rail, memory[episodes[k]], scratch, copy, trains[k], actions[k], horizon)
