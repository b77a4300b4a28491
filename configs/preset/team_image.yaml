about: On generated stations, for dqn with obs=image. `team`, tuned for a dilated CNN on an egocentric image.
extends: team

auto:
  algo: dqn
  obs: [null, image]
  reward: paper
  generated: true
# Each of these keys asks for another CNN, for which the values were not tuned.
dropped_by: [obs.rows, obs.columns, algo.network, algo.hidden, algo.channels]

settings:
  obs.centred: true
  obs.turned: true
  obs.ways: true
  algo.width: 16
  algo.depth: 4
  algo.retries: 2
  algo.learning_rate: 0.002
  # A grid has about two cells for each signal, so a mistake takes twice as many decisions to show.
  algo.n_step: 12
  algo.gamma: 0.993
  algo.wait_gamma: 0.985
  algo.target_every: 25
  algo.epsilon_start: 0.08
  algo.epsilon_end: 0.02

cases:
  # Where actions are compass directions, the policy averages over the image and its mirror image.
  - when: {compass: true}
    settings:
      algo.mirror: true
