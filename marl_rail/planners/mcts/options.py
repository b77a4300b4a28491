"""The keys `mcts.*`."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from marl_rail.errors import require, require_at_least, require_one_of, require_share, require_whole
from marl_rail.sim.action_spaces import ACTION_SPACES, MOVES


@dataclass
class MCTSOptions:
    """An option that is None is chosen by the kind of railway; docs/policies.md lists the values."""

    iterations: int | None = None  # for each decision
    seconds: float | None = None  # for each decision, in place of `iterations`
    exploration: float = 1.0  # the exploration constant of UCT, C_p
    optimism: float = 0.9  # weight of a node's best rollout against their mean; the paper has 0
    randomness: float | None = None  # how random the rollout policy is, from 0 for greedy to 1
    horizon: int | None = None  # ticks after which a rollout stops and the delay is forecast
    safety: bool | None = None  # search and act under the safety mask
    persist: bool | None = None  # exceed the budget while no rollout through the best action has finished
    guide: str | None = None  # a trained policy that gives the priors and the values
    rollouts: bool = False  # evaluate a leaf by letting the guide play on, even if it has values
    actions: str | None = None  # moves or precedence; a guide brings its own

    def __post_init__(self) -> None:
        require_whole(1, 10**9, iterations=self.iterations, horizon=self.horizon)
        require_at_least(0, seconds=self.seconds, exploration=self.exploration)
        require(self.guide is not None or not self.rollouts, "mcts.rollouts needs mcts.guide")
        require_share(optimism=self.optimism, randomness=self.randomness or 0)
        require_one_of("mcts.actions", self.actions or MOVES, ACTION_SPACES)

    @property
    def budgeted(self) -> bool:
        """Tell whether the options give a budget for each decision."""
        return self.seconds is not None or self.iterations is not None

    def completed(self, defaults: "MCTSOptions") -> "MCTSOptions":
        """Return these options with the defaults in place of each None."""
        given = {key: value for key, value in asdict(self).items() if value is not None}
        given.setdefault("persist", defaults.persist and not self.budgeted)
        return replace(defaults, **given)


class MCTSDefaults(NamedTuple):
    """What MCTS does on a kind of railway where the user has said nothing."""

    options: MCTSOptions
    seconds: float | None = None  # for each episode, where the default iterations would take too long
    to_the_end: bool = False  # without a guide, rollouts under precedence need no horizon unless one is given
