# Keys and defaults: DispatcherOptions in marl_rail/learners/dispatcher/learner.py.
defaults:
  - dispatcher_schema
  - override /obs@_global_.obs: traffic
