"""The interface of every policy: a rule, a planner or a trained network, ours or a user's."""

import math
import threading
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from marl_rail.envs.batch import Batch
from marl_rail.errors import InputError, require
from marl_rail.observations import Observation, make_observation
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.rulebooks.registry import Rulebooks, require_rulebook, rulebook_class
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array


class Policy:
    """To add one, set `obs` and write `choose`; or write `decide`, for a planner. Then call `register_policy`."""

    obs: str | None = None  # what `choose` is shown
    obs_options: Mapping[str, Any] = MappingProxyType({})
    rulebooks: Rulebooks = (Rulebook,)  # those that it is made for
    always_in_turn = False  # it sets the order of the trains itself, whatever `in_turn=` asks for
    value_name = "Value"
    most_decisions = math.inf  # in an episode; validation sets it to give up on a policy that dawdles

    def choose(self, observations: Array, masks: Array) -> Array:
        """An action for each row. A row is one train that decides, and the rows may be from many episodes."""
        raise InputError(f"{type(self).__name__} does not choose from observations; give it a Simulation, with play()")

    def action_values(self, observations: Array, masks: Array) -> Array | None:
        """A number for each row and action, which the replay shows under `value_name`. None if it has none."""
        return None

    def decide(self, simulation: Simulation) -> int:
        """An action for the train `simulation.turn`. `play` passes a copy, with other breakdowns to come."""
        require(self.obs, f"{type(self).__name__} plays only whole episodes; call play()")
        seen = self.observation_of(simulation.railway).seen_by(simulation.memory, np.array([simulation.turn]))
        return int(self._chosen(seen, simulation.mask[None])[0])

    def act(self, observations: Mapping[str, Any], infos: Mapping[str, Any] | None = None) -> dict[str, int]:
        """Actions for what `parallel_env` returned. `infos` is needed if the masks are there."""
        actions = dict.fromkeys(observations, 0)
        asked = {}
        for agent, seen in observations.items():
            if not isinstance(seen, Mapping):
                require(infos, "with mask='info', pass the infos too")
                seen = {"observation": seen, "action_mask": (infos or {})[agent]["action_mask"]}
            if seen["action_mask"][1:].any():
                asked[agent] = seen
        if asked:
            values, masks = (np.stack([seen[key] for seen in asked.values()]) for key in ("observation", "action_mask"))
            self.require_fit(values.shape[1:], masks.shape[1], "the environment")
            actions.update(zip(asked, self._chosen(values, masks).tolist(), strict=True))
        return actions

    def play(self, simulations: Simulation | Sequence[Simulation]) -> None:
        """Play one episode to its end, or each of several."""
        episodes = [simulations] if isinstance(simulations, Simulation) else list(simulations)
        for railway in dict.fromkeys(each.source for each in episodes):
            self.check(railway)
        for each in episodes:
            if not each.done and self.masked(each.source, False) and not each.safety:
                each.set_safety(True)
            if self.always_in_turn:
                each.set_in_turn(True)
        self.play_all([each for each in episodes if not each.done])

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        """What `play` does once the episodes are set up. A policy that is compiled replaces this, or `play_one`."""
        if self._has_own("play_one"):
            stop = threading.Event()
            try:
                list(on_all_cores(lambda simulation: self.play_one(simulation, stop), simulations))
            finally:
                stop.set()
        elif self._has_own("decide"):
            for simulation in simulations:
                self._decide_to_the_end(simulation)
        else:
            for railway in dict.fromkeys(each.source for each in simulations):
                together = [each for each in simulations if each.source is railway]
                self.play_together(together, self.observation_of(railway))

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        """Runs in a worker thread, which Ctrl-C does not reach. Slow policies watch `stop`."""
        raise NotImplementedError

    def play_together(self, simulations: Sequence[Simulation], observation: Observation) -> None:
        batch = Batch(simulations, observation, restart=False, credit=False)
        actions = np.zeros(len(simulations), np.int64)
        decisions = 0
        taken = bytearray()
        while (running := np.flatnonzero(batch.turns >= 0)).size and decisions < self.most_decisions:
            actions[running] = self._chosen(batch.observations[running], batch.masks[running])
            batch.step(actions)
            decisions += 1
            taken += actions.astype(np.int16).tobytes()
        for simulation, own in zip(
            simulations, np.frombuffer(taken, np.int16).reshape(-1, len(actions)).T, strict=True
        ):
            simulation.actions_taken = own

    def on(self, railway: Railway) -> "Policy":
        """The policy that really runs there."""
        return self

    def check(self, railway: Railway) -> None:
        """Raise InputError if the policy cannot run on this railway."""
        require_rulebook(railway, self.rulebooks, "it")
        if not any(map(self._has_own, ("decide", "play_one", "play_all", "play"))):
            name = type(self).__name__
            require(self._has_own("choose"), f"{name} needs the method choose, or decide")
            require(self.obs, f"{name} has choose, so it must name its observation, as in obs = 'vector'")
            self.observation_of(railway)

    def masked(self, railway: Railway, asked: bool) -> bool:
        """Whether it runs under the safety mask. For some methods that does not depend on what `safety=` asked for."""
        return asked or rulebook_class(railway).always_masked

    def takes_turns(self, railway: Railway, asked: bool) -> bool:
        return asked or self.always_in_turn or rulebook_class(railway).in_turn_only

    def plays_in_batches(self, railway: Railway) -> bool:
        """Whether it decides for many episodes in one call."""
        return self._has_own("choose") and not (self._has_own("decide") or self._has_own("play_one"))

    def settings(self, railway: Railway) -> dict[str, Any]:
        """Its budget and the like, for results.json."""
        return {}

    def observation_of(self, railway: Railway) -> Observation:
        observation = make_observation(str(self.obs), railway, self.obs_options)
        self.require_fit(observation.space.shape, railway.actions, railway.name)
        return observation

    def require_fit(self, shape: Sequence[int], actions: int, where: str) -> None:
        """Raise InputError if `choose` cannot take observations of this shape, with so many actions."""

    def _has_own(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Policy, method)

    def _chosen(self, observations: Array, masks: Array) -> Array:
        actions = np.asarray(self.choose(observations, masks))
        rows, choices = masks.shape
        if actions.shape != (rows,) or actions.dtype.kind not in "iu":
            got = f"{actions.dtype} of shape {actions.shape}"
            raise InputError(f"{type(self).__name__}.choose must give one whole number for each of {rows} rows: {got}")
        if wrong := actions[(actions < 0) | (actions >= choices)].tolist():
            raise InputError(f"{type(self).__name__}.choose gave {wrong[0]}; actions run from 0 to {choices - 1}")
        return actions

    def _decide_to_the_end(self, simulation: Simulation) -> None:
        luck = np.random.default_rng(int(simulation.state.clock["stream"][0]))
        while not simulation.done:
            action = self.decide(simulation.copy(seed=int(luck.integers(2**62))))
            try:
                simulation.act(action)
            except InputError as error:
                raise InputError(f"{type(self).__name__}.decide: {error}") from None
