# Keys and defaults: ImitationOptions in marl_rail/learners/imitation.py.
defaults:
  - imitation_schema
  - override /obs@_global_.obs: routes
