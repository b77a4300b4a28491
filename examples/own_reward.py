"""A reward of your own. A train is rewarded for its own arrival, and not only once all have arrived, as in `paper`.

python -m marl_rail.train plugins=[examples/own_reward.py] algo=ppo obs=vector rules.reward=selfish minutes=2
"""

import marl_rail

COST_OF_A_TICK = 0.02


class Selfish(marl_rail.Reward):
    """A train's reward for any stretch of the episode is the change in its score."""

    def score(self, snapshot: marl_rail.Snapshot, train: int) -> float:
        score = float(snapshot.arrived[train]) - COST_OF_A_TICK * int(snapshot.delay[train])
        if snapshot.outcome == "deadlock" and snapshot.deadlocked[train]:
            score -= 1
        return score


marl_rail.register_reward("selfish", Selfish)

if __name__ == "__main__":
    env = marl_rail.parallel_env("station", "vector", rules={"reward": "selfish"}, split="train", in_turn=True)
    policy = marl_rail.load_policy("safe")
    returns = dict.fromkeys(env.possible_agents, 0.0)
    env.reset(seed=0)
    while env.agents:
        rewards = env.step({f"train_{env.simulation.turn}": policy.decide(env.simulation.copy())})[1]
        for agent, reward in rewards.items():
            returns[agent] += reward
    for agent, total in returns.items():
        print(f"{agent} earned {total:.2f}")
