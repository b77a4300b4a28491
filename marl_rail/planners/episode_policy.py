"""The base of policies that play a whole episode in compiled code, as rules and planners do."""

import threading
from collections.abc import Callable, Sequence

from marl_rail.errors import require
from marl_rail.planners.policy import Policy
from marl_rail.planners.script import Script, undisturbed_copy
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.simulation import SEEDS, Simulation


def play_in_threads(play_one: Callable[[Simulation, threading.Event], None], simulations: Sequence[Simulation]) -> None:
    """Play each episode in a worker thread. Ctrl-C does not reach those, so `play_one` gets an event to watch."""
    stop = threading.Event()
    try:
        list(on_all_cores(lambda simulation: play_one(simulation, stop), simulations))
    finally:
        stop.set()


class EpisodePolicy(Policy):
    """A subclass writes `play_one`. To answer for one decision, it plays a copy of the episode, and follows that."""

    plans_an_order = False  # its moves stay good when they are made late, as long as the trains keep their order
    _script: Script | None = None

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        """Play one episode to its end. A slow policy ends early once `stop` is set."""
        raise NotImplementedError

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        play_in_threads(self.play_one, simulations)

    def decide(self, simulation: Simulation) -> int:
        require(not simulation.done, "the episode is over, so no train has the turn")
        return self.script_for(simulation).action(simulation)

    def script_for(self, simulation: Simulation) -> Script:
        """Return the moves that this policy makes from here on. It plays again only once they no longer fit."""
        if self._script is None or not self._script.holds_for(simulation):
            ahead = undisturbed_copy(simulation.copy(seed=int(simulation.state.clock["stream"][0]) % SEEDS))
            if self.masked(simulation.source, simulation.safety) != simulation.safety:
                ahead.set_safety(not simulation.safety)
            self.play(ahead)
            vars(self)["_script"] = Script(simulation, ahead.passages(), not self.plans_an_order)  # it may be frozen
        assert self._script
        return self._script
