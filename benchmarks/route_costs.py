"""Fit the route costs of `obs=paths` by CMA-ES, and print them. This takes about a quarter of an hour of one core.

Costs are judged by `safe` on generated training levels. Each generation has levels of its own.
"""

import cma
import numpy as np

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.jobs.kinds.flatland import FlatlandKind
from marl_rail.sim.rulebooks.flatland.laying import LARGEST_COST, RouteCosts
from marl_rail.sim.tables import Array

LEVELS = {3: 8, 4: 12, 5: 10, 6: 6, 7: 5, 8: 4, 9: 2, 10: 1, 11: 1}  # of each size, in a generation
GENERATIONS = 16
POPULATION = 12
SMALL_COST = 20  # costs are searched by their logarithms, with this much added so that 0 can be reached


def costs_at(point: Array) -> RouteCosts:
    """Return the costs that a point of the search stands for."""
    return RouteCosts(*np.clip(np.exp(point) - SMALL_COST, 0, LARGEST_COST).astype(int).tolist())


def loss(costs: RouteCosts, starts: list[Simulation]) -> float:
    """Return what `safe` loses in score and arrivals on these levels, as validation counts it."""
    episodes = [start.copy() for start in starts]
    for episode in episodes:
        episode.set_route_costs(costs.packed())
    load_policy("safe").play(episodes)
    measure = FlatlandKind.measure
    return measure.objective(measure.summarise([episode.result() for episode in episodes]), starts[0].source)


def main() -> None:
    railways = [railway for size, count in LEVELS.items() for railway in [load_railway("flatland", size=size)] * count]
    first = np.log(np.array(RouteCosts()) + SMALL_COST)
    search = cma.CMAEvolutionStrategy(first, 1.0, {"popsize": POPULATION, "seed": 1, "verbose": -9})
    means = []
    for generation in range(GENERATIONS):
        seeds = range(generation * len(railways), (generation + 1) * len(railways))
        starts = [Simulation(railway, seed, True, split="train") for railway, seed in zip(railways, seeds, strict=True)]
        points = search.ask()
        losses = [loss(costs_at(point), starts) for point in points]
        search.tell(points, losses)
        means.append(search.mean)
        print(f"{np.mean(losses):.4f} against the mask's {loss(RouteCosts(), starts):.4f}", flush=True)
    print(costs_at(np.mean(means[GENERATIONS // 2 :], axis=0)))  # one generation's is noisy


if __name__ == "__main__":
    main()
