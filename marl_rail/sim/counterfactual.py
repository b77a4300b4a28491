"""What a decision is worth to all trains is found by making it in a copy of the state, and playing on."""

from typing import Any, Protocol, runtime_checkable

from marl_rail._compile.jit import inline
from marl_rail.sim.decisions import end_round
from marl_rail.sim.events.step import wait_until
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import RUNNING, WAIT, copy_state, open_state
from marl_rail.sim.tables import Array


@runtime_checkable
class Credits(Protocol):
    """A rulebook with this method offers `rules.reward=counterfactual`."""

    def counterfactual_credits(self, memory: Array, episodes: Array, trains: Array, actions: Array) -> Array:
        """Return what `actions[k]` of `trains[k]` saves all trains, in the state `memory[episodes[k]]`."""


@inline
def delay_after(rulebook: Rulebook, memory: Array, scratch: Array, copy: Array, trial: Any, action: int) -> float:
    """Let a train take `action` in a copy of the state, play on, and return the forecast delay of all trains.

    The copy is left as the rollout ended. `trial` is a named tuple, passed with `address_of`, that has:

    - `train`, which decides, and `waits_until`, the tick at which it is asked again if it waits;
    - `ends_at`, the tick at which the rollout stops, and `salt`, which chooses the breakdowns that it meets;
    - the method `choose(rulebook, state)`, which makes all later decisions.
    """
    copy_state(copy, memory)
    branch = open_state(rulebook, copy, scratch)
    clock = branch.clock[0]
    clock.seed = scramble(clock.seed, trial.salt)  # the real breakdowns to come are unknown
    end_round(branch)
    clock.at_once = 0
    clock.asks_all = 1
    clock.turn = trial.train
    clock.allowed = 1 << action
    if action == WAIT:
        wait_until(rulebook, branch, trial.waits_until)
    else:
        rulebook.take_turn(branch, action)
    while clock.outcome == RUNNING and clock.now < trial.ends_at:
        rulebook.take_turn(branch, trial.choose(rulebook, branch))
    return total_forecast(rulebook, branch)
