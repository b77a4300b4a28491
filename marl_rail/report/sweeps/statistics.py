"""Statistics over a few seeds, as Agarwal et al. (2021) recommend them. Intervals are 95% percentile bootstrap ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marl_rail.sim.tables import Array

RESAMPLES = 10_000
CURVE_RESAMPLES = 2000
PERCENTILES = 2.5, 97.5


def interquartile_mean(values: Array) -> Array:
    """Return the mean along the last axis, without a quarter at each end, rounded down."""
    cut = values.shape[-1] // 4
    middle: Array = np.sort(values)[..., cut : values.shape[-1] - cut].mean(axis=-1)
    return middle


def aggregate_seeds(by_seed: list[float]) -> dict[str, Any]:
    """Return the mean and the IQM, each with its 95% percentile bootstrap interval unless there is only one seed."""
    values = np.array(by_seed)
    resamples = np.random.default_rng(0).choice(values, (RESAMPLES, len(values)))
    statistics: dict[str, Any] = {
        "by_seed": by_seed,
        "mean": float(values.mean()),
        "iqm": float(interquartile_mean(values)),
    }
    for name, resampled in (("mean", resamples.mean(axis=1)), ("iqm", interquartile_mean(resamples))):
        statistics[f"{name}_interval"] = np.percentile(resampled, PERCENTILES).tolist() if len(values) > 1 else None
    return statistics


def mean_curve(curves: Array) -> dict[str, list[float]]:
    """Return the mean of curves, which are [seed, point], and the `low` and `high` ends of its interval."""
    seeds = len(curves)
    counts = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), CURVE_RESAMPLES)
    low, high = np.percentile(counts @ curves / seeds, PERCENTILES, axis=0)
    return {"mean": curves.mean(axis=0).tolist(), "low": low.tolist(), "high": high.tolist()}


def probability_of_improvement(losses: Sequence[float], other_losses: Sequence[float]) -> dict[str, Any]:
    """Return how likely a seed of one method has a lower loss than a seed of the other. A tie counts a half."""
    wins = (1 + np.sign(np.subtract.outer(other_losses, losses))) / 2
    random = np.random.default_rng(0)
    others, own = (random.multinomial(seeds, np.full(seeds, 1 / seeds), CURVE_RESAMPLES) for seeds in wins.shape)
    resampled = ((others @ wins) * own).sum(axis=1) / wins.size
    interval = np.percentile(resampled, PERCENTILES).tolist() if wins.size > 1 else None
    return {"probability": float(wins.mean()), "interval": interval}


def performance_profile(by_seed: Sequence[Sequence[float | None]], thresholds: Array, sign: int) -> dict[str, Any]:
    """Return the share of the episodes that are at least as good as each threshold. An unsolved one never is.

    `sign` is 1 if lower values are better, and otherwise -1.
    """
    shares = [(sign * np.array(values, float)[:, None] <= sign * thresholds).mean(axis=0) for values in by_seed]
    return {"thresholds": thresholds.tolist(), **mean_curve(np.array(shares))}
