import json
from pathlib import Path

import numpy as np
import pytest

from marl_rail.jobs.comparing.across_seeds import across
from marl_rail.jobs.kinds.routing import Ticks
from marl_rail.report.comparison import comparison_rows
from marl_rail.report.curves import comparison_charts


def test_the_interquartile_mean_drops_the_outliers_and_the_interval_has_the_usual_width():
    assert {key: across([0, 1, 2, 3, 94])[key] for key in ("mean", "iqm")} == {"mean": 20, "iqm": 2}
    values = np.random.default_rng(0).normal(size=400)
    low, high = across(values.tolist())["mean_interval"]
    assert (low, high) == pytest.approx(values.mean() + np.array([-1.96, 1.96]) * values.std() / 20, abs=0.01)
    assert across([1.0])["mean_interval"] is None


def test_a_multirun_tests_all_seeds_on_the_same_episodes_and_sums_them_up(command):
    words = "algo=ppo", "algo.envs=8", "algo.hidden=[8]", "steps=1", "rules.patience=3", "episodes=20", "compare=[safe]"
    text = command(
        "train", "-m", "seed=1,2", "obs=vector,local", *words, "figures=[]", "wandb.mode=disabled", "out=all"
    ).stdout
    runs = [json.loads(Path(f"all/{k}/results.json").read_text()) for k in range(4)]
    assert len({str(run["policies"]["safe"]["by_episode"]) for run in runs}) == 1
    rows = json.loads(Path("all/summary.json").read_text())["rows"]
    assert [(row["setting"], row["policy"], row["in_turn"], row["seeds"]) for row in rows] == [
        *((f"obs={obs}", "trained", in_turn, [1, 2]) for obs in ("vector", "local") for in_turn in (True, False)),
        ("", "safe", True, [1, 2]),
    ]
    assert rows[0]["mean_return"]["by_seed"] == [runs[k]["policies"]["trained"]["mean_return"] for k in (0, 2)]
    assert text.count("Across seeds") == 1
    assert Path("all/summary.png").stat().st_size > 10_000


def test_failing_the_hard_episodes_does_not_look_best():
    def summary(steps):
        solved = [each for each in steps if each]
        rates = {"success_rate": len(solved) / 3, "timeout_rate": 1 - len(solved) / 3, "deadlock_rate": 0}
        rest = {"safety": False, "in_turn": False, "standard_error": None, "seconds": 0, "episodes": 3}
        return {"by_episode": steps, "mean_steps": np.mean(solved), **rates, **rest}

    summaries = {"gives_up": summary([5, None, None]), "finishes": summary([5, 10, 12])}
    assert comparison_charts(summaries, Ticks())[0].series[0].x.tolist() == [pytest.approx(29 / 3), 9]
    header, rows = comparison_rows(summaries, Ticks())
    assert (rows[0][header.index("time-out")], rows[0][header.index("choose")]) == ("66.7%", "at once")
