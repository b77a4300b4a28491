"""Drive a real flatland-rl environment with one of marl_rail's policies.

make install flatland
PYTHONPATH=. .venv-flatland/bin/python examples/drive_flatland.py .venv/bin/python search
"""

import sys

from flatland.envs.malfunction_generators import MalfunctionParameters, ParamMalfunctionGen
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_generators import sparse_rail_generator

from marl_rail import FlatlandDriver

python, policy = sys.argv[1:]
breakdowns = ParamMalfunctionGen(MalfunctionParameters(1 / 500, 20, 50))
env = RailEnv(30, 30, sparse_rail_generator(max_num_cities=3), number_of_agents=10, malfunction_generator=breakdowns)
env.reset(random_seed=1)

total = 0.0
with FlatlandDriver(env, policy, python, seconds=2) as driver:
    while not env.dones["__all__"]:
        _, rewards, _, _ = env.step(driver.actions())
        total += sum(rewards.values())

arrived = sum(agent.arrival_time is not None for agent in env.agents)
print(f"{arrived} of {len(env.agents)} trains arrived, with a total reward of {total:.0f}")
