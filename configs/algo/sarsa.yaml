# Keys and defaults: SarsaOptions in marl_rail/kinds/lines/learners/sarsa.py.
defaults:
  - sarsa_schema
  - override /obs@_global_.obs: local
