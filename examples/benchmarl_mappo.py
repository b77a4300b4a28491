"""Train BenchMARL's MAPPO on the station. BenchMARL needs an older TorchRL, and so an environment of its own.

python -m venv .venv-benchmarl
.venv-benchmarl/bin/pip install . benchmarl==1.5.2
.venv-benchmarl/bin/python examples/benchmarl_mappo.py [STEPS]
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarl.algorithms import MappoConfig
from benchmarl.environments.pettingzoo.common import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.envs import PettingZooWrapper

import marl_rail

STEPS_PER_ROUND = 1000
MAX_EPISODE_STEPS = 100


class RailwayTask(PettingZooClass):  # type: ignore[misc]
    """BenchMARL's adapter for PettingZoo, around our environment. `config` holds the options of `parallel_env`."""

    def get_env_fun(self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any) -> Callable[[], Any]:
        def make() -> Any:
            # TorchRL makes a tensor of every info, and ends the episode when the first train leaves.
            env = marl_rail.parallel_env(self.name, numeric_infos=True, fixed_population=True, **self.config)
            return PettingZooWrapper(env, return_state=True, use_mask=False, seed=seed, device=device)

        return make

    def supports_discrete_actions(self) -> bool:
        return True

    def has_render(self, env: Any) -> bool:
        return False

    def max_steps(self, env: Any) -> int:
        return MAX_EPISODE_STEPS

    @staticmethod
    def env_name() -> str:
        return "marl_rail"


def main(steps: int = 10_000) -> None:
    task = RailwayTask("station", {"obs": "vector", "split": "train", "rules": {"patience": 10}})
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = steps
    config.lr = 1e-3
    config.on_policy_collected_frames_per_batch = STEPS_PER_ROUND
    config.on_policy_n_envs_per_worker = 1
    config.on_policy_n_minibatch_iters = 5
    config.evaluation = False
    config.loggers = ["csv"]
    config.save_folder = "runs"
    Path(config.save_folder).mkdir(exist_ok=True)
    experiment = Experiment(task, MappoConfig.get_from_yaml(), MlpConfig.get_from_yaml(), seed=0, config=config)
    experiment.run()
    print(
        f"The mean return of the last round was {experiment.mean_return:.2f}. The logs are in {experiment.folder_name}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
