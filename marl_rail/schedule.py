"""Turn a line's timetable into a good, conflict-free schedule.csv, and list what had to change.

python -m marl_rail.schedule env=line60
python -m marl_rail.schedule env=my_line timetable=monday.csv seconds=60 out=monday
python -m marl_rail.schedule env=my_line state=so_far.csv disruptions=trouble.csv
python -m marl_rail.schedule env=my_level.json.gz    (a Flatland level: it writes actions.csv)
python -m marl_rail.schedule env=my_problem.json     (a DISPLIB problem: it writes solution.json)

policy=search     improves the schedule for seconds=; Ctrl-C keeps the best so far.
                  Or safe, line (a shipped policy), exact, mcts, a rule, or a run's folder
state=FILE        what has happened: train,station,arrival,departure, and a row `now,,TIME,`
disruptions=FILE  kind,train,station,to_station,minutes,percent,tracks,start,end with the kinds
                  late, closed and slow: see docs/railways/rescheduling.md
search.iterations=N   a fixed effort in place of seconds=, which a seed reproduces
"""

from functools import partial

from marl_rail.cli import commands
from marl_rail.jobs.comparing.sweeps import sum_up
from marl_rail.jobs.schedule import ScheduleConfig, schedule_for_sweep

if __name__ == "__main__":
    commands.run("schedule", ScheduleConfig, schedule_for_sweep, __doc__, sum_up=partial(sum_up, ranked_by="loss"))
