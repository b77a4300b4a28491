"""Run a policy that chooses from observations: in a batch, in one simulation, or in a PettingZoo environment."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.envs.batch import Batch
from marl_rail.errors import InputError, require
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, Shape, row_shape, stacked
from marl_rail.railway.model import Railway
from marl_rail.sim.precedence.step import default_action
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import WAIT, open_state
from marl_rail.sim.tables import Array


class Deciders(NamedTuple):
    """Who decides in each row of `choose`, so that a policy can remember something for each train."""

    episodes: Array  # numbered from 0 among those that are played together
    trains: Array


class Chooser(Protocol):
    """The part of `Policy` that a runner calls."""

    @property
    def choose(self) -> Callable[..., Array]: ...

    def begin_episode(self, episode: int = 0) -> None: ...

    def observation_of(self, railway: Railway) -> Observation: ...

    def require_fit(self, shape: Shape, actions: int, where: str) -> None: ...

    def chosen_actions(self, railway: Railway, asked: str) -> str: ...


@hot_kernel
def _ask_default(rulebook: Rulebook, memory: Array, scratch: Array) -> int:
    return default_action(rulebook, open_state(rulebook, memory, scratch))


def _moment(simulation: Simulation) -> tuple[int, int, int]:
    """Return numbers that differ between any two decisions of an episode."""
    return simulation.now, simulation.turn, int(simulation.state.clock["moves"][0])


class PolicyRunner:
    """Makes a policy's observations, checks its actions, and tells it when an episode begins if it `remembers`."""

    def __init__(self, policy: Chooser, remembers: bool) -> None:
        self.policy = policy
        self.remembers = remembers
        self._name = type(policy).__name__
        self._last_moment: tuple[Any, int] | None = None  # the episode and the tick of the last decision
        self._observation: Observation | None = None

    def actions(self, observations: Seen, masks: Array, deciders: Deciders | None = None) -> Array:
        """Call `choose`, and check what it gives."""
        further = {"deciders": deciders} if self.remembers else {}
        actions = np.asarray(self.policy.choose(observations, masks, **further))
        rows, choices = masks.shape
        if actions.shape != (rows,) or actions.dtype.kind not in "iu":
            got = f"{actions.dtype} of shape {actions.shape}"
            raise InputError(f"{self._name}.choose must give one whole number for each of {rows} rows: {got}")
        if wrong := actions[(actions < 0) | (actions >= choices)].tolist():
            raise InputError(f"{self._name}.choose gave {wrong[0]}; actions run from 0 to {choices - 1}")
        return actions

    def observation_in(self, simulation: Simulation) -> Observation:
        """Return the observation on the episode's own layout. The last one is kept, since one is slow to make."""
        if self._observation is None or self._observation.railway is not simulation.railway:
            self._observation = self.policy.observation_of(simulation.source).on(simulation.railway)
        return self._observation

    def decide(self, simulation: Simulation) -> int:
        """Return the action of the train whose turn it is."""
        actions = self.policy.chosen_actions(simulation.source, simulation.action_space.name)
        if actions != simulation.action_space.name:
            return self._decide_with(actions, simulation)
        observation = self.observation_in(simulation)
        self._notice_new_episode(simulation.seed, simulation.now)
        observation.prepare(simulation)
        trains = np.array([simulation.turn])
        seen = observation.seen_by(simulation.memory, trains)
        return int(self.actions(seen, simulation.mask[None], Deciders(np.zeros_like(trains), trains))[0])

    def _decide_with(self, actions: str, simulation: Simulation) -> int:
        """Decide in a copy that has the policy's own actions. Giving way then becomes a single wait."""
        twin = simulation.copy()
        twin.set_actions(actions)
        if _moment(twin) != _moment(simulation):  # the train had no choice, and has gone
            return _ask_default(simulation.rulebook, simulation.memory, simulation.scratch)
        action = self.decide(twin)
        return action if action < simulation.railway.actions else WAIT

    def act(self, observations: Mapping[str, Any], infos: Mapping[str, Any]) -> dict[str, int]:
        """Return an action for each agent of a PettingZoo environment. Those that have no choice wait."""
        actions = dict.fromkeys(observations, 0)
        asked = {}
        for agent, seen in observations.items():
            if not (isinstance(seen, Mapping) and "action_mask" in seen):
                require(infos, "with mask='info', pass the infos too")
                seen = {"observation": seen, "action_mask": infos[agent]["action_mask"]}
            if seen["action_mask"][1:].any():
                asked[agent] = seen
        if not asked:
            return actions
        rows = stacked([seen["observation"] for seen in asked.values()])
        masks = np.stack([seen["action_mask"] for seen in asked.values()])
        self.policy.require_fit(row_shape(rows), masks.shape[1], "the environment")
        chosen = self.actions(rows, masks, self._deciders_among(list(asked), infos) if self.remembers else None)
        return actions | dict(zip(asked, chosen.tolist(), strict=True))

    def play_batch(self, simulations: Sequence[Simulation], observation: Observation, max_decisions: float) -> None:
        """Play episodes of one environment as a batch, and keep their actions for the replay."""
        batch = Batch(simulations, observation, restart=False, credit=False)
        self.policy.require_fit(row_shape(batch.observations), batch.masks.shape[1], observation.railway.name)
        for episode in range(len(simulations)):
            self.policy.begin_episode(episode)
        actions = np.zeros(len(simulations), np.int64)
        decisions = 0
        taken = bytearray()
        while (running := np.flatnonzero(batch.turns >= 0)).size and decisions < max_decisions:
            deciders = Deciders(running, batch.turns[running])
            actions[running] = self.actions(batch.observations[running], batch.masks[running], deciders)
            batch.step(actions)
            decisions += 1
            taken += actions.astype(np.int16).tobytes()
        by_episode = np.frombuffer(taken, np.int16).reshape(-1, len(actions)).T
        for simulation, own in zip(simulations, by_episode, strict=True):
            simulation.actions_taken = own

    def _deciders_among(self, agents: list[str], infos: Mapping[str, Any]) -> Deciders:
        require(infos, f"{self._name} remembers earlier decisions, so pass the infos too")
        self._notice_new_episode(None, infos[agents[0]]["time"])
        trains = np.array([int(agent.rpartition("_")[2]) for agent in agents])
        return Deciders(np.zeros_like(trains), trains)

    def _notice_new_episode(self, episode: Any, now: int) -> None:
        """Call `begin_episode` if this is another episode than last time, or if its clock has gone back."""
        if not self.remembers:
            return
        if self._last_moment is None or episode != self._last_moment[0] or now < self._last_moment[1]:
            self.policy.begin_episode()
        self._last_moment = episode, now
