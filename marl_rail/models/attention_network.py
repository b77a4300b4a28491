"""A transformer encoder over the rows of an observation, which scores each action from its own row."""

import torch
from torch import Tensor, nn

from marl_rail.errors import require
from marl_rail.observations.arrays import Shape

HEADS = 4
MAX_ROWS_AS_GIVEN = 12  # with more, most are empty, and it pays to leave those out
MASKED = -1e4  # the attention logit of an empty row


class EncoderLayer(nn.Module):
    """Self-attention and an MLP, each with layer normalisation before it and a residual connection around it.

    On so few rows, `nn.TransformerEncoderLayer` takes longer to train.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, 3 * width)
        self.attention_output = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, tokens: Tensor, attention_mask: Tensor) -> Tensor:
        batch, rows, width = tokens.shape
        projected = self.query_key_value(self.attention_norm(tokens))
        queries, keys, values = projected.view(batch, rows, 3, HEADS, width // HEADS).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(queries, keys, values, attention_mask)
        tokens = tokens + self.attention_output(attended.transpose(1, 2).reshape(batch, rows, width))
        encoded: Tensor = tokens + self.mlp(tokens)
        return encoded


class AttentionNetwork(nn.Module):
    """Each row is embedded together with row 0, which describes the observer. Rows of zeros are ignored.

    The last outputs are the scores of the rows, so the weights fit any number of rows. Any outputs before those, such
    as a state's value, are read from row 0. If there are fewer outputs than rows, all are.
    """

    def __init__(self, shape: Shape, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        has_rows = isinstance(shape, tuple) and len(shape) == 2
        require(has_rows, f"algo.network=attention needs rows of features, as obs=timeline has, not the shape {shape}")
        require(width % HEADS == 0, f"algo.network=attention needs an algo.width that {HEADS} divides, not {width}")
        assert isinstance(shape, tuple)
        rows, features = shape
        self.embed_row = nn.Linear(features, 2 * width)
        self.embed_observer = nn.Linear(features, 2 * width, bias=False)
        self.project = nn.Linear(2 * width, width)
        self.layers = nn.ModuleList(EncoderLayer(width) for _ in range(depth))
        self.norm = nn.LayerNorm(width)
        self.row_head = nn.Linear(width, 1) if outputs >= rows else None
        further_outputs = outputs - rows if outputs >= rows else outputs
        self.observer_head = nn.Linear(width, further_outputs) if further_outputs else None

    def forward(self, observations: Tensor) -> Tensor:
        rows = observations.float()
        is_filled = rows.abs().amax(dim=2) > 0
        is_filled[:, 0] = True
        order = None
        if rows.shape[1] > MAX_ROWS_AS_GIVEN and len(rows):
            order = is_filled.argsort(dim=1, descending=True, stable=True)[:, : int(is_filled.sum(dim=1).max())]
            rows = rows.gather(1, order[:, :, None].expand(-1, -1, rows.shape[2]))
            is_filled = is_filled.gather(1, order)

        tokens = self.project((self.embed_row(rows) + self.embed_observer(rows[:, :1])).relu())
        attention_mask = torch.where(is_filled, 0.0, MASKED)[:, None, None]
        for layer in self.layers:
            tokens = layer(tokens, attention_mask)
        tokens = self.norm(tokens)

        outputs = [self.observer_head(tokens[:, 0])] if self.observer_head else []
        if self.row_head:
            scores = self.row_head(tokens)[:, :, 0] * is_filled
            if order is not None:
                scores = scores.new_zeros(observations.shape[:2]).scatter(1, order, scores)
            outputs.append(scores)
        return torch.cat(outputs, dim=1)
