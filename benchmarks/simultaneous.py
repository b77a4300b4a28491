"""How a trained policy does through `parallel_env`, with trains choosing in turn and all at once.

python benchmarks/simultaneous.py RUN
"""

import sys

import numpy as np

import marl_rail

EPISODES = 1000


def solved_steps(run: str, in_turn: bool) -> list[int]:
    policy = marl_rail.load_policy(run)
    steps = []
    env = marl_rail.parallel_env(
        "station", str(policy.obs), obs_options=policy.obs_options, split="test", in_turn=in_turn
    )
    for seed in range(EPISODES):
        observations, _ = env.reset(seed=seed)
        while env.agents:
            observations, *_ = env.step(policy.act(observations))
        if (result := env.simulation.result()).solved:
            steps.append(result.steps)
    return steps


if __name__ == "__main__":
    for label, in_turn in (("in turn", True), ("at once", False)):
        steps = solved_steps(sys.argv[1], in_turn)
        print(f"{label}: {len(steps) / EPISODES:.1%} of {EPISODES} test starts solved, in {np.mean(steps):.2f} ticks")
