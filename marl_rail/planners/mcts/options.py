"""The keys `mcts.*`."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from marl_rail.errors import require, require_at_least, require_one_of, require_share, require_whole
from marl_rail.sim.action_spaces import ACTION_SPACES, MOVES


@dataclass
class MCTSOptions:
    """The keys `mcts.*`. An option that is None is chosen by the kind of railway."""

    # The iterations for each decision; by default 400 on a station, 8 to 200 on a line, and 32 with a guide.
    iterations: int | None = None
    # The time for each decision, in place of `iterations`; on a line or a level, the plain key `seconds` is shared out
    # among the moves.
    seconds: float | None = None
    exploration: float = 1.0  # the exploration constant of UCT, which the source paper calls C_p
    # The weight of a node's best rollout against their mean; with the source paper's 0, bad moves drag a good one down.
    optimism: float = 0.9
    # How random the rollout policy is, from 0 for `greedy` to 1; by default 1 on a station and 0 on a line.
    randomness: float | None = None
    # The ticks after which a rollout stops and the rest of the delay is forecast; by default 180 on a line.
    horizon: int | None = None
    safety: bool | None = None  # search and act under the safety mask; by default on a line, but not on a station
    # Go on, up to a million iterations, until a rollout through the best action has finished; by default on a station,
    # unless a budget is given.
    persist: bool | None = None
    guide: str | None = None  # a trained policy that gives the priors and the values
    rollouts: bool = False  # evaluate a leaf by letting the guide play on, even if it has values
    # The actions that it searches; by default `moves` on a station and `precedence` on a line, and a guide brings its
    # own.
    actions: str | None = None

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
