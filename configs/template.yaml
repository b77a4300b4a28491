# Keys and defaults: TemplateConfig in marl_rail/kinds/circuits/template.py.
defaults:
  - template_schema
  - launch
  - _self_
