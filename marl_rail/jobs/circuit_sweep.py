"""How a circuit's throughput grows with its number of trains."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from marl_rail.cluster import Cluster
from marl_rail.errors import InputError, require, require_one_of
from marl_rail.jobs.comparison import Episode, compare
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.planners.policy import Policy
from marl_rail.railway.circuits import circuit_railway, overfull
from marl_rail.railway.model import Railway

WORTHWHILE = 0.1  # of what the first train carries
BEYOND = 2  # trains tried after the last worthwhile one
MOST_TRAINS = 100


def check_sweep(railway: Railway, name: str, policy: Policy) -> None:
    if railway.operations is None:
        raise InputError(f"sweep is for circuits, and {railway.name} has none")
    require_one_of("sweep", name, [circuit.name for circuit in railway.operations.circuits])
    fixed = isinstance(policy, TrainedPolicy) and policy.obs == "meet"
    require(not fixed, "a policy on obs=meet knows one number of trains; sweep with policy=first_come or mcts")


def sweep(
    railway: Railway, name: str, policy: Policy, seeds: Sequence[int], cluster: Cluster | None = None
) -> dict[str, Any]:
    """From one train up, until more no longer help or fit."""
    assert railway.operations
    rows: list[dict[str, Any]] = []
    enough, present = None, next(each.trains for each in railway.operations.circuits if each.name == name)
    for trains in range(1, MOST_TRAINS + 1):
        circuits = (
            replace(c, trains=trains if c.name == name else c.trains, positions=()) for c in railway.operations.circuits
        )
        operations = replace(railway.operations, circuits=tuple(circuits))
        if overfull(operations) or (enough and trains > max(present, enough + BEYOND)):
            break
        changed = circuit_railway(operations, railway.rules, railway.name)
        try:
            episodes = [Episode(changed, seed) for seed in seeds]
            (summary,) = compare({f"{trains} trains": policy}, episodes, True, cluster=cluster).values()
        except InputError:
            if not rows:
                raise
            break  # no start was found for so many
        cycles = summary["cycles"][name]["per_day"]
        if rows and not enough and cycles - rows[-1]["cycles_per_day"] < WORTHWHILE * rows[0]["cycles_per_day"]:
            enough = trains - 1
        rows.append(
            {
                "trains": trains,
                "cycles_per_day": cycles,
                "cycle_minutes": summary["cycle_minutes"][name],
                "other_cycles_per_day": sum(own["per_day"] for own in summary["cycles"].values()) - cycles,
                "waiting_per_day": summary["waiting_per_day"],
            }
        )
    return {"circuit": name, "enough_trains": enough, "rows": rows}
