about: On any railway, for dqn or ppo with actions=precedence, obs=timeline and the neighbourhood reward.

# Any one of those three keys brings the others.
auto:
  algo: [dqn, ppo]
  precedence: true
  actions: [null, precedence]
  safety: [null, true]

settings:
  obs: timeline
  actions: precedence
  safety: true
  rules.reward: neighbourhood

cases:
  - when: {obs: [null, timeline]}
    settings:
      algo.width: 32
      algo.depth: 1
  - when: {algo: ppo}
    settings:
      algo.envs: 128
      algo.epochs: 1
      algo.batch_size: 256
      algo.gae_lambda: 0.6
      algo.entropy: 0.05
      # A few saturated episodes would pick the best policy, so the last is kept.
      validation.times: 1
  - when: {algo: dqn}
    settings:
      algo.envs: 128
      algo.n_step: 2
  # Without delays, all episodes of a problem would be the same.
  - when: {kind: displib}
    settings:
      rules.shift: 300
