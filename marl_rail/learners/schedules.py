"""Values that change as training goes on. `progress` runs from 0 to 1 over the whole training."""

from typing import Any


def linear_schedule(start: float, end: float, progress: float, duration: float = 1.0) -> float:
    """Return a value that goes from `start` to `end` over the first `duration` of the training, and then stays."""
    elapsed = min(1.0, progress / duration) if duration else 1.0
    return start + elapsed * (end - start)


def anneal_learning_rate(optimizer: Any, initial: float, progress: float, final_fraction: float = 0.05) -> None:
    """Set a torch optimiser's learning rate, which falls linearly from `initial` to `final_fraction` of that."""
    optimizer.param_groups[0]["lr"] = initial * linear_schedule(1.0, final_fraction, progress)
