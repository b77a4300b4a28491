# Singh's central controller: one DQN sees the whole line and decides for the waiting trains in turn.
defaults:
  - dqn_schema
  - override /obs@_global_.obs: vector
  - _self_

central: true
gamma: 0.98
n_step: 10
