"""Train the shipped policy `timeline` on every kind of railway. Run it again to go on after an interruption.

It trains on generated railways, and on variants of six of the DISPLIB problems on which `search` was tuned.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail import train_policy
from marl_rail.formats.checkpoint import FILE_NAME
from support.inputs import PROBLEMS
from support.training_railways import write_circuits, write_problems, write_variants

LINES_SHARE = 3.0  # of the time, against the shares of the other railways
GENERATED_PROBLEMS = 2000
GENERATED_CIRCUITS = 600


class Variants(NamedTuple):
    """How the variants of one public problem are drawn."""

    family: str
    number: int
    max_shift: int  # in seconds
    kept_shares: tuple[float, float]  # the range of the share of its trains that a variant keeps


PUBLIC_PROBLEMS = {
    "nor2_4": Variants("nor", 200, 900, (0.8, 1)),
    **{f"wab_small_{number}": Variants("wab", 120, 2500, (0.85, 1)) for number in (2, 8, 12)},
    **{f"wab_large_{number}": Variants("wab", 70, 2500, (0.5, 0.7)) for number in (4, 8)},
}


def write_railways(folder: Path, problems: Path) -> None:
    """Write the railways that `others` names, unless an earlier run has."""
    if (folder / "wab").is_dir():
        return
    write_problems(folder / "problems", GENERATED_PROBLEMS, seed=0)
    for seed in range(GENERATED_CIRCUITS):
        write_circuits(folder / "circuits" / str(seed), seed)
    for name, (family, number, max_shift, kept_shares) in PUBLIC_PROBLEMS.items():
        write_variants(folder / family, problems / f"{name}.json.gz", number, max_shift, kept_shares)


def others(folder: Path) -> list[dict[str, Any]]:
    """Return `algo.others`. Their shares of the time are against LINES_SHARE."""
    # In a problem, a few decisions cost far more than all others, and their effects last.
    problem: dict[str, Any] = {"horizon": 20, "clip": 20, "margin": 0.1}
    return [
        {"env": str(folder / "problems"), "share": 0.5, "rules": {"shift": 120}, **problem},
        {"env": str(folder / "nor" / "*"), "share": 0.35, "envs": 64, "batch_size": 128, **problem},
        # Here a wait pays only if many more follow it, which a rollout of `safe` cannot show.
        {"env": str(folder / "wab" / "*"), "share": 2.2, "teacher": "search", "envs": 64, "clip": 1},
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    PROBLEMS.add_to(parser)
    parser.add_argument("--out", type=Path, default=Path("runs/timeline"))
    parser.add_argument("--minutes", type=float, default=180)
    parser.add_argument("--init", help="start from the weights of this run or shipped model")
    arguments = parser.parse_args()
    run = arguments.out / "run"
    if (run / FILE_NAME).exists():
        train_policy(resume=str(run))
        return
    PROBLEMS.require(arguments.inputs, [f"{name}.json.gz" for name in PUBLIC_PROBLEMS])
    railways = arguments.out / "railways"
    write_railways(railways, arguments.inputs)
    algo = {"name": "rollout", "others": others(railways), "share": LINES_SHARE, "learning_rate": 1e-3, "margin": 0.05}
    train_policy(
        env="lines",
        obs={"name": "timeline", "rival_ways": True},
        algo=algo,
        search={"iterations": 1000, "chains": 1},
        init=arguments.init,
        minutes=arguments.minutes,
        validation={"times": 2},
        compare=["safe"],
        out=str(run),
    )


if __name__ == "__main__":
    main()
