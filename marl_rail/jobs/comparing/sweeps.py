"""Sum up the jobs of a sweep: one row for each setting and policy, across its seeds."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.formats.sweep_jobs import SweepJob
from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.jobs.kind import measure_in
from marl_rail.jobs.outputs import keep_users_files
from marl_rail.report.comparison import both_ways, print_table
from marl_rail.report.measure import seeds_of
from marl_rail.report.sweeps.charts import improvement_charts, profile_charts, row_name, sweep_charts, validation_curves
from marl_rail.report.sweeps.statistics import aggregate_seeds, performance_profile, probability_of_improvement
from marl_rail.report.sweeps.tables import METRICS, Row, csv_rows, setting_text, short_setting, table_rows
from marl_rail.report.tracking import read_metrics
from marl_rail.sim.tables import Array

FORMAT = 1
TRAINED = "trained"
NOT_SETTINGS = "seed", "test_seed", "policy", "out", "wandb", "hydra"
# Metrics compare only where these keys agree, and all rules but those that concern how a policy learns or is asked.
RAILWAY_KEYS = "env", "size", "trains", "timetable", "timetables", "days", "priorities", "state", "split", "rules"
POLICY_RULES = "rules.reward", "rules.deadlock_penalty", "rules.routine_rate", "rules.wait", "rules.patience"
SUMMARIES = "summary.json", "summary.csv", "summary.png"

PROFILE_POINTS = 50
MAX_ROWS_IN_ALL_PAIRS = 12  # with more, only the first is compared with the others

Item = TypeVar("Item")


class SeedResult(NamedTuple):
    """How one seed of one policy did in one job."""

    job: SweepJob
    keys: dict[str, str]  # those that the sweep varies, apart from the seed and the policy
    policy: str
    seed: int
    env: str
    summary: dict[str, Any]
    objective: float | None  # a job has one only for its first policy


def sum_up(folder: Path, jobs: Sequence[SweepJob], ranked_by: str = "validation") -> None:
    """Print one table, and write summary.json, summary.csv and summary.png. `ranked_by` names the jobs' objective."""
    from marl_rail.report import still  # matplotlib is slow to import

    swept = _swept_keys(jobs)
    samples = [sample for job in jobs for sample in _samples(job, swept)]
    railways = [_rows(alike) for alike in _grouped(samples, lambda sample: _of_railway(sample.keys))]
    rows = [row for alike in railways for row in alike]
    winners = [alike[0] for alike in railways if _has_a_winner(alike)]
    best = [{key: row[key] for key in ("policy", "keys", "folders")} | {"loss": row["loss"]["mean"]} for row in winners]
    improvements = [pair for alike in railways for pair in _improvements(alike, rows)]
    content = {"format": FORMAT, "swept": swept, "best": best, "rows": rows, "probability_of_improvement": improvements}
    measures = {row["measure"]: measure_in(row) for row in rows}
    if not _has_had_a_sweep(folder):
        keep_users_files(folder / name for name in SUMMARIES)
    write_atomically(folder / "summary.json", json.dumps(content, indent=1) + "\n")
    write_rows(folder / "summary.csv", *csv_rows(rows, swept, measures, ranked_by))
    leaders = {_position(alike[0], rows) for alike in railways}
    of_leaders = [pair for pair in improvements if pair["row"] in leaders]
    charts = [*sweep_charts(rows, swept, measures), *improvement_charts(of_leaders, rows)]
    still.save(
        folder / "summary.png", [*charts, *profile_charts(railways, measures), *validation_curves(_histories(rows))]
    )

    print("\nAcross seeds")
    print_table(*table_rows(rows, swept, measures, ranked_by))
    print("IQM is the interquartile mean. Intervals are 95% bootstrap confidence intervals of the mean over the seeds.")
    if not all(measure.values_unsolved for measure in measures.values()):
        print("An unsolved episode counts as the worst solved one.")
    _print_improvements(of_leaders, rows)
    for row in winners:
        name = setting_text(row["keys"] if row["policy"] == TRAINED else {"policy": row["policy"], **row["keys"]})
        print(f"Best by {ranked_by}, where lower is better: {name} ({', '.join(row['folders'])})")
    print(f"Wrote {folder / 'summary.csv'}, {folder / 'summary.json'} and {folder / 'summary.png'}")


def _has_had_a_sweep(folder: Path) -> bool:
    try:
        return {"format", "swept", "rows"} <= set(json.loads((folder / "summary.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return False


def _position(row: Row, rows: Sequence[Row]) -> int:
    return next(position for position, each in enumerate(rows) if each is row)


def _improvements(alike: Sequence[Row], rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Return the probability of improvement for pairs of one railway's rows, which are named by their positions."""
    measure = measure_in(alike[0])
    losses = {
        _position(row, rows): [measure.sign * value for value in row[measure.name]["by_seed"]]
        for row in alike
        if row[measure.name]
    }
    pairs = list(permutations(losses, 2))
    if len(losses) > MAX_ROWS_IN_ALL_PAIRS:
        pairs = pairs[: len(losses) - 1]
    return [
        {"row": row, "over": other, **probability_of_improvement(losses[row], losses[other])} for row, other in pairs
    ]


def _print_improvements(pairs: Sequence[Mapping[str, Any]], rows: Sequence[Row]) -> None:
    """Print the pairs in which at least one side has several seeds."""
    table = [
        [
            *(row_name(rows[pair[side]], rows) for side in ("row", "over")),
            f"{pair['probability']:.0%}",
            " to ".join(f"{end:.0%}" for end in pair["interval"]),
        ]
        for pair in pairs
        if pair["interval"]
    ]
    if table:
        print("\nProbability of improvement: how likely one seed is to beat one seed of the other on the test episodes")
        print_table(["policy", "over", "probability", "interval"], table)


def _has_a_winner(rows: Sequence[Row]) -> bool:
    """Tell whether several settings or policies of a railway have an objective, by which one of them is the best."""
    return len({(row["setting"], row["policy"]) for row in rows if row["loss"]}) > 1


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Return the items in groups with the same key, in the order in which the groups first appear."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _swept_keys(jobs: Sequence[SweepJob]) -> list[str]:
    given = dict.fromkeys(key for job in jobs for key in job.keys)
    settings = [key for key in given if key.partition(".")[0] not in NOT_SETTINGS]
    return [key for key in settings if len({job.keys.get(key) for job in jobs}) > 1]


def _of_railway(keys: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    return tuple(
        (key, value) for key, value in keys.items() if key.partition(".")[0] in RAILWAY_KEYS and key not in POLICY_RULES
    )


def _samples(job: SweepJob, swept: Sequence[str]) -> Iterable[SeedResult]:
    results = json.loads((job.folder / "results.json").read_text(encoding="utf-8"))
    keys = {key: job.keys[key] for key in swept if key in job.keys}
    first_policy = next(iter(results["policies"]))
    for policy, summary in both_ways(results["policies"]):
        objective = job.objective if policy == first_policy else None
        for own in seeds_of(summary):
            yield SeedResult(job, keys, policy, own.get("seed", results["seed"]), results["env"], dict(own), objective)


def _rows(samples: Sequence[SeedResult]) -> list[Row]:
    """Return the rows of one railway. Those with an objective come first, from the best to the worst."""
    imputed = measure_in(samples[0].summary).imputed([sample.summary["by_episode"] for sample in samples])
    for sample, values in zip(samples, imputed, strict=True):
        sample.summary["imputed_mean"] = float(values.mean())
    alike = _grouped(samples, lambda sample: (*sample.keys.items(), sample.policy, sample.summary["in_turn"]))
    solved = [value for sample in samples for value in sample.summary["by_episode"] if value is not None]
    thresholds = np.unique(np.quantile(solved, np.linspace(0, 1, PROFILE_POINTS), method="nearest") if solved else [])
    rows = [_row(group, thresholds) for group in alike]
    if any(row["policy"] == TRAINED for row in rows):
        rows = [row for of_policy in _grouped(rows, lambda row: row["policy"]) for row in _without_repeats(of_policy)]
    return sorted(rows, key=lambda row: row["loss"]["mean"] if row["loss"] else np.inf)


def _without_repeats(rows: list[Row]) -> list[Row]:
    """Keep one row of a baseline that gives the same under every setting, since those only concern learning."""
    first = rows[0]
    metrics = "safety", "in_turn", "success_rate", first["measure"]
    if first["policy"] == TRAINED or any(row[key] != first[key] for row in rows for key in metrics):
        return rows
    keys = dict(_of_railway(first["keys"]))
    return [first | {"keys": keys, "setting": setting_text(keys)}]


def _row(samples: Sequence[SeedResult], thresholds: Array) -> Row:
    first = samples[0]
    by_seed = _grouped(samples, lambda sample: sample.seed)

    def over_seeds(metric: Callable[[SeedResult], float]) -> dict[str, Any] | None:
        """A seed that stands in several jobs counts once, with its mean."""
        values = [float(np.mean([metric(sample) for sample in of_seed])) for of_seed in by_seed]
        return None if np.isnan(values).any() else aggregate_seeds(values)

    def of_summaries(key: str) -> dict[str, Any] | None:
        return over_seeds(lambda sample: sample.summary[key])

    measure = measure_in(first.summary)
    episodes = [[value for sample in of_seed for value in sample.summary["by_episode"]] for of_seed in by_seed]
    return {
        "setting": setting_text(first.keys),
        "keys": first.keys,
        "policy": first.policy,
        "env": first.env,
        **{key: first.summary[key] for key in ("safety", "in_turn", "episodes")},
        "measure": measure.name,
        "seeds": [of_seed[0].seed for of_seed in by_seed],
        "folders": list(dict.fromkeys(str(sample.job.folder) for sample in samples)),
        "loss": over_seeds(lambda sample: np.nan if sample.objective is None else sample.objective),
        **{key: of_summaries(key) for key in METRICS if key in first.summary},
        measure.name: of_summaries("imputed_mean"),
        "profile": performance_profile(episodes, thresholds, measure.sign),
    }


def _histories(rows: Sequence[Row]) -> dict[str, list[list[dict[str, float]]]]:
    """Return the metrics of each run, by its setting."""
    folders = {short_setting(row["keys"]): row["folders"] for row in rows if row["policy"] == TRAINED}
    return {
        setting: [read_metrics(Path(run, "metrics.jsonl"), np.inf) for run in runs] for setting, runs in folders.items()
    }
