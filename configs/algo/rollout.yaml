# Keys and defaults: RolloutOptions in marl_rail/learners/rollout.py.
defaults:
  - rollout_schema
  - override /obs@_global_.obs: timeline
