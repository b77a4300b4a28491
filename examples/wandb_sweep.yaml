# wandb sweep examples/wandb_sweep.yaml
# wandb agent --count 20 THE_ID_THAT_IT_PRINTS
project: marl_rail
method: bayes
# The objective comes from validation episodes, so the sweep never sees the test.
metric:
  name: objective
  goal: minimize
parameters:
  algo:
    value: ppo
  obs:
    value: vector
  minutes:
    value: 1
  compare:
    value: [safe]
  algo.learning_rate:
    distribution: log_uniform_values
    min: 0.0001
    max: 0.01
  algo.hidden:
    values: [[64, 64], [256, 128]]
command: ["${env}", "${interpreter}", "-m", "marl_rail.train", "${args}"]
