"""Stable-Baselines3's PPO learns who goes first on line60: python examples/sb3_precedence.py [STEPS]"""

import sys
from typing import Any

import gymnasium
from stable_baselines3 import PPO

import marl_rail

ROWS = [0, 2]  # of the timeline: the train itself, and its first rival


class Dispatcher(gymnasium.Env[Any, Any]):
    """Shows PettingZoo's turns as one agent, which chooses between going and giving way, and gets all rewards."""

    def __init__(self, split: str) -> None:
        options: dict[str, Any] = {"safety": True, "actions": "precedence", "rules": {"reward": "neighbourhood"}}
        self.env = marl_rail.aec_env("line60", "timeline", fixed_population=True, split=split, **options)
        self.env.reset(seed=0)
        self.observation_space = gymnasium.spaces.Box(-1, 1, self.observe().shape)
        self.action_space = gymnasium.spaces.Discrete(2)

    def observe(self) -> Any:
        return self.env.observe(self.env.agent_selection)["observation"][ROWS]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.env.reset(seed=seed)
        return self.observe(), {}

    def step(self, action: Any) -> Any:
        self.env.step(1 + int(action))  # 1 goes, and 2 gives way to the first rival
        _, _, terminated, truncated, info = self.env.last(observe=False)
        return self.observe(), sum(self.env.rewards.values()), terminated, truncated, info


if __name__ == "__main__":
    model = PPO("MlpPolicy", Dispatcher("train"), 1e-3, n_steps=1024, n_epochs=4, gamma=0.8, seed=0, device="cpu")
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 60_000)
    test = Dispatcher("test")
    for name in ("safe", "PPO"):
        delays = []
        for seed in range(20):
            observation, info = test.reset(seed=seed)
            while "delay" not in info:
                action = model.predict(observation, deterministic=True)[0] if name == "PPO" else 0
                observation, _, _, _, info = test.step(action)
            delays.append(info["delay"])
        print(f"{name}: mean delay {sum(delays) / len(delays):.2f}")
