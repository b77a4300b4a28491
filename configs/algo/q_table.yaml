# Keys and defaults: QTableOptions in marl_rail/learners/classic/q_table.py.
defaults:
  - q_table_schema
  - override /obs@_global_.obs: local
