# Keys and defaults: SarsaOptions in marl_rail/learners/classic/sarsa.py.
defaults:
  - sarsa_schema
  - override /obs@_global_.obs: local
