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
seed: 0
figures: []
out: null
ray: null
device: null
obs:
  name: routes
algo:
  name: imitation
  network: null
  hidden: 8
  channels:
  - 16
  - 32
  width: 32
  depth: 6
  device: auto
  learning_rate: 0.02
  batch_size: 256
  fresh: 48
  replay: 200000
  teacher: null
  pupil_share: 0.5
  smoothing: 0.02
  also: []
  rounds: 1
  straying: 0.15
  wait_cost: 0.1
minutes: 10.0
steps: 20
curriculum: 0.0
masked_share: 0.0
resume: null
init: null
episodes: 20
compare:
- safe
in_turn: null
test_seed: null
tensorboard: false
wandb:
  mode: disabled
  project: marl_rail
  entity: null
  group: null
  name: null
  dir: null
# crc32 69a09389
