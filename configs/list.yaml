# Keys and defaults: ListConfig in marl_rail/jobs/listing.py.
defaults:
  - list_schema
  - launch
  - _self_
