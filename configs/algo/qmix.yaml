# Keys and defaults: QMIXOptions in marl_rail/learners/qmix.py.
defaults:
  - qmix_schema
  - override /obs@_global_.obs: vector
