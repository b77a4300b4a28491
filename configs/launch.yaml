# Each job makes its own output folder and prints its own messages, so Hydra leaves nothing behind but a multirun's keys.
defaults:
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/${now:%Y%m%d-%H%M%S}-sweep
    subdir: .
  callbacks:
    sweep_folder:
      _target_: marl_rail.cli.multirun.SweepFolder
