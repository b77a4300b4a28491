# Keys and defaults: TrainConfig in marl_rail/jobs/training/config.py.
# The groups are optional, since a plug-in or a user's preset has no file here. The job checks their names.
defaults:
  - train_schema
  - optional obs: image
  - optional algo: dqn
  - optional preset: auto
  - launch
  - _self_
