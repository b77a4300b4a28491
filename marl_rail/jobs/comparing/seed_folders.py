"""A folder of seeds is a policy: it holds runs that differ only in their seed, as `train -m seed=0,1,2` leaves them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint
from marl_rail.formats.files.safekeeping import in_natural_order
from marl_rail.jobs.config.keys import dotted
from marl_rail.jobs.config.stored import LEARNING_SHARE, read_settings
from marl_rail.learners.registry import load_trained
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import Simulation

MAY_DIFFER = "seed", "test_seed", "wandb.", "tensorboard", "preset"  # the values that a preset sets are compared


class SeedFolder(Policy):
    """A comparison lets each of its members play all episodes. It never plays by itself."""

    def __init__(self, runs: Sequence[Path], device: str | None) -> None:
        self.runs = runs
        settings = [dotted(read_settings(run)) for run in runs]
        _require_only_seeds_differ(runs, settings)
        self.seeds = [each["seed"] for each in settings]
        trained = [load_trained(run, device) for run in runs]
        for run, policy, own in zip(runs, trained, settings, strict=True):
            _require_finished(run, policy.checkpoint, own)
        self.members: list[Policy] = list(trained)

    def check(self, railway: Railway) -> None:
        for member in self.members:
            member.check(railway)

    def play(self, simulations: Simulation | Sequence[Simulation]) -> None:
        first = self.runs[0]
        raise InputError(f"{first.parent} is a folder of seeds, which serves to compare; name one run, such as {first}")


def runs_in(folder: Path) -> list[Path]:
    """Return the runs within a folder, unless it is a run itself."""
    if (folder / FILE_NAME).exists():
        return []
    return in_natural_order([path.parent for path in folder.glob(f"*/{FILE_NAME}")])


def members_of(policy: Policy) -> list[Policy]:
    """Return the policies of a folder of seeds, or just this one."""
    return policy.members if isinstance(policy, SeedFolder) else [policy]


def _require_finished(run: Path, checkpoint: Checkpoint, settings: Mapping[str, Any]) -> None:
    """Refuse a run that was stopped before its budget was spent, since it would count as a full seed."""
    steps = settings.get("steps")
    is_spent = checkpoint.steps >= steps if steps else checkpoint.seconds >= 60 * LEARNING_SHARE * settings["minutes"]
    cause = f"{run} was stopped after {checkpoint.steps:,} updates, so it is no full seed"
    require(is_spent or (run / "results.json").is_file(), f"{cause}; finish it with resume={run}, or move it away")


def _require_only_seeds_differ(runs: Sequence[Path], settings: Sequence[Mapping[str, Any]]) -> None:
    first = settings[0]
    for run, own in zip(runs, settings, strict=True):
        keys = [key for key in {**first, **own} if first.get(key) != own.get(key) and not key.startswith(MAY_DIFFER)]
        if keys:
            cause = f"{runs[0]} and {run} differ in {keys[0]}"
            raise InputError(f"{run.parent} is no folder of seeds: {cause}; train each setting into its own folder")
    seeds = [each["seed"] for each in settings]
    require(len(set(seeds)) == len(seeds), f"{runs[0].parent} is no folder of seeds: two of its runs have one seed")
