"""The keys of `algo=imitation`."""

from dataclasses import dataclass, field
from typing import Any

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.learners.supervised import SupervisedOptions
from marl_rail.models.networks import NetworkOptions

ROUTE_WIDTH = 48
ROUTE_KEYS = "also", "rounds", "straying", "wait_cost"


@dataclass
class ImitationOptions(SupervisedOptions):
    """With obs=routes and neither `teacher` nor `network`, the route network learns what each action costs."""

    name: str = "imitation"
    teacher: str | None = None  # any policy; by default search
    pupil_share: float = 0.5  # of the episodes, in which the network acts and the teacher is only asked
    smoothing: float = 0.02  # of a lesson's weight goes to all allowed actions, so that `ppo` can still explore
    hidden: Any = None  # as for dqn; for the route network one width
    # For the route network only:
    also: list[str] = field(default_factory=list)  # more environments, which take turns with `env`
    rounds: int = 3  # of messages between trains
    straying: float = 0.15  # the chance that the judge plays any safe action in place of the best
    wait_cost: float = 0.1  # added to a wait among few trains, so that one does not use up its slack for nothing

    def __post_init__(self) -> None:
        widths = self._widths()
        self.hidden = widths
        super().__post_init__()
        require_whole(1, 4096, rounds=self.rounds)
        require_at_least(0, wait_cost=self.wait_cost)
        require_share(straying=self.straying, pupil_share=self.pupil_share, smoothing=self.smoothing)
        if self.learns_route_costs:
            require(len(widths) == 1, f"the route network takes one width as algo.hidden, not {widths}")
            self.hidden = widths[0]
        else:
            for key in ROUTE_KEYS:
                is_usual = getattr(self, key) == getattr(ImitationOptions(), key)
                require(is_usual, f"algo.{key} is only for obs=routes without algo.teacher and algo.network")

    @property
    def learns_route_costs(self) -> bool:
        return self.teacher is None and self.network is None

    def _widths(self) -> list[int]:
        if self.hidden is None:
            return [ROUTE_WIDTH] if self.learns_route_costs else NetworkOptions().hidden
        widths = list(self.hidden) if isinstance(self.hidden, list | tuple) else [self.hidden]
        for width in widths:
            require_whole(1, 4096 if self.learns_route_costs else 10**8, hidden=width)
        return widths
