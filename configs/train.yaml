# Keys and defaults: TrainConfig in marl_rail/jobs/training/config.py.
defaults:
  - train_schema
  - obs: image
  - algo: dqn
  - launch
  - _self_
