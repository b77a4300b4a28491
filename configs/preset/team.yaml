# A deadlock is often caused by one train and closed by another, so a policy for any layout learns from all trains as
# a team. The values were chosen on validation layouts of `env=generated`. They fit any observation.
about: On stations, for dqn. Centralised training with prioritised replay.

settings:
  # One learner decides for the trains in turn, and gets the rewards of all.
  algo.central: true
  # The targets: n-step returns that end at an exploratory action, with advantage learning.
  algo.double: false
  algo.n_step: 8
  algo.greedy_returns: true
  algo.action_gap: 0.5
  algo.gamma: 0.98
  algo.target_every: 50
  # Most decisions are routine, so prioritised replay spends the updates on the others.
  algo.priority: 0.6
  # The policy is an exponential moving average of the weights.
  algo.averaging: 0.997
  algo.learning_rate: 0.003
  algo.envs: 32
  algo.batch_size: 32
  algo.warm_up: 2000
  algo.epsilon_start: 0.15
  algo.epsilon_end: 0.03
