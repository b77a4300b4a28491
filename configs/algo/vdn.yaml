# Keys and defaults: VDNOptions in marl_rail/learners/qmix.py.
defaults:
  - vdn_schema
  - override /obs@_global_.obs: vector
