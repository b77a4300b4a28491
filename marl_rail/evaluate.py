"""Run policies on the same seeded episodes, print a table and write results.json and report.html.

python -m marl_rail.evaluate env=station policy=[mcts,safe,greedy]
python -m marl_rail.evaluate env=line60 policy=runs/NAME safety=true episodes=100

policy=P|[P,Q]    random, greedy, safe, mcts, search, exact, a run's folder or a folder of seeds;
                  on stations also the shipped station and general; on circuits first_come;
                  on a line also line (a shipped policy), forced_wait, path_to_destination,
                  tah_fp and tah_cf
episodes=N        1000 random starts on a station; on a line, 10 timetables with each train shifted;
                  each Flatland level of a folder once, with its actions written to actions/
timetables=DIR    run each .csv timetable in this folder as it is, instead
sweep=CIRCUIT     on circuits, vary that one's number of trains; state=FILE says where trains start
in_turn=true      false lets trains choose at once, as in a plain parallel_env
actions=moves     or precedence, for random and for plug-ins; a trained policy has its own
split=test        or validation, for tuning
safety=false      true masks every move that could end in deadlock
"""

from marl_rail.cli import commands
from marl_rail.jobs.comparing.sweeps import sum_up
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate_for_sweep

if __name__ == "__main__":
    commands.run("evaluate", EvaluateConfig, evaluate_for_sweep, __doc__, sum_up=sum_up)
