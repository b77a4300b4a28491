# The values were chosen on validation railways.
about: On signalled railways, for rollout. The network also decides in the first half of each rollout.

auto:
  algo: rollout

settings:
  algo.width: 32
  algo.horizon: 10
  # A train that gives way often has to do so again at the next signal, which first come, first served would not.
  algo.network_horizon: 5
  algo.clip: 30
