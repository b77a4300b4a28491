"""An attention network over the rows of an observation, which scores each action from its own row."""

import torch
from torch import Tensor, nn

from marl_rail.errors import require
from marl_rail.observations.arrays import Shape

HEADS = 2
MAX_ROWS_AS_GIVEN = 12  # with more, most are empty, and it pays to leave those out
MASKED = -1e4  # the attention logit of an empty row


class CrossAttention(nn.Module):
    """Each query attends to the rows of its observation, and then passes an MLP. Both steps are residual.

    The projections of the keys and the values are folded into those of the query and the output, which spares
    computing them for every row.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.query = nn.Linear(width, HEADS * width)
        self.output = nn.Linear(HEADS * width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, queries: Tensor, rows: Tensor, attention_mask: Tensor) -> Tensor:
        """`queries` is [query, width], and `rows` is [query, row, width]."""
        count, width = queries.shape
        heads = self.query(self.norm(queries)).view(count, HEADS, width)
        logits = (heads * width**-0.5) @ rows.transpose(1, 2) + attention_mask
        attended = logits.softmax(dim=2) @ rows
        queries = queries + self.output(attended.flatten(1))
        updated: Tensor = queries + self.mlp(queries)
        return updated


class AttentionNetwork(nn.Module):
    """An MLP embeds each row together with row 0, the observer's. Rows of zeros are ignored.

    The last outputs are the scores of the rows, so the weights fit any number of rows. Only a row whose first feature
    is set gets a score, for which it attends to all rows. Any further outputs come first, such as a state's value, and
    are read from row 0 in the same way. If there are fewer outputs than rows, all are.
    """

    def __init__(self, shape: Shape, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        has_rows = isinstance(shape, tuple) and len(shape) == 2
        require(has_rows, f"algo.network=attention needs rows of features, as obs=timeline has, not the shape {shape}")
        assert isinstance(shape, tuple)
        rows, features = shape
        self.embed_row = nn.Linear(features, width)
        self.embed_observer = nn.Linear(features, width, bias=False)
        self.encode = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.LayerNorm(width))
        self.layers = nn.ModuleList(CrossAttention(width) for _ in range(depth))
        self.row_head = nn.Linear(width, 1) if outputs >= rows else None
        further_outputs = outputs - rows if outputs >= rows else outputs
        self.observer_head = nn.Linear(width, further_outputs) if further_outputs else None

    def forward(self, observations: Tensor) -> Tensor:
        rows, numbers = _without_empty_rows(observations.float())
        is_filled = rows.abs().amax(dim=2) > 0
        tokens = self.encode(self.embed_row(rows) + self.embed_observer(rows[:, :1]))

        is_query = (rows[:, :, 0] != 0) & (self.row_head is not None)
        is_query[:, 0] |= self.observer_head is not None
        owners, positions = is_query.nonzero(as_tuple=True)
        queries = tokens.flatten(0, 1).index_select(0, owners * rows.shape[1] + positions)
        context = tokens.index_select(0, owners)
        attention_mask = torch.where(is_filled, 0.0, MASKED)[owners, None]
        for layer in self.layers:
            queries = layer(queries, context, attention_mask)

        outputs = []
        if self.observer_head:
            outputs.append(self.observer_head(queries[positions == 0]))
        if self.row_head:
            scores = queries.new_zeros(observations.shape[:2])
            outputs.append(scores.index_put((owners, numbers[owners, positions]), self.row_head(queries)[:, 0]))
        return torch.cat(outputs, dim=1)


def _without_empty_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the observations with as few rows as the fullest needs, and the number that each row had."""
    batch, count, features = rows.shape
    if count <= MAX_ROWS_AS_GIVEN or not batch:
        return rows, torch.arange(count, device=rows.device).expand(batch, count)
    is_filled = rows.abs().amax(dim=2) > 0
    is_filled[:, 0] = True
    numbers = is_filled.argsort(dim=1, descending=True, stable=True)[:, : int(is_filled.sum(dim=1).max())]
    kept = numbers + count * torch.arange(batch, device=rows.device)[:, None]
    return rows.flatten(0, 1).index_select(0, kept.flatten()).view(batch, -1, features), numbers
