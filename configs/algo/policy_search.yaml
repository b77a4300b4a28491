# Keys and defaults: PolicySearchOptions in marl_rail/kinds/lines/learners/policy_search.py.
defaults:
  - policy_search_schema
  - override /obs@_global_.obs: local
