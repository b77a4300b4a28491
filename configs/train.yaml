# Keys and defaults: TrainConfig in marl_rail/jobs/train.py.
defaults:
  - train_schema
  - obs: image
  - algo: dqn
  - launch
  - _self_
