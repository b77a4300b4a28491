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
  reward: selfish
  deadlock_penalty: null
  days: null
  warm_up_days: null
  crew_first: null
  crew_every: null
  crew_minutes: null
  routine_rate: null
plugins:
- plugins/lookout.py
- plugins/own_reward.py
- plugins/own_learner.py
mcts:
  iterations: null
  seconds: null
  exploration: 1.0
  optimism: 0.9
  randomness: null
  horizon: null
  safety: null
  persist: null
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
  name: lookout
  reach: 3
algo:
  name: reinforce
  width: 8
  episodes: 8
  learning_rate: 0.003
minutes: 10.0
steps: 3
curriculum: 0.0
resume: null
init: null
episodes: 20
compare:
- safe
in_turn: null
test_seed: null
wandb:
  mode: disabled
  project: marl_rail
  entity: null
  group: null
  name: null
  dir: null
# crc32 9a3228cb
