# Keys and defaults: DispatcherOptions in marl_rail/kinds/lines/learners/dispatcher.py.
defaults:
  - dispatcher_schema
  - override /obs@_global_.obs: traffic
