"""Clone `search` into a network of your own, improve that by PPO, and let it guide MCTS. This takes four minutes.

python examples/teach_and_guide.py [UPDATES]
"""

import math
import sys

from torch import nn

import marl_rail


def small_network(shape: tuple[int, ...], outputs: int) -> nn.Module:
    """Any function will do that returns a module from a batch of observations to `outputs` numbers for each."""
    layers = [nn.Flatten(), nn.Linear(math.prod(shape), 128), nn.LayerNorm(128), nn.GELU()]
    layers += [nn.Linear(128, 128), nn.GELU(), nn.Linear(128, outputs)]
    return nn.Sequential(*layers)


marl_rail.register_network("small", small_network)
updates = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
quietly = {"env": "station", "in_turn": True, "compare": [], "figures": [], "wandb": {"mode": "disabled"}}

# DAgger: the student plays half of the episodes itself, and `search` labels its states.
cloning = {"name": "imitation", "teacher": "search", "network": "small", "fresh": 16}
clone = marl_rail.train_policy(obs="vector", algo=cloning, steps=updates, episodes=10, **quietly)

# `init` brings the observation and the network along.
ppo = {"name": "ppo", "learning_rate": 3e-4, "entropy": 0.01}
improved = marl_rail.train_policy(init=clone.folder, algo=ppo, steps=max(2, updates // 20), episodes=10, **quietly)

policies = {
    "clone": clone.policy,
    "improved": improved.policy,
    "guided": marl_rail.load_policy("mcts", mcts={"guide": improved.policy, "iterations": 16, "rollouts": True}),
    "unguided": marl_rail.load_policy("mcts", mcts={"iterations": 16}),
}
results = marl_rail.evaluate_policies(policies, env="station", episodes=max(4, updates // 10), figures=[])
for name, result in results.items():
    print(f"{name} solves {result['success_rate']:.1%}")
