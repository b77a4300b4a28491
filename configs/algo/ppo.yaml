# Keys and defaults: PPOOptions in marl_rail/learners/ppo.py.
defaults:
  - ppo_schema
