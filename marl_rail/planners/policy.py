"""The interface that `evaluate` and `schedule` use for every policy, learned or not."""

import threading
from collections.abc import Sequence
from typing import Any

from marl_rail.cores import on_all_cores
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebooks import require_kind, rulebook_of
from marl_rail.sim.simulation import Simulation


class Policy:
    kinds: tuple[str, ...] = ()  # the rulebooks that it is made for; none means all

    def check(self, railway: Railway) -> None:
        """Raise InputError if the policy cannot run on this railway."""
        require_kind(railway, self.kinds, "it")

    def masked(self, railway: Railway, asked: bool) -> bool:
        """Whether it runs under the safety mask. For some methods that does not depend on what `safety=` asked for."""
        return asked or rulebook_of(railway).always_masked

    def plays_in_batches(self, railway: Railway) -> bool:
        """Whether it decides for many episodes in one call."""
        return False

    def settings(self, railway: Railway) -> dict[str, Any]:
        """Its budget and the like, for results.json."""
        return {}

    def play(self, simulations: Sequence[Simulation]) -> None:
        """Play each episode to its end."""
        stop = threading.Event()
        try:
            list(on_all_cores(lambda simulation: self.play_one(simulation, stop), simulations))
        finally:
            stop.set()

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        """Runs in a worker thread, which Ctrl-C does not reach. Slow policies watch `stop`."""
        raise NotImplementedError
