about: On a line, for dqn or ppo with obs=traffic under the safety mask. Counterfactual rewards.

auto:
  algo: [dqn, ppo]
  obs: traffic
  safety: true

settings:
  obs: traffic
  safety: true
  # A train that is charged only for its own delay never learns to give way.
  rules.reward: counterfactual
  in_turn: true

cases:
  - when: {algo: ppo}
    settings:
      algo.standardise: false
      algo.entropy: 0.05
