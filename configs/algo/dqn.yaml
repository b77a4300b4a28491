# Keys and defaults: DQNOptions in marl_rail/learners/dqn.py.
defaults:
  - dqn_schema
