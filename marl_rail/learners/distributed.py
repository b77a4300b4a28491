"""What the workers of a data-parallel training exchange, through torch.distributed. One worker alone needs none of it.

All workers must make the same calls in the same order.
"""

import torch
from torch import Tensor, distributed, nn


def mean_over_workers(values: Tensor, workers: int) -> Tensor:
    """Return the mean of every worker's values."""
    if workers == 1:
        return values
    total = values.clone()
    distributed.all_reduce(total)
    return total / workers


def min_over_workers(number: float, workers: int) -> float:
    """Return the least of every worker's number."""
    if workers == 1:
        return number
    least = torch.tensor([number], dtype=torch.float64)
    distributed.all_reduce(least, distributed.ReduceOp.MIN)
    return float(least)


def average_gradients(network: nn.Module, workers: int) -> None:
    """Replace the network's gradients by their means over the workers, in one exchange."""
    if workers == 1:
        return
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in parameters]
    means = mean_over_workers(torch.cat([gradient.flatten() for gradient in gradients]), workers)
    for parameter, mean in zip(parameters, torch.split(means, [each.numel() for each in parameters]), strict=True):
        parameter.grad = torch.empty_like(parameter).copy_(mean.view(parameter.shape))  # in the parameter's layout
