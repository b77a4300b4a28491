about: On stations, for dqn with obs=graph. `team`, tuned for the graph neural network (GNN).
extends: team

auto:
  algo: dqn
  obs: graph
  reward: paper

settings:
  obs: graph
  algo.width: 24
  # A failed episode is played again, since failures soon become rare.
  algo.retries: 8
