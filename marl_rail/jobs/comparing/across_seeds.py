"""Sum up the runs of a multirun: one row for each setting, across its seeds."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.jobs.config.keys import dotted
from marl_rail.jobs.config.stored import read_settings
from marl_rail.jobs.kinds.registry import measure_in
from marl_rail.report import still
from marl_rail.report.comparison import both_ways, print_table
from marl_rail.report.measure import charged
from marl_rail.report.seeds import seed_charts, seed_rows
from marl_rail.report.tracking import read_metrics
from marl_rail.sim.tables import Array

FORMAT = 1
FIGURES = "success_rate", "timeout_rate", "mean_return", "arrived"
RESAMPLES = 10_000
NOT_SETTINGS = ("seed", "test_seed", "wandb.")


def interquartile_mean(values: Array) -> Array:
    """Return the mean along the last axis, without a quarter at each end, rounded down (Agarwal et al., 2021)."""
    cut = values.shape[-1] // 4
    middle: Array = np.sort(values)[..., cut : values.shape[-1] - cut].mean(axis=-1)
    return middle


def across(by_seed: list[float]) -> dict[str, Any]:
    """Sum up a figure over the seeds. The intervals are 95% percentile bootstraps, and one seed gives none."""
    values = np.array(by_seed)
    drawn = np.random.default_rng(0).choice(values, (RESAMPLES, len(values)))
    figures: dict[str, Any] = {
        "by_seed": by_seed,
        "mean": float(values.mean()),
        "iqm": float(interquartile_mean(values)),
    }
    for name, resampled in (("mean", drawn.mean(axis=1)), ("iqm", interquartile_mean(drawn))):
        figures[f"{name}_interval"] = np.percentile(resampled, [2.5, 97.5]).tolist() if len(values) > 1 else None
    return figures


def sum_up(folder: Path, runs: list[Path]) -> None:
    if len(runs) < 2:
        return
    results = [json.loads((run / "results.json").read_text(encoding="utf-8")) for run in runs]
    groups: dict[tuple[str, str, bool], list[dict[str, Any]]] = {}
    for run, setting, result in zip(runs, _setting_names(runs), results, strict=True):
        for name, summary in both_ways(result["policies"]):
            found = {**summary, "run": run, "seed": result["seed"], "env": result["env"]}
            found["measure"] = measure_in(summary).name
            groups.setdefault((setting, name, summary["in_turn"]), []).append(found)
    _charge_failures([each for own in groups.values() for each in own])
    rows: list[dict[str, Any]] = []
    for (setting, name, _), own in groups.items():
        row = _row(setting, name, own)
        # A baseline gives the same under every setting that only concerns learning.
        same = [each for each in rows if name != "trained" and each | {"setting": setting} == row]
        if same:
            same[0]["setting"] = ""
        else:
            rows.append(row)
    rows.sort(key=lambda row: row["policy"] != "trained")
    write_atomically(folder / "summary.json", json.dumps({"format": FORMAT, "rows": rows}, indent=1) + "\n")
    histories = {key[0]: [_history(each["run"]) for each in own] for key, own in groups.items() if key[1] == "trained"}
    measures = {row["measure"]: measure_in(row) for row in rows}
    still.save(folder / "summary.png", seed_charts(rows, measures, histories))
    print(f"\nAcross seeds, {rows[0]['episodes']} episodes each")
    print_table(*seed_rows(rows, measures))
    print("IQM is the interquartile mean. Intervals are 95% bootstraps of the mean, over the seeds.")
    if not all(measure.values_unsolved for measure in measures.values()):
        print("An unsolved episode counts as the worst solved one.")
    print(f"Wrote {folder / 'summary.json'} and {folder / 'summary.png'}")


def _setting_names(runs: list[Path]) -> list[str]:
    """Name each run by the keys in which it differs. The defaults of another learner say nothing more."""
    settings = [dotted(read_settings(run)) for run in runs]

    def differs(key: str, own: dict[str, Any]) -> bool:
        group = f"{key.partition('.')[0]}.name"
        alike = [each for each in settings if key == group or each.get(group) == own.get(group)]
        return not key.startswith(NOT_SETTINGS) and any(each.get(key) != own[key] for each in alike)

    return [" ".join(f"{key.removesuffix('.name')}={own[key]}" for key in own if differs(key, own)) for own in settings]


def _charge_failures(summaries: list[dict[str, Any]]) -> None:
    for env in {each["env"] for each in summaries}:
        alike = [each for each in summaries if each["env"] == env]
        for summary, values in zip(alike, charged([each["by_episode"] for each in alike]), strict=True):
            summary["charged"] = float(values.mean())


def _row(setting: str, policy: str, seeds: list[dict[str, Any]]) -> dict[str, Any]:
    first = seeds[0]
    costs = [each["charged"] for each in seeds]
    return {
        "setting": setting,
        "policy": policy,
        **{key: first[key] for key in ("env", "safety", "in_turn", "episodes", "measure")},
        "seeds": [each["seed"] for each in seeds],
        **{key: across([each[key] for each in seeds]) for key in FIGURES if key in first},
        first["measure"]: None if np.isnan(costs).any() else across(costs),
    }


def _history(run: Path) -> list[dict[str, float]]:
    return read_metrics(run / "metrics.jsonl", np.inf)
