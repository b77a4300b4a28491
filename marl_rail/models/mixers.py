"""A mixer turns the Q-values of an episode's trains into that of the team. It never falls where one of them rises."""

from torch import Tensor, nn
from torch.nn.functional import elu


class SumMixer(nn.Module):
    """The mixer of VDN (Sunehag et al., 2018): the team's Q-value is the sum of the trains'."""

    def forward(self, q_values: Tensor, states: Tensor) -> Tensor:
        return q_values.sum(dim=1)


class MonotonicMixer(nn.Module):
    """The mixer of QMIX (Rashid et al., 2018): two layers, whose weights hypernetworks compute from the state."""

    def __init__(self, trains: int, state_size: int, width: int) -> None:
        super().__init__()
        self.hidden_weights = _hypernetwork(state_size, trains * width, width)
        self.hidden_bias = nn.Linear(state_size, width)
        self.output_weights = _hypernetwork(state_size, width, width)
        self.state_value = _hypernetwork(state_size, 1, width)

    def forward(self, q_values: Tensor, states: Tensor) -> Tensor:
        """`q_values` is [step, train], and `states` is [step, feature]."""
        weights = self.hidden_weights(states).abs().view(*q_values.shape, -1)
        hidden = elu((q_values[:, :, None] * weights).sum(dim=1) + self.hidden_bias(states))
        team_values: Tensor = (hidden * self.output_weights(states).abs()).sum(dim=1) + self.state_value(states)[:, 0]
        return team_values


def _hypernetwork(inputs: int, outputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 2 * width), nn.ReLU(), nn.Linear(2 * width, outputs))
