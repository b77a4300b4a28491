"""The interface of every policy: a rule, a planner or a trained network, ours or a user's."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from marl_rail.envs.batch import Batch
from marl_rail.errors import InputError, require
from marl_rail.observations import Observation, make_observation
from marl_rail.observations.arrays import Seen, Shape, row_shape, shape_of, stacked
from marl_rail.planners.guidance import Guidance, logits_from
from marl_rail.planners.script import Script, calm_copy
from marl_rail.plugins import asks_for
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.registry import Rulebooks, require_rulebook, rulebook_class
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.tables import Array


class Deciders(NamedTuple):
    """This tells for each row of `choose` who decides, so that a policy can remember something for each train."""

    episodes: Array  # numbered from 0 among those that are played together
    trains: Array


class Policy:
    """To add one, set `obs` and write `choose`; or write `decide`, for a planner. Then call `register_policy`."""

    obs: str | None = None  # what `choose` is shown
    obs_options: Mapping[str, Any] = MappingProxyType({})
    rulebooks: Rulebooks = (Rulebook,)  # those that it is made for
    always_in_turn = False  # it sets the order of the trains itself, whatever `in_turn=` asks for
    plans_an_order = False  # its moves stay good when they are made late, as long as the trains keep their order
    value_name = "Value"
    max_decisions = math.inf  # in an episode; validation sets it to give up on a policy that dawdles
    _last_moment: tuple[Any, int] | None = None  # the episode and the tick of which `decide` or `act` last heard
    _script: Script | None = None
    _observation: Observation | None = None

    def choose(self, observations: Seen, masks: Array) -> Array:
        """Return an action for each row. A row is one train that decides, and the rows may be from many episodes.

        A policy that has a third parameter `deciders` is told whose each row is.
        """
        raise InputError(f"{type(self).__name__} does not choose from observations; give it a Simulation, with play()")

    def begin_episode(self, episode: int = 0) -> None:
        """Forget what was remembered of the episode with this number: a new one begins under it."""

    def action_values(self, observations: Seen, masks: Array) -> Array | None:
        """Return a number for each row and action, which the replay shows under `value_name`, or None."""
        return None

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        """Return what a tree search that this policy guides is told about each row."""
        values = self.action_values(observations, masks)
        if values is None:
            values = np.eye(masks.shape[1])[self._chosen(observations, masks, None)]
        return Guidance(logits_from(values, masks))

    def require_can_guide(self, choice: str) -> None:
        """Raise InputError unless it can be asked about any state that a search reaches."""
        require(self.obs and self._has_own("choose"), f"{choice} is no guide: a guide chooses from observations")
        require(not self._remembers, f"{choice} is no guide: it remembers, and a search jumps between states")

    def decide(self, simulation: Simulation) -> int:
        """Return an action for the train `simulation.turn`. `play` passes a copy, with other breakdowns to come."""
        require(not simulation.done, "the episode is over, so no train has the turn")
        if self.obs is None:
            return self._script_for(simulation).action(simulation)
        return self.decide_with(self.observation_in(simulation), simulation)

    def _script_for(self, simulation: Simulation) -> Script:
        """Return the moves that this policy makes from here on. It plays again only once they no longer fit."""
        if self._script is None or not self._script.holds_for(simulation):
            ahead = calm_copy(simulation.copy(seed=int(simulation.state.clock["stream"][0]) % SEEDS))
            if self.masked(simulation.source, simulation.safety) != simulation.safety:
                ahead.set_safety(not simulation.safety)
            self.play(ahead)
            vars(self)["_script"] = Script(simulation, ahead.passages(), not self.plans_an_order)  # it may be frozen
        assert self._script
        return self._script

    def prepare(self, simulation: Simulation) -> None:
        """Set an episode up for this policy's observation, before `decide` is given copies of it."""
        if self.obs is not None:
            self.observation_in(simulation).prepare(simulation)

    def decide_with(self, observation: Observation, simulation: Simulation) -> int:
        """Do what `decide` usually does, with an observation that is already made."""
        self._follow(simulation.seed, simulation.now)
        observation.prepare(simulation)
        trains = np.array([simulation.turn])
        seen = observation.seen_by(simulation.memory, trains)
        return int(self._chosen(seen, simulation.mask[None], Deciders(np.zeros_like(trains), trains))[0])

    def act(self, observations: Mapping[str, Any], infos: Mapping[str, Any] | None = None) -> dict[str, int]:
        """Return actions for what `parallel_env` has returned. `infos` is needed if the masks are there."""
        actions = dict.fromkeys(observations, 0)
        asked = {}
        for agent, seen in observations.items():
            if not (isinstance(seen, Mapping) and "action_mask" in seen):
                require(infos, "with mask='info', pass the infos too")
                seen = {"observation": seen, "action_mask": (infos or {})[agent]["action_mask"]}
            if seen["action_mask"][1:].any():
                asked[agent] = seen
        if not asked:
            return actions
        rows = stacked([seen["observation"] for seen in asked.values()])
        masks = np.stack([seen["action_mask"] for seen in asked.values()])
        self.require_fit(row_shape(rows), masks.shape[1], "the environment")
        chosen = self._chosen(rows, masks, self._deciders_among(list(asked), infos) if self._remembers else None)
        return actions | dict(zip(asked, chosen.tolist(), strict=True))

    def _deciders_among(self, agents: list[str], infos: Mapping[str, Any] | None) -> Deciders:
        require(infos, f"{type(self).__name__} remembers earlier decisions, so pass the infos too")
        self._follow(None, (infos or {})[agents[0]]["time"])
        trains = np.array([int(agent.rpartition("_")[2]) for agent in agents])
        return Deciders(np.zeros_like(trains), trains)

    def _follow(self, episode: Any, now: int) -> None:
        """Call `begin_episode` if this is another episode than last time, or if its clock has gone back."""
        if not self._remembers:
            return
        if self._last_moment is None or episode != self._last_moment[0] or now < self._last_moment[1]:
            self.begin_episode()
        self._last_moment = episode, now

    @property
    def _remembers(self) -> bool:
        """Tell whether `choose` asks who decides."""
        return _asks_for_deciders(type(self).choose)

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
        """Play episodes that `play` has set up. A policy that is compiled replaces this, or `play_one`."""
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
        """Play one episode in a worker thread. Ctrl-C does not reach that, so a slow policy watches `stop`."""
        raise NotImplementedError

    def play_together(self, simulations: Sequence[Simulation], observation: Observation) -> None:
        """Play episodes of one environment as a batch, and keep their actions for the replay."""
        batch = Batch(simulations, observation, restart=False, credit=False)
        self.require_fit(row_shape(batch.observations), batch.masks.shape[1], observation.railway.name)
        for episode in range(len(simulations)):
            self.begin_episode(episode)
        actions = np.zeros(len(simulations), np.int64)
        decisions = 0
        taken = bytearray()
        while (running := np.flatnonzero(batch.turns >= 0)).size and decisions < self.max_decisions:
            deciders = Deciders(running, batch.turns[running])
            actions[running] = self._chosen(batch.observations[running], batch.masks[running], deciders)
            batch.step(actions)
            decisions += 1
            taken += actions.astype(np.int16).tobytes()
        by_episode = np.frombuffer(taken, np.int16).reshape(-1, len(actions)).T
        for simulation, own in zip(simulations, by_episode, strict=True):
            simulation.actions_taken = own

    def on(self, railway: Railway) -> "Policy":
        """Return the policy that really runs on this railway."""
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
        """Tell whether it runs under the safety mask. Some methods ignore what `safety=` asked for."""
        return asked or rulebook_class(railway).always_masked

    def takes_turns(self, railway: Railway, asked: bool) -> bool:
        return asked or self.always_in_turn or rulebook_class(railway).in_turn_only

    def plays_in_batches(self, railway: Railway) -> bool:
        """Tell whether it decides for many episodes in one call."""
        return self._has_own("choose") and not (self._has_own("decide") or self._has_own("play_one"))

    def settings(self, railway: Railway) -> dict[str, Any]:
        """Return its budget and the like, for results.json."""
        return {}

    def modules(self) -> dict[str, Any]:
        """Return its torch modules by their roles, "actor" and "critic". A policy without a network has none."""
        return {}

    def observation_of(self, railway: Railway) -> Observation:
        observation = make_observation(str(self.obs), railway, self.obs_options)
        self.require_fit(shape_of(observation.space), railway.actions, railway.name)
        return observation

    def observation_in(self, simulation: Simulation) -> Observation:
        """Return its observation on the episode's own layout. The last one is kept, since one is slow to make."""
        if self._observation is None or self._observation.railway is not simulation.railway:
            vars(self)["_observation"] = self.observation_of(simulation.source).on(simulation.railway)
        assert self._observation
        return self._observation

    def require_fit(self, shape: Shape, actions: int, where: str) -> None:
        """Raise InputError if `choose` cannot take observations of this shape, with so many actions."""

    def _has_own(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Policy, method)

    def _chosen(self, observations: Seen, masks: Array, deciders: Deciders | None) -> Array:
        """Call `choose`, and check what it gives."""
        further = {"deciders": deciders} if self._remembers else {}
        actions = np.asarray(self.choose(observations, masks, **further))
        rows, choices = masks.shape
        if actions.shape != (rows,) or actions.dtype.kind not in "iu":
            got = f"{actions.dtype} of shape {actions.shape}"
            raise InputError(f"{type(self).__name__}.choose must give one whole number for each of {rows} rows: {got}")
        if wrong := actions[(actions < 0) | (actions >= choices)].tolist():
            raise InputError(f"{type(self).__name__}.choose gave {wrong[0]}; actions run from 0 to {choices - 1}")
        return actions

    def _decide_to_the_end(self, simulation: Simulation) -> None:
        luck = np.random.default_rng(int(simulation.state.clock["stream"][0]))
        self.prepare(simulation)
        self.begin_episode()
        while not simulation.done:
            action = self.decide(simulation.copy(seed=int(luck.integers(2**62))))
            try:
                simulation.act(action)
            except InputError as error:
                raise InputError(f"{type(self).__name__}.decide: {error}") from None


@cache
def _asks_for_deciders(choose: Callable[..., Any]) -> bool:
    return asks_for(choose, "deciders")
