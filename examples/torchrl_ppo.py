"""TorchRL's PPO on `parallel_env`. All trains share one actor and one critic.

python examples/torchrl_ppo.py [STEPS]
"""

import sys

import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MaskedCategorical, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import marl_rail

STEPS_PER_ROUND = 500
EPOCHS = 10
SOLVED = 1


def network(inputs: int, outputs: int, name: str) -> TensorDictModule:
    layers = nn.Sequential(nn.Flatten(-2), nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))
    return TensorDictModule(layers, [("train", "observation", "observation")], [("train", name)])


def main(steps: int = 20_000) -> None:
    torch.manual_seed(0)
    # TorchRL makes a tensor of every info, and ends the episode when the first train leaves.
    railway = marl_rail.parallel_env("station", "routes", numeric_infos=True, fixed_population=True, split="train")
    env = PettingZooWrapper(railway, seed=0)  # it puts train_0, train_1, ... in the group "train"
    actions, features = railway.observation_space("train_0")["observation"].shape  # type: ignore[index]

    actor = ProbabilisticActor(
        network(actions * features, actions, "logits"),
        in_keys={"logits": ("train", "logits"), "mask": ("train", "action_mask")},
        out_keys=[env.action_key],
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    ppo = ClipPPOLoss(actor, network(actions * features, 1, "value"), normalize_advantage=False)
    ppo.set_keys(**{key: ("train", key) for key in ("action", "reward", "value", "done", "terminated")})
    ppo.make_value_estimator(gamma=0.98, lmbda=0.9)
    optimizer = torch.optim.Adam(ppo.parameters(), 3e-3)

    for batch in Collector(env, actor, frames_per_batch=min(steps, STEPS_PER_ROUND), total_frames=steps):
        with torch.no_grad():
            ppo.value_estimator(batch, params=ppo.critic_network_params)
        for _ in range(EPOCHS):
            losses = ppo(batch)
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]).backward()
            optimizer.step()
        outcomes = batch["next", "train", "info", "outcome"][:, 0]
        solved = (outcomes == SOLVED).sum()
        ended = outcomes.count_nonzero()
        print(f"solved {solved} of {ended} episodes, value loss {losses['loss_critic']:.4f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
