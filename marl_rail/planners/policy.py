"""The interface of every policy: a rule, a planner or a trained network, ours or a user's."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.observations import Observation, make_observation
from marl_rail.observations.arrays import Seen, Shape, shape_of
from marl_rail.planners.guidance import Guidance, logits_from
from marl_rail.planners.runner import PolicyRunner
from marl_rail.plugins import Registry, asks_for
from marl_rail.railway.model import Railway
from marl_rail.sim.action_spaces import MOVES, action_space_named
from marl_rail.sim.registry import Rulebooks, require_rulebook, rulebook_class
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.tables import Array


class Policy:
    """To add one, set `obs` and write `choose`; or write `decide`, for a planner. Then call `register_policy`.

    >>> class MainLine(marl_rail.Policy):
    ...     obs = "vector"
    ...
    ...     def choose(self, observations, masks):
    ...         return masks[:, 1:].argmax(axis=1) + 1
    >>> simulation = marl_rail.Simulation(marl_rail.load_railway("station"), seed=0, safety=True)
    >>> MainLine().play(simulation)
    >>> simulation.result().outcome
    'solved'
    """

    obs: str | None = None  # what `choose` is shown
    obs_options: Mapping[str, Any] = MappingProxyType({})
    rulebooks: Rulebooks = (Rulebook,)  # those that it is made for
    always_in_turn = False  # it sets the order of the trains itself, whatever `in_turn=` asks for
    value_name = "Value"
    max_decisions = math.inf  # in an episode; validation sets it to give up on a policy that only waits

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
            values = np.eye(masks.shape[1])[runner_of(self).actions(observations, masks)]
        return Guidance(logits_from(values, masks))

    def decide(self, simulation: Simulation) -> int:
        """Return an action for the train `simulation.turn`. `play` passes a copy, with other breakdowns to come."""
        require(not simulation.done, "the episode is over, so no train has the turn")
        return runner_of(self).decide(simulation)

    def prepare(self, simulation: Simulation) -> None:
        """Set an episode up for this policy's observation, before `decide` is given copies of it."""
        if self.obs is not None:
            runner_of(self).observation_in(simulation).prepare(simulation)

    def act(self, observations: Mapping[str, Any], infos: Mapping[str, Any] | None = None) -> dict[str, int]:
        """Return actions for what `parallel_env` has returned. `infos` is needed if the masks are there."""
        return runner_of(self).act(observations, infos or {})

    @property
    def _remembers(self) -> bool:
        """Tell whether `choose` asks who decides."""
        return asks_for(self.choose, "deciders")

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
            each.set_actions(self.chosen_actions(each.source, each.action_space.name))
        self.play_all([each for each in episodes if not each.done])

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        """Play episodes that `play` has set up: in batches with `choose`, or one by one with `decide`."""
        if _writes(self, "decide"):
            for simulation in simulations:
                _decide_to_the_end(self, simulation)
            return
        for railway in dict.fromkeys(each.source for each in simulations):
            together = [each for each in simulations if each.source is railway]
            self.play_together(together, self.observation_of(railway))

    def play_together(self, simulations: Sequence[Simulation], observation: Observation) -> None:
        """Play episodes of one environment as a batch."""
        runner_of(self).play_batch(simulations, observation, self.max_decisions)

    def on(self, railway: Railway) -> "Policy":
        """Return the policy that really runs on this railway."""
        return self

    def check(self, railway: Railway) -> None:
        """Raise InputError if the policy cannot run on this railway."""
        require_rulebook(railway, self.rulebooks, "it")
        if not (_writes(self, "decide") or _writes(self, "play")):
            name = type(self).__name__
            require(_writes(self, "choose"), f"{name} needs the method choose, or decide")
            require(self.obs, f"{name} has choose, so it must name its observation, as in obs = 'vector'")
            self.observation_of(railway)

    def masked(self, railway: Railway, asked: bool) -> bool:
        """Tell whether it runs under the safety mask. Some methods ignore what `safety=` asked for."""
        return asked or rulebook_class(railway).always_masked

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        """Return the action space in which it plays, when `actions=` is as `asked`. Some methods have their own."""
        return asked

    def plays_in_batches(self, railway: Railway) -> bool:
        """Tell whether it decides for many episodes in one call."""
        return not _writes(self, "decide")

    def settings(self, railway: Railway) -> dict[str, Any]:
        """Return its budget and the like, for results.json."""
        return {}

    def modules(self) -> dict[str, Any]:
        """Return its torch modules by their roles, "actor" and "critic". A policy without a network has none."""
        return {}

    def observation_of(self, railway: Railway) -> Observation:
        observation = make_observation(str(self.obs), railway, self.obs_options)
        actions = railway.actions + action_space_named(self.chosen_actions(railway, MOVES)).further_actions
        self.require_fit(shape_of(observation.space), actions, railway.name)
        return observation

    def require_fit(self, shape: Shape, actions: int, where: str) -> None:
        """Raise InputError if `choose` cannot take observations of this shape, with so many actions."""


def _writes(policy: Policy, method: str) -> bool:
    """Tell whether the policy has its own version of a public method. That is how a user says which way it works."""
    return getattr(type(policy), method) is not getattr(Policy, method)


def runner_of(policy: Policy) -> PolicyRunner:
    """Return the runner that calls the policy's `choose`. It is made on first use."""
    runner: PolicyRunner | None = vars(policy).get("_runner")
    if runner is None or runner.policy is not policy:  # a copy of the policy has the original's
        runner = vars(policy)["_runner"] = PolicyRunner(policy, policy._remembers)
    return runner


def require_can_guide(policy: Policy, choice: str) -> None:
    """Raise InputError unless the policy can be asked about any state that a tree search reaches."""
    require(policy.obs and _writes(policy, "choose"), f"{choice} is no guide: a guide chooses from observations")
    require(not policy._remembers, f"{choice} is no guide: it remembers, and a search jumps between states")


def takes_turns(policy: Policy, railway: Railway, asked: bool, actions: str = MOVES) -> bool:
    """Tell whether trains decide in turn under this policy, when `in_turn=` is as `asked`."""
    method = policy.on(railway)
    space = action_space_named(method.chosen_actions(railway, actions))
    return asked or method.always_in_turn or space.in_turn_only or rulebook_class(railway).in_turn_only


def _decide_to_the_end(policy: Policy, simulation: Simulation) -> None:
    """Play an episode by asking `decide` about copies, in which it can foresee no disturbance."""
    rng = np.random.default_rng(int(simulation.state.clock["stream"][0]))
    policy.prepare(simulation)
    policy.begin_episode()
    while not simulation.done:
        copy = simulation.copy(seed=int(rng.integers(SEEDS)))
        known = copy.known_memory()
        copy.memory[: len(known)] = known
        action = policy.decide(copy)
        try:
            simulation.act(action)
        except InputError as error:
            raise InputError(f"{type(policy).__name__}.decide: {error}") from None


POLICIES: Registry[Callable[..., Policy]] = Registry("policy")


def register_policy(name: str, factory: Callable[..., Policy]) -> None:
    """Make `policy=name` available. `factory` is a subclass of `Policy`, or a function that makes a policy.

    It gets the key `seconds`, if it has such a parameter and the key is set.

    >>> def hasty_mcts():
    ...     return marl_rail.load_policy("mcts", mcts={"iterations": 10})
    >>> marl_rail.register_policy("hasty_mcts", hasty_mcts)
    >>> policy = marl_rail.load_policy("hasty_mcts")
    """
    is_policy = issubclass(factory, Policy) if isinstance(factory, type) else callable(factory)
    require(is_policy, f"{factory!r} is neither a subclass of Policy nor a function that makes a policy")
    POLICIES.add(name, factory, factory)
