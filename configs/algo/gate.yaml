# Keys and defaults: GateOptions in marl_rail/learners/gate/learner.py.
defaults:
  - gate_schema
  - override /obs@_global_.obs: gate
