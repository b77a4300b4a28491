# Keys and defaults: ScheduleConfig in marl_rail/jobs/schedule.py.
defaults:
  - schedule_schema
  - launch
  - _self_
