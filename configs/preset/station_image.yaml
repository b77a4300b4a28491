# The values were chosen on validation starts, for what about 5,000 updates can reach.
about: On the bundled station, for dqn with obs=image. Independent learners with a small CNN, in under two minutes.

auto:
  algo: dqn
  obs: [null, image]
  env: station
  trains: 4
  reward: paper

settings:
  minutes: 2.1
  validation.times: 6
  validation.episodes: 400
  # The network takes most of a step, so it is small. Layer normalisation saves half of the updates.
  algo.network: layer_norm
  algo.channels: [8, 16]
  algo.batch_size: 128
  algo.learning_rate: 0.002
  algo.double: false
  algo.target_every: 50
  algo.gamma: 0.93
  # Without these two, most failures are trains that wait for ever.
  algo.wait_gamma: 0.87
  algo.action_gap: 0.4
  # Failures soon become rare, so they are played again and sampled more often.
  algo.retries: 8
  algo.priority: 0.75
  algo.replay: 150000
  # The policy is an exponential moving average of the weights.
  algo.averaging: 0.99
