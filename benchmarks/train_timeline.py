"""Train the shipped policy `timeline`, or its version for one kind. Run it again to go on after an interruption.

They train on generated railways, and on variants of the DISPLIB problems on which `search` was tuned.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail import train_policy
from marl_rail.formats.checkpoint import FILE_NAME
from support.inputs import PROBLEMS
from support.training_railways import write_circuits, write_problems, write_variants

GENERATED_PROBLEMS = 4000
GENERATED_CIRCUITS = 600

Keys = dict[str, Any]


class Variants(NamedTuple):
    """How the variants of one public problem are drawn."""

    family: str
    number: int
    max_shift: int  # in seconds
    kept_shares: tuple[float, float]  # the range of the share of its trains that a variant keeps


PUBLIC_PROBLEMS = {
    "nor2_4": Variants("nor", 200, 900, (0.8, 1)),
    "nor4_small_4": Variants("large", 60, 600, (0.15, 0.35)),
    **{f"nor5_small_{number}": Variants("large", 25, 300, (0.1, 0.2)) for number in (2, 4)},
    "swi_4": Variants("large", 40, 200, (0.15, 0.3)),
    **{f"wab_small_{number}": Variants("wab", 120, 2500, (0.85, 1)) for number in (2, 8, 12)},
    **{f"wab_large_{number}": Variants("wab", 70, 2500, (0.5, 0.7)) for number in (4, 8)},
}
# In a problem, a few decisions cost far more than all others, and their effects last.
PROBLEM_ROLLOUTS: Keys = {"horizon": 20, "clip": 20, "margin": 0.1}
# On `wab`, a wait pays only if many more follow it, which a rollout of `safe` cannot show.
PROBLEM_TEACHER: Keys = {"teacher": "search", "horizon": 24, "envs": 64, "clip": 1}
PROBLEM_RULES: Keys = {"shift": 120}


def write_railways(folder: Path, problems: Path) -> None:
    """Write the railways that the recipes name, unless an earlier run has."""
    if (folder / "wab").is_dir():
        return
    PROBLEMS.require(problems, [f"{name}.json.gz" for name in PUBLIC_PROBLEMS])
    write_problems(folder / "problems", GENERATED_PROBLEMS, seed=0)
    for seed in range(GENERATED_CIRCUITS):
        write_circuits(folder / "circuits" / str(seed), seed)
    for name, (family, number, max_shift, kept_shares) in PUBLIC_PROBLEMS.items():
        write_variants(folder / family, problems / f"{name}.json.gz", number, max_shift, kept_shares)


def all_kinds(folder: Path) -> tuple[Keys, Keys]:
    """Return the keys of the railway and of the learner for `timeline`."""
    others = [
        {"env": str(folder / "problems"), "share": 0.5, "rules": PROBLEM_RULES, **PROBLEM_ROLLOUTS},
        {"env": str(folder / "nor" / "*"), "share": 0.35, "envs": 64, "batch_size": 128, **PROBLEM_ROLLOUTS},
        {"env": str(folder / "wab" / "*"), "share": 2.2, **PROBLEM_TEACHER},
        {"env": str(folder / "circuits" / "*"), "share": 0.5, "rules": {"days": 4}, "horizon": 8, "margin": 0.02},
        {"env": "generated", "share": 0.06, "size": [2, 5], "trains": [2, 4], "envs": 64, "horizon": 30},
        {"env": "junctions", "share": 0.02, "envs": 64, "horizon": 30},
        {"env": "corridors", "share": 0.06, "envs": 32, "horizon": 40, "margin": 0.3},
        # On a level, what a rollout saves is mostly noise, so the network is kept close to the rule.
        {
            "env": "flatland",
            "share": 0.3,
            "size": [0, 6],
            "envs": 64,
            "horizon": 0.2,
            "margin": 12,
            "max_decisions": 3000,
        },
    ]
    return {"env": "lines"}, {"others": others, "share": 3.0, "margin": 0.05}


def displib(folder: Path) -> tuple[Keys, Keys]:
    """Return the keys of the railway and of the learner for `timeline_displib`."""
    others = [
        {"env": str(folder / "nor" / "*"), "share": 0.3, "envs": 64, "batch_size": 128},
        {"env": str(folder / "large" / "*"), "share": 0.3, "envs": 64, "batch_size": 128, "margin": 0.2},
        # Each entry has a replay buffer of its own, and a teacher's samples are dear.
        *(
            {"env": str(folder / "wab" / f"wab_{name}_*"), "share": 0.55, **PROBLEM_TEACHER}
            for name in ("small_2", "small_8", "small_12", "large")
        ),
    ]
    railway = {"env": str(folder / "problems"), "rules": PROBLEM_RULES}
    return railway, {"others": others, "epsilon": 0.005, **PROBLEM_ROLLOUTS}


def flatland(folder: Path) -> tuple[Keys, Keys]:
    """Return the keys of the railway and of the learner for `timeline_flatland`.

    What a rollout saves is mostly noise, so it takes many samples, and those are cheapest on small levels.
    """
    rollouts = {"envs": 192, "horizon": 5, "margin": 0.25, "clip": 12, "epsilon": 0.003, "max_decisions": 700}
    railway = {"env": "flatland", "size": [1, 3], "rules": {"wait": 3}}  # the wait of `evaluate`, and not the preset's
    return railway, {**rollouts, "batch_size": 512, "learning_rate": 7e-4}


RECIPES = {"timeline": all_kinds, "timeline_displib": displib, "timeline_flatland": flatland}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    PROBLEMS.add_to(parser)
    parser.add_argument("--model", choices=RECIPES, default="timeline")
    parser.add_argument("--out", type=Path, help="by default, runs/ and the name of the model")
    parser.add_argument("--minutes", type=float, default=180)
    parser.add_argument("--init", help="start from the weights of this run or shipped model")
    parser.add_argument("--seed", type=int, default=0, help="another one gives a further training new episodes")
    arguments = parser.parse_args()
    out = arguments.out or Path("runs", arguments.model)
    run = out / "run"
    if (run / FILE_NAME).exists():
        train_policy(resume=str(run))
        return
    if RECIPES[arguments.model] is not flatland:
        write_railways(out / "railways", arguments.inputs)
    railway, algo = RECIPES[arguments.model](out / "railways")
    train_policy(
        **railway,
        obs={"name": "timeline", "rival_ways": True},
        algo={"name": "rollout", "learning_rate": 1e-3, **algo},
        search={"iterations": 1000, "chains": 1},
        init=arguments.init,
        seed=arguments.seed,
        minutes=arguments.minutes,
        validation={"times": 2},
        compare=["safe"],
        out=str(run),
    )


if __name__ == "__main__":
    main()
