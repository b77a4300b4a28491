about: On Flatland levels. A reward for arriving, obs=ways, and small batches of episodes.

settings:
  obs: ways
  # Under Flatland's own reward, a learner soon finds that it is safest to dispatch nobody.
  rules.reward: arrival
  rules.wait: 6
  in_turn: true

cases:
  - when: {stops: true, obs: [null, ways, paths]}
    settings:
      obs.stops: true
  - when: {all_sizes: true}
    settings:
      curriculum: 0.7
  # Episodes are long and each has its own tables, so a few at a time do best.
  - when: {algo: [dqn, ppo]}
    settings:
      algo.envs: 48
      algo.hidden: [128, 128]
  - when: {algo: ppo}
    settings:
      algo.rollout: 256
      algo.gamma: 0.99
      algo.wait_gamma: 1.0
      algo.entropy: 0.1
