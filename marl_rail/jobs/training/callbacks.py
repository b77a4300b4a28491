"""Callbacks: a user's functions that the training calls after each validation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

from marl_rail.errors import InputError, require
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.plugins import Registry
from marl_rail.report.measure import Summary

OWN_COLUMNS = "format", "step", "seconds", "objective"  # of metrics.jsonl


@dataclass
class Progress:
    """What a callback is told of the training, and its means to steer that.

    >>> def stop_at_once(progress):
    ...     progress.log(solved=progress.validation["success_rate"])
    ...     progress.stop()
    >>> run = marl_rail.train_policy(obs="vector", callbacks=[stop_at_once], steps=20, episodes=2, compare=[])
    <BLANKLINE>
    station, 2 episodes
    ...
    """

    updates: int
    decisions: int  # made in the training episodes; 0 if the learner does not count them
    seconds: float
    validation: Summary = field(repr=False)  # of `policy`, with the fields of a policy in results.json
    _make_policy: Callable[[], TrainedPolicy] = field(repr=False)
    logged: dict[str, float] = field(default_factory=dict)
    is_stopped: bool = False

    @cached_property
    def policy(self) -> TrainedPolicy:
        """Return the policy that has just been validated. Further training leaves it as it is."""
        return self._make_policy()

    def log(self, **figures: Any) -> None:
        """Add these numbers to metrics.jsonl, W&B and TensorBoard, under their names."""
        for name, value in figures.items():
            require(name not in OWN_COLUMNS, f"progress.log: the run logs {name} itself; choose another name")
            number = value.item() if getattr(value, "shape", None) == () else value
            if not isinstance(number, Real):
                raise InputError(f"progress.log takes numbers, and {name} is {value!r}")
            self.logged[name] = float(number)

    def stop(self) -> None:
        """End the training after this validation. The run is then saved, compared and reported as usual."""
        self.is_stopped = True


Callback = Callable[[Progress], object]
CALLBACKS: Registry[Any] = Registry("callbacks")


def register_callback(name: str, callback: Callback | type) -> None:
    """Make `callbacks=[name]` available. Of a class, each run makes its own object, and calls that.

    >>> def log_timeouts(progress):
    ...     progress.log(timeouts=progress.validation["timeout_rate"])
    >>> marl_rail.register_callback("log_timeouts", log_timeouts)
    """
    require(callable(callback), f"{callback!r} is no callback, since it cannot be called")
    CALLBACKS.add(name, callback, callback)


def callbacks_from(choices: Iterable[Any]) -> list[Callback]:
    """Return the callbacks that the key `callbacks` lists, each by its name or as a function."""
    callbacks = []
    for choice in choices:
        callback = CALLBACKS[choice] if isinstance(choice, str) else choice
        callback = callback() if isinstance(callback, type) else callback
        require(callable(callback), f"callbacks takes functions and registered names, not {choice!r}")
        callbacks.append(callback)
    return callbacks
