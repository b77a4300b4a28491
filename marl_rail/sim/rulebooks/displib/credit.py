"""What a decision saves all trains against first come, first served: copy the state, and play on with each."""

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.sim.counterfactual import IDLE_WAIT
from marl_rail.sim.decisions import end_round
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks.displib.contests import find_contests
from marl_rail.sim.rulebooks.displib.operations import least_charge
from marl_rail.sim.state import RUNNING, SOLVED, WAIT, State, copy_state, open_state
from marl_rail.sim.step import end_turn
from marl_rail.sim.tables import Array, Record
from marl_rail.sim.wake_ups import wake_at

HORIZON = 7200  # seconds
STAKE = 200  # seconds of the train's delay that make a credit of 1
MOST_CREDIT = 5.0


@inline
def _cost_after(rail: Rail, branch: State, train: int, action: int, arrival: int) -> float:
    """A wait lasts until a rival that comes at `arrival` has had its chance."""
    clock = branch.clock[0]
    end = clock.now + HORIZON
    end_round(branch)
    clock.at_once, clock.turn, clock.allowed = 0, train, 1 << action
    if action == WAIT:
        wake_at(branch, end_turn(branch), min(arrival + 1, rail.last_chance(branch, train)))
        rail.advance(branch)
    else:
        rail.take_turn(branch, action)
    while clock.outcome == RUNNING and clock.now < end:
        rail.take_turn(branch, rail.shortest_move(branch, clock.turn, clock.allowed))
    failed = clock.outcome not in (RUNNING, SOLVED)
    return total_forecast(rail, branch) + failed * rail.rules[0].deadlock_penalty


@inline
def _case(contest: Record) -> float:
    return float((contest.cost + contest.delay / 10) / (1 + contest.own_cost + contest.own_delay / 10))


@inner
def _saving(
    rail: Rail, memory: Array, scratch: Array, copy: Array, run: Array, contests: Array, train: int, action: int
) -> float:
    state, branch = open_state(rail, memory, scratch), open_state(rail, copy, scratch)
    now, usual = state.clock[0].now, rail.shortest_move(state, train, rail.allowed_moves(state, train))
    if usual in (action, WAIT):
        return 0.0
    way = rail.target_of(state, train, usual)
    count, best = find_contests(rail, state, train, way, run, contests), 0
    if action == WAIT and not count:
        return IDLE_WAIT
    if action != WAIT and not count:
        other = rail.target_of(state, train, action)
        alike = least_charge(rail.operations[other], now) == least_charge(rail.operations[way], now)
        if alike and not find_contests(rail, state, train, other, run, contests):
            return IDLE_WAIT
    for k in range(count):
        best = k if _case(contests[k]) > _case(contests[best]) else best
    copy_state(copy, memory)
    saving = _cost_after(rail, branch, train, usual, now)
    copy_state(copy, memory)
    saving -= _cost_after(rail, branch, train, action, contests[best].arrival)
    return IDLE_WAIT + min(MOST_CREDIT, max(-MOST_CREDIT, saving / (STAKE * max(1, rail.operations[way].slope))))


@kernel
def judge_decisions(
    rail: Rail,
    memory: Array,
    scratch: Array,
    copy: Array,
    run: Array,
    contests: Array,
    episodes: Array,
    trains: Array,
    actions: Array,
    credits: Array,
) -> None:
    for k in range(len(trains)):
        credits[k] = _saving(rail, memory[episodes[k]], scratch, copy, run, contests, trains[k], actions[k])
