# Keys and defaults: RolloutOptions in marl_rail/learners/rollout_options.py.
defaults:
  - rollout_schema
  - override /obs@_global_.obs: timeline
