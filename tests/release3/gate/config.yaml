format: 1
env: flatland
trains: null
size: 0
timetable: null
priorities: auto
days: null
dates: null
encoding: null
rules:
  headway: null
  wait: null
  patience: null
  time_limit: null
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
safety: true
seed: 0
figures: []
out: null
ray: null
device: null
obs:
  name: gate
  route_costs: null
  masked_costs: null
algo:
  name: gate
  network: gated
  hidden:
  - 8
  channels:
  - 16
  - 32
  width: 32
  depth: 6
  device: auto
  base: gate_base
  population: 4
  levels: 1
minutes: 10.0
steps: 3
curriculum: 0.0
masked_share: 0.0
resume: null
init: null
episodes: 2
compare:
- safe
in_turn: true
test_seed: null
tensorboard: false
wandb:
  mode: disabled
  project: marl_rail
  entity: null
  group: null
  name: null
  dir: null
# crc32 5b432a1d
