# Keys and defaults: QTableOptions in marl_rail/kinds/lines/learners/q_table.py.
defaults:
  - q_table_schema
  - override /obs@_global_.obs: local
