# Keys and defaults: EvaluateConfig in marl_rail/jobs/evaluate.py.
defaults:
  - evaluate_schema
  - launch
  - _self_
