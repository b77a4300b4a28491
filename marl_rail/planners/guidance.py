"""What a policy tells a tree search about the states that the search reaches."""

from typing import NamedTuple

import numpy as np

from marl_rail.observations.arrays import highest
from marl_rail.sim.tables import Array

LOGIT_RANGE = 3.0  # between the logits of the best action and the worst, where a policy has no probabilities of its own


class Guidance(NamedTuple):
    """Each array has a row for each state."""

    logits: Array  # [state, action]: the priors are their softmax over the allowed actions
    values: Array | None = None  # from 0 for a sure failure to 1 for a finish without further delay
    discount: float = 1.0  # by which a value falls with each decision that is still to come


def softmax(logits: Array, masks: Array) -> Array:
    """Return the probability of each action, which is 0 where the mask forbids it."""
    allowed = np.where(masks, logits, -np.inf)
    weights = np.exp(allowed - allowed.max(axis=1, keepdims=True))
    probs: Array = weights / weights.sum(axis=1, keepdims=True)
    return probs


def logits_from(values: Array, masks: Array) -> Array:
    """Turn values of any scale into logits with the same order."""
    best = highest(values, masks)[:, None]
    shortfalls = np.where(masks, best - values, 0.0)
    logits: Array = -LOGIT_RANGE * shortfalls / (shortfalls.max(axis=1, keepdims=True) + 1e-9)
    return logits
