"""The example workbook of the Train Operations Simulator: cycle times, waiting and speed. Run nothing beside it."""

import argparse
import time
from functools import partial
from statistics import median

from marl_rail import Simulation, load_railway
from marl_rail.planners.rules import RULES
from support.common import evaluated, fill_page, kept, machine, parse_arguments, table, trained, training_seconds
from support.inputs import WORKBOOK

STEPS = 4000
EPISODES = 8
TIMED_RUNS = 15
ORIGINAL = {"Circuit A": 671, "Circuit B": 350, "Circuit C": 164}


def seconds_for_200_days(workbook: str) -> float:
    """From the random start to the end, with every move logged."""
    railway = load_railway(workbook)
    times = []
    for seed in range(TIMED_RUNS):
        started = time.perf_counter()
        RULES["first_come"].play([Simulation(railway, seed, logged=True)])
        times.append(time.perf_counter() - started)
    return median(times)


def main(workbook: str) -> None:
    run = trained("circuits/actor_critic", env=workbook, obs="meet", algo="actor_critic", steps=STEPS)
    policies = {"first_come": "first_come", "actor_critic": str(run)}
    results = {
        name: kept(f"circuits/{name}", partial(evaluated, workbook, policy, EPISODES))
        for name, policy in policies.items()
    }
    baseline = results["first_come"]
    rows = [
        ["Free cycle", *baseline["free_cycle_minutes"].values(), "", "", ""],
        ["*The original simulator, first come*", *ORIGINAL.values(), "1,345 to 1,491", "", ""],
    ]
    for name, own in results.items():
        cycles = (f"{each['mean']:.1f} ± {each['interval']:.1f}" for each in own["cycles"].values())
        waiting = own["waiting_per_day"]
        change = own["waiting_per_day"] / baseline["waiting_per_day"] - 1
        rows.append(
            [f"`{name}`", *cycles, f"{waiting:,.0f}", f"{change:+.1%}" if change else "", f"{own['deadlock_rate']:.0%}"]
        )
    timing = (
        f"Training took {training_seconds(run) / 60:.1f} minutes. 200 days under `first_come` take"
        f" {kept('circuits/speed', partial(seconds_for_200_days, workbook)):.3f} s on one of {machine()}."
    )
    header = ["", *ORIGINAL, "Waiting a day", "Against `first_come`", "Deadlock"]
    fill_page("railways/circuits.md", {"results": f"{table(header, rows)}\n\n{timing}"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    WORKBOOK.add_to(parser)
    path = parse_arguments(parser).inputs
    WORKBOOK.require(path)
    main(str(path))
