format: 1
env: station
trains: null
size: null
timetable: null
priorities: auto
days: null
dates: null
encoding: null
rules:
  headway: null
  wait: null
  patience: null
  time_limit: 16
  early_departures: null
  shift: null
  breakdown_rate: null
  breakdown_min: null
  breakdown_max: null
  slow_rate: null
  slow_max: null
  reward: null
  deadlock_penalty: null
  days: null
  warm_up_days: null
  crew_first: null
  crew_every: null
  crew_minutes: null
  routine_rate: null
plugins: []
mcts:
  iterations: null
  seconds: null
  exploration: 1.0
  optimism: 0.9
  randomness: null
  horizon: null
  safety: null
  persist: null
  guide: null
  rollouts: false
search:
  iterations: null
  warm_start: true
  chains: null
seconds: null
safety: false
seed: 1
figures: []
out: null
ray: null
device: null
obs:
  name: vector
algo:
  name: ppo
  network: layers
  hidden:
  - 8
  channels:
  - 16
  - 32
  width: 32
  depth: 6
  device: auto
  memory: 0
  sequence: 16
  central_critic: false
  envs: 16
  rollout: 16
  epochs: 2
  batch_size: 32
  gamma: null
  wait_gamma: null
  gae_lambda: 0.8
  standardise: true
  clip: 0.2
  entropy: 0.03
  learning_rate: 0.001
minutes: 10.0
steps: 4
curriculum: 0.0
masked_share: 0.0
resume: null
init: null
episodes: 20
compare:
- safe
in_turn: null
test_seed: 0
tensorboard: false
wandb:
  mode: disabled
  project: marl_rail
  entity: null
  group: null
  name: null
  dir: null
# crc32 6511b59e
