# Keys and defaults: TrainConfig in marl_rail/jobs/train.py.
defaults:
  - train_schema
  - obs: image
  - algo: dqn
  - launch
  - _self_

hydra:
  callbacks:
    sweep_folder:
      _target_: marl_rail.cli.SweepFolder
