"""Turn a line's timetable into a conflict-free schedule.csv.

python -m marl_rail.schedule env=line60
python -m marl_rail.schedule env=my_line timetable=monday.csv policy=mcts out=monday

policy=safe       greedy, safe, mcts, or a run's folder
safety=true       mask every move that could end in deadlock
"""

from marl_rail import cli
from marl_rail.jobs.schedule import ScheduleConfig, schedule

if __name__ == "__main__":
    cli.run("schedule", ScheduleConfig, schedule, __doc__)
