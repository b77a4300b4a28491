# Keys and defaults: GateOptions in marl_rail/kinds/flatland/learners/gate.py.
defaults:
  - gate_schema
  - override /obs@_global_.obs: gate
