"""Sweeps end with one table, whose intervals are over seeds."""

import csv
import json
import shutil
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

import marl_rail
from marl_rail import InputError
from marl_rail.cli.multirun import note_job
from marl_rail.formats.checkpoint import read_checkpoint, write_checkpoint
from marl_rail.formats.results import write_results
from marl_rail.formats.sweep_jobs import SweepJob, read_job
from marl_rail.jobs.comparing.sweeps import aggregate_seeds, sum_up
from marl_rail.jobs.config.stored import read_settings, write_settings
from marl_rail.report.comparison import comparison_rows
from marl_rail.report.curves import comparison_charts
from marl_rail.report.sweeps.charts import sweep_charts
from marl_rail.sim.reader import Result
from paths import FORMAT1


def test_the_interquartile_mean_drops_the_outliers_and_the_interval_has_the_usual_width():
    assert {key: aggregate_seeds([0, 1, 2, 3, 94])[key] for key in ("mean", "iqm")} == {"mean": 20, "iqm": 2}
    values = np.random.default_rng(0).normal(size=400)
    low, high = aggregate_seeds(values.tolist())["mean_interval"]
    assert (low, high) == pytest.approx(values.mean() + np.array([-1.96, 1.96]) * values.std() / 20, abs=0.01)
    assert aggregate_seeds([1.0])["mean_interval"] is None


@pytest.mark.needs("stations")
def test_a_multirun_tests_all_seeds_on_the_same_episodes_and_sums_them_up(command, full_pictures):
    words = "algo=ppo", "algo.envs=8", "algo.hidden=[8]", "steps=1", "rules.patience=3", "episodes=20", "compare=[safe]"
    text = command(
        "train", "-m", "seed=1,2", "obs=vector,local", *words, "figures=[]", "wandb.mode=disabled", "out=all"
    ).stdout
    runs = [json.loads(Path(f"all/{k}/results.json").read_text()) for k in range(4)]
    assert len({str(run["policies"]["safe"]["by_episode"]) for run in runs}) == 1
    rows = json.loads(Path("all/summary.json").read_text())["rows"]
    jobs = [read_job(Path("all", str(k))) for k in range(4)]
    objectives = {obs: sum(job.objective for job in jobs if job.keys["obs"] == obs) for obs in ("vector", "local")}
    ranked = sorted(("vector", "local"), key=lambda obs: objectives[obs])
    assert [(row["setting"], row["policy"], row["in_turn"], row["seeds"]) for row in rows] == [
        *((f"obs={obs}", "trained", in_turn, [1, 2]) for obs in ranked for in_turn in (True, False)),
        ("", "safe", True, [1, 2]),
    ]
    vector = next(row for row in rows if row["setting"] == "obs=vector")
    assert vector["mean_return"]["by_seed"] == [runs[k]["policies"]["trained"]["mean_return"] for k in (0, 2)]

    assert text.count("Across seeds") == 1
    assert Path("all/summary.png").stat().st_size > 10_000


@pytest.mark.needs("stations")
def test_failing_the_hard_episodes_does_not_look_best():
    from marl_rail.kinds.stations.kind import Makespan

    def summary(steps):
        solved = [each for each in steps if each]
        rates = {"success_rate": len(solved) / 3, "timeout_rate": 1 - len(solved) / 3, "deadlock_rate": 0}
        rest = {"safety": False, "in_turn": False, "standard_error": None, "seconds": 0, "episodes": 3}
        return {"by_episode": steps, "mean_steps": np.mean(solved), **rates, **rest}

    summaries = {"gives_up": summary([5, None, None]), "finishes": summary([5, 10, 12])}
    assert comparison_charts(summaries, Makespan())[0].series[0].x.tolist() == [pytest.approx(29 / 3), 9]
    header, rows = comparison_rows(summaries, Makespan())
    assert (rows[0][header.index("time-out")], rows[0][header.index("choose")]) == ("66.7%", "at once")


def table_in(folder):
    return list(csv.DictReader(Path(folder, "summary.csv").read_text().splitlines()))


def stored_job(number, keys, objective, ticks):
    """A finished job of `train`, whose test episodes all took so many ticks."""
    from marl_rail.kinds.stations.kind import Makespan

    folder = Path(str(number))
    folder.mkdir()
    summary = Makespan().summarise([Result("solved", ticks, 0, (), (), ())]) | {"safety": False, "in_turn": True}
    write_results(folder, {"trained": summary}, env="station", seed=int(keys["seed"]))
    return SweepJob(folder, keys, objective)


@pytest.mark.needs("stations")
def test_a_sweep_is_ranked_by_validation_on_each_railway_whatever_the_tests_say(capsys):
    from marl_rail.kinds.stations.kind import Makespan

    figures = {("2", "0.1"): (9, 5), ("2", "0.2"): (7, 6), ("4", "0.1"): (11, 20), ("4", "0.2"): (12, 10)}
    jobs = []
    for seed, ((trains, rate), (objective, ticks)) in product((0, 1), figures.items()):
        keys = {"seed": str(seed), "trains": trains, "algo.learning_rate": rate, "obs": "vector"}
        jobs.append(stored_job(len(jobs), keys, objective + seed, ticks + 2 * seed))
    sum_up(Path(), jobs)
    columns = "trains", "algo.learning_rate", "validation", "mean_steps_low", "mean_steps", "mean_steps_high"
    assert [[float(row[key]) for key in columns] for row in table_in(".")] == [
        [2, 0.2, 7.5, 6, 7, 8],
        [2, 0.1, 9.5, 5, 6, 7],
        [4, 0.1, 11.5, 20, 21, 22],
        [4, 0.2, 12.5, 10, 11, 12],
    ]
    assert "lower is better: trains=2 algo.learning_rate=0.2 (1, 5)" in capsys.readouterr().out
    summary = json.loads(Path("summary.json").read_text())
    assert [best["folders"] for best in summary["best"]] == [["1", "5"], ["2", "6"]]
    chart = sweep_charts(summary["rows"], summary["swept"], {"mean_steps": Makespan()})[-1]
    line, interval = chart.series[:2]
    assert (chart.x.title, list(chart.x.ticks.values())) == ("trains", ["2", "4"])
    assert (line.name, line.y, interval.y[:2]) == ("algo.learning_rate=0.2", [7, 11], [6, 8])


@pytest.fixture
def seeds():
    """Two runs with the same settings. The second has no weights but 0, and always waits."""
    for seed in (0, 1):
        run = shutil.copytree(FORMAT1 / "run", Path("seeds", str(seed)))
        write_settings(run / "config.yaml", {"format": 1, **read_settings(run), "seed": seed})
    checkpoint = read_checkpoint(run)
    zeros = {name: 0 * weights for name, weights in checkpoint.weights.items()}
    write_checkpoint(run / "checkpoint.safetensors", replace(checkpoint, weights=zeros))
    return "seeds"


@pytest.mark.needs("stations")
def test_a_folder_of_seeds_is_a_policy_in_a_sweep_of_evaluate(command, seeds):
    words = "episodes=8", "rules.patience=3", "figures=[]", "out=table"
    text = command("evaluate", "-m", "trains=1,2", f"policy={seeds},safe", *words).stdout
    alone = marl_rail.evaluate_policies(["seeds/0", "seeds/1"], trains=2, episodes=8, rules={"patience": 3}, figures=[])
    solved = [summary["success_rate"] for summary in alone.values()]
    rows = table_in("table")
    assert [(row["trains"], row["policy"], row["seeds"]) for row in rows] == [
        (trains, *policy) for trains in "12" for policy in (("seeds", "2"), ("safe", "1"))
    ]
    assert solved[0] != solved[1]
    assert [float(rows[2][f"success_rate{end}"]) for end in ("_low", "", "_high")] == [
        min(solved),
        np.mean(solved),
        max(solved),
    ]
    pooled = json.loads(Path("table/2/results.json").read_text())["policies"]["seeds"]
    assert (pooled["episodes"], len(pooled["by_episode"]), pooled["success_rate"]) == (8, 8, np.mean(solved))
    assert "Best by" not in text, "test episodes choose no winner"
    assert "validation" not in rows[0]
    assert Path("table/multirun.yaml").exists()


@pytest.mark.needs("stations")
def test_a_folder_of_seeds_must_have_one_setting_and_serves_only_to_compare(seeds):
    with pytest.raises(InputError, match="name one run, such as seeds/0"):
        marl_rail.watch(seeds)
    run = Path(seeds, "1")
    write_settings(run / "config.yaml", {"format": 1, **read_settings(run), "safety": True})
    with pytest.raises(InputError, match="seeds/0 and seeds/1 differ in safety"):
        marl_rail.evaluate_policies([seeds])


@pytest.mark.needs("lines")
def test_a_sweep_of_schedule_names_its_best_and_refuses_a_bad_folder(command):
    text = command("schedule", "-m", "policy=path_to_destination,safe", "out=plans").stdout
    assert "Best by loss, where lower is better: policy=safe (plans/1)" in text
    delay = json.loads(Path("plans/1/results.json").read_text())["policies"]["safe"]["mean_delay"]
    assert float(table_in("plans")[0]["mean_delay"]) == delay
    assert "it is a file" in command("schedule", "-m", "seed=0,1", "out=plans/summary.csv", status=2).stderr


@pytest.mark.needs("stations")
@pytest.mark.skipif(not find_spec("optuna"), reason="the extra optuna is not installed")
def test_the_winner_of_optuna_is_printed_and_kept_in_out(command):
    words = "-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.sampler.seed=0", "figures=[]"
    words += "episodes=5", "policy=mcts", "mcts.iterations=9", "mcts.randomness=interval(0,1)", "out=tuned"
    text = command("evaluate", *words, "split=validation").stdout
    found = yaml.safe_load(Path("tuned/optimization_results.yaml").read_text())
    (best,) = json.loads(Path("tuned/summary.json").read_text())["best"]
    assert best["loss"] == found["best_value"]
    assert float(best["keys"]["mcts.randomness"]) == found["best_params"]["mcts.randomness"]
    assert f"mcts.randomness={best['keys']['mcts.randomness']} ({best['folders'][0]})" in text
    assert [path.name for path in Path().iterdir()] == ["tuned"]


def test_a_sweeper_gets_nothing_to_tune_on_from_test_episodes(monkeypatch):
    launch = OmegaConf.create({"runtime": {"choices": {"hydra/sweeper": "optuna"}}})
    monkeypatch.setattr(HydraConfig, "get", lambda: launch)
    with pytest.raises(InputError, match="add split=validation"):
        note_job(OmegaConf.create(), objective=None)


@pytest.mark.needs("stations")
def test_a_sweep_with_a_failed_job_sums_up_the_others_and_names_the_failure(command):
    done = command("evaluate", "-m", "rules.headway=1,-1,2", "episodes=2", "figures=[]", "out=all", status=2)
    assert "headway must be" in done.stderr
    rows = json.loads(Path("all/summary.json").read_text())["rows"]
    assert [row["setting"] for row in rows] == ["rules.headway=1", "rules.headway=2"]
