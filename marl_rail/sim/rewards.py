"""A reward is the change in a train's score, so it can be read at any moment."""

import math
from functools import lru_cache
from numbers import Real
from typing import ClassVar, cast

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.errors import InputError, require
from marl_rail.railway.model import NONE, REWARDS, Railway
from marl_rail.sim.action_spaces import MOVES, PRECEDENCE
from marl_rail.sim.counterfactual import Credits
from marl_rail.sim.registry import all_rulebooks, require_rulebook, rulebook_class
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.scores import DELAY, NEIGHBOURHOOD, NOTHING, PAPER, SETTLED
from marl_rail.sim.snapshot import Snapshot, snapshot_of
from marl_rail.sim.state import new_scratch, open_state
from marl_rail.sim.tables import Array


class Reward:
    """Write `score` or `credit`, and call `register_reward`. Many episodes share one object, so keep no history.

    >>> class Arrival(marl_rail.Reward):
    ...     def score(self, snapshot, train):
    ...         return float(snapshot.arrived[train])
    >>> railway = marl_rail.load_railway("station")
    >>> Arrival(railway).score(marl_rail.Simulation(railway).snapshot, 0)
    0.0
    """

    ends_on_arrival: ClassVar[bool] = True  # False: a train stays to the end of the episode, and is rewarded until then
    ends_in_deadlock: ClassVar[bool] = False  # a deadlocked train has had all that it gets
    only_at_the_end: ClassVar[bool] = False  # every score is 0 until then
    costs_only: ClassVar[bool] = False  # scores are minutes lost, which a learner must scale and not put off
    needs_safety: ClassVar[bool] = False
    needs_actions: ClassVar[str | None] = None  # the only action space that it suits
    gamma: ClassVar[float | None] = None  # the discount that suits it, if a learner's default does not
    compiled: ClassVar[int] = NONE  # the number under which batches work it out inside their step

    def __init__(self, railway: Railway) -> None:
        self.railway = railway

    def score(self, snapshot: Snapshot, train: int) -> float:
        """Return all that the train with this number has earned so far."""
        if not self.gives_credit:
            raise InputError(f"{type(self).__name__} needs the method score, or credit")
        return 0.0

    def credit(self, snapshot: Snapshot, train: int, action: int) -> float:
        """Return the reward for one decision, before it is carried out. It is added to the train's next reward."""
        return 0.0

    @property
    def gives_credit(self) -> bool:
        """Tell whether the subclass has a `credit` of its own."""
        return type(self).credit is not Reward.credit

    def needs_credits(self, safety: bool, actions: str = MOVES) -> bool:
        """Tell whether credits must be worked out. Raise InputError if the reward needs the mask or other actions."""
        choice = f"rules.reward={self.railway.rules.reward}"
        require(self.needs_actions in (None, actions), f"{choice} needs actions={self.needs_actions}")
        require(safety or not self.needs_safety, f"{choice} needs safety=true")
        return self.gives_credit

    def scores(self, rulebook: Rulebook, memory: Array, scratch: Array, trains: range) -> Array:
        """Return the score of each of `trains` in one state. Built-in rewards compile this."""
        snapshot = snapshot_of(rulebook, memory)
        return self._checked("score", [self.score(snapshot, train) for train in trains])

    def credits(self, rulebook: Rulebook, memory: Array, episodes: Array, trains: Array, actions: Array) -> Array:
        """Return the credit for `actions[k]` of `trains[k]` in the state `memory[episodes[k]]`."""
        decisions = zip(episodes.tolist(), trains.tolist(), actions.tolist(), strict=True)
        credits = [
            self.credit(snapshot_of(rulebook, memory[episode]), train, action) for episode, train, action in decisions
        ]
        return self._checked("credit", credits)

    def _checked(self, method: str, values: list[float]) -> Array:
        for value in values:
            if not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
                raise InputError(f"{type(self).__name__}.{method} gave {value!r}, not a finite number")
        return np.array(values, float)


def register_reward(name: str, kind: type[Reward]) -> None:
    """Make `rules.reward=name` available in this process.

    >>> class Hurry(marl_rail.Reward):
    ...     def score(self, snapshot, train):
    ...         return -float(snapshot.delay[train])
    >>> marl_rail.register_reward("hurry", Hurry)
    >>> env = marl_rail.parallel_env("station", rules={"reward": "hurry"})
    """
    require(isinstance(kind, type) and issubclass(kind, Reward), f"{kind!r} is not a subclass of Reward")
    REWARDS.add(name, kind, kind)


def reward_of(railway: Railway) -> Reward:
    """Return the reward that the railway's rules name. Episodes of one railway share it."""
    return _made(REWARDS[railway.rules.reward], railway)


@lru_cache(maxsize=256)
def _made(kind: type[Reward], railway: Railway) -> Reward:
    return kind(railway)


@hot_kernel
def _fill_scores(rulebook: Rulebook, memory: Array, scratch: Array, first: int, scores: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    for offset in range(len(scores)):
        scores[offset] = rulebook.score(state, first + offset)


class CompiledReward(Reward):
    """Kernels work this kind of reward out, so a batch gives it inside its step."""

    def score(self, snapshot: Snapshot, train: int) -> float:
        rulebook, memory = snapshot._source
        return float(self.scores(rulebook, memory, new_scratch(rulebook), range(train, train + 1))[0])

    def scores(self, rulebook: Rulebook, memory: Array, scratch: Array, trains: range) -> Array:
        scores = np.empty(len(trains))
        _fill_scores(rulebook, memory, scratch, trains.start, scores)
        return scores


class Paper(CompiledReward):
    """A train is rewarded at the end of a solved episode: half for that, and up to half for its own speed."""

    compiled = PAPER
    ends_on_arrival = False
    only_at_the_end = True


class Delay(CompiledReward):
    """The reward is minus the increase in a train's forecast delay, with a penalty if it is deadlocked."""

    compiled = DELAY
    costs_only = True
    gamma = 0.8


class Settled(Delay):
    """Flatland's reward: a train is charged its delay once, when it arrives or the episode ends."""

    compiled = SETTLED


class Counterfactual(CompiledReward):
    """Going, as first come would, earns 0. Any other decision earns what it saves all trains against that."""

    compiled = NOTHING
    needs_safety = True
    needs_actions = MOVES
    gamma = 0.0  # the two branches already hold the future

    def __init__(self, railway: Railway) -> None:
        if not issubclass(rulebook_class(railway), Credits):
            offering = tuple(rulebook for rulebook in all_rulebooks() if issubclass(rulebook, Credits))
            require_rulebook(railway, offering[::-1], "rules.reward=counterfactual")
        super().__init__(railway)

    def credit(self, snapshot: Snapshot, train: int, action: int) -> float:
        rulebook, memory = snapshot._source
        episodes, trains, actions = np.array([[0], [train], [action]])
        return float(self.credits(rulebook, memory[None], episodes, trains, actions)[0])

    def credits(self, rulebook: Rulebook, memory: Array, episodes: Array, trains: Array, actions: Array) -> Array:
        return cast(Credits, rulebook).counterfactual_credits(memory, episodes, trains, actions)


class Neighbourhood(CompiledReward):
    """A decision earns minus the rise in the forecast cost of the train and its rivals, over the next few runs."""

    compiled = NEIGHBOURHOOD
    needs_safety = True  # a deadlock would cost nothing
    needs_actions = PRECEDENCE
    gamma = 0.9


register_reward("neighbourhood", Neighbourhood)
register_reward("counterfactual", Counterfactual)
register_reward("paper", Paper)
register_reward("delay", Delay)
register_reward("flatland", Settled)
