"""How a trained policy does through `parallel_env`, with trains choosing in turn and all at once.

python benchmarks/simultaneous.py RUN
"""

import sys

import marl_rail
from marl_rail.sim.start import TEST_START

EPISODES = 1000


def success_rate(run: str, in_turn: bool) -> float:
    policy = marl_rail.load_policy(run)
    env = marl_rail.parallel_env("station", policy.obs, obs_options=policy.obs_options, in_turn=in_turn)
    env.simulation.split = TEST_START
    solved = 0
    for seed in range(EPISODES):
        observations, _ = env.reset(seed=seed)
        while env.agents:
            observations, *_ = env.step(policy.act(observations))
        solved += env.simulation.result().solved
    return solved / EPISODES


if __name__ == "__main__":
    for label, in_turn in (("in turn", True), ("all at once", False)):
        print(f"{label}: {success_rate(sys.argv[1], in_turn):.1%} of {EPISODES} held-out starts solved")
