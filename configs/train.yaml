# Keys and defaults: TrainConfig in marl_rail/jobs/training/config.py.
defaults:
  - train_schema
  - obs: image
  - algo: dqn
  - launch
  - _self_

hydra:
  callbacks:
    sweep_folder:
      _target_: marl_rail.cli.commands.SweepFolder
