# Keys and defaults: TemplateConfig in marl_rail/jobs/template.py.
defaults:
  - template_schema
  - launch
  - _self_
