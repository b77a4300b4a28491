# Keys and defaults: PolicySearchOptions in marl_rail/learners/classic/policy_search.py.
defaults:
  - policy_search_schema
  - override /obs@_global_.obs: local
