"""The statistics over seeds that a sweep reports."""

import json
from pathlib import Path

import numpy as np
import pytest

from budgets import SMALL_WORDS
from marl_rail.report.sweeps.charts import validation_curves
from marl_rail.report.sweeps.statistics import performance_profile, probability_of_improvement


def test_the_probability_of_improvement_counts_pairs_of_seeds_and_a_tie_as_a_half():
    found = probability_of_improvement([1, 2, 5], [2, 3])
    assert found["probability"] == pytest.approx((2 + 1.5 + 0) / 6)
    assert found["interval"][0] < found["probability"] < found["interval"][1]
    assert probability_of_improvement([1, 2], [3]) == {"probability": 1, "interval": [1, 1]}
    assert probability_of_improvement([4], [3]) == {"probability": 0, "interval": None}


@pytest.mark.parametrize(("sign", "mean"), [(1, [0.25, 0.625, 0.875]), (-1, [0.875, 0.625, 0.25])])
def test_a_profile_never_counts_an_unsolved_episode(sign, mean):
    profile = performance_profile([[1, 2, 3, None], [1, 2, 2, 3]], np.array([1, 2, 3]), sign)
    assert profile["mean"] == mean
    assert (min(profile["low"]), max(profile["high"])) == (0.25, 1)


def test_a_learning_curve_has_the_interval_over_its_seeds():
    runs = [
        [{"step": k, "train/decisions": 10 * k, "validation/success_rate": k * rate} for k in (1, 2)]
        for rate in (0.1, 0.3)
    ]
    (chart,) = validation_curves({"algo=a": runs})
    band, line = chart.series
    assert (line.x[-1], band.y[-1], line.y[-1], band.ends[-1]) == pytest.approx((20, 0.2, 0.4, 0.6))


@pytest.mark.needs("stations")
def test_a_sweep_reports_them(command):
    words = (
        "obs=vector",
        "steps=2",
        "episodes=12",
        "compare=[safe]",
        "figures=[]",
        "wandb.mode=disabled",
        "in_turn=true",
    )
    done = command("train", "-m", "seed=0,1", *SMALL_WORDS, *words, "rules.patience=3", "out=sweep")
    summary = json.loads(Path("sweep/summary.json").read_text())
    trained, safe = summary["rows"]
    assert (trained["profile"]["mean"][-1], safe["profile"]["mean"][-1]) == (trained["success_rate"]["mean"], 1)
    pairs = [(pair["row"], pair["over"], pair["probability"]) for pair in summary["probability_of_improvement"]]
    assert pairs == [(0, 1, 0), (1, 0, 1)]
    assert "Probability of improvement" in done.stdout
