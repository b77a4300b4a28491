about: On DISPLIB problems. Random delays, obs=contests, the safety mask, and counterfactual rewards.

settings:
  # Without delays, all episodes of a problem would be the same.
  rules.shift: 300
  obs: contests
  safety: true
  in_turn: true

cases:
  # obs=contests has a row for each action, which one small network scores.
  - when: {algo: [dqn, ppo], obs: [null, contests]}
    settings:
      algo.network: rows
      algo.hidden: [64, 64]
      algo.envs: 64
  - when: {algo: ppo, obs: [null, contests]}
    settings:
      algo.rollout: 16
      algo.batch_size: 128
      algo.standardise: false
      algo.entropy: 0.2
      algo.epochs: 4
  # Counterfactual rewards come from rollouts under the safety mask.
  - when: {algo: [dqn, ppo], safety: [null, true]}
    settings:
      rules.reward: counterfactual
      rules.routine_rate: 0.01
