"""Aggregate a metric over seeds: its mean and its interquartile mean (IQM), with bootstrap confidence intervals."""

from typing import Any

import numpy as np

from marl_rail.sim.tables import Array

RESAMPLES = 10_000


def interquartile_mean(values: Array) -> Array:
    """Return the mean along the last axis, without a quarter at each end, rounded down (Agarwal et al., 2021)."""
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
        statistics[f"{name}_interval"] = np.percentile(resampled, [2.5, 97.5]).tolist() if len(values) > 1 else None
    return statistics
