"""Stable-Baselines3's PPO through SuperSuit, which shows each train to it as an environment of its own.

python examples/sb3_ppo.py [STEPS]
"""

import sys

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import marl_rail

COPIES = 4
TEST_EPISODES = 100


def success_rate(model: PPO) -> float:
    env = marl_rail.parallel_env("station", "routes", mask="info", split="test")
    solved = 0
    for seed in range(TEST_EPISODES):
        observations, infos = env.reset(seed=seed)
        while env.agents:
            actions, _ = model.predict(np.stack([observations[train] for train in env.agents]))
            observations, _, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        solved += infos["train_0"]["outcome"] == "solved"
    return solved / TEST_EPISODES


def main(steps: int = 200_000) -> None:
    set_random_seed(0)
    # The wrappers need a plain Box, and every train to the end. PPO ignores the mask, so a masked action waits.
    railway = marl_rail.parallel_env("station", "routes", mask="info", fixed_population=True, split="train")
    trains = supersuit.pettingzoo_env_to_vec_env_v1(railway)
    env = supersuit.concat_vec_envs_v1(trains, COPIES, base_class="stable_baselines3")
    env.venv.reset(seed=0)  # or the copies would all draw the same episodes

    model = PPO("MlpPolicy", env, n_steps=128, batch_size=256, learning_rate=1e-3, gamma=0.98, device="cpu")
    model.learn(steps)
    print(f"solved {success_rate(model):.0%} after {model.num_timesteps} steps")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
