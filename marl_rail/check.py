"""Check a plan against its railway's rules, by plain code that shares nothing with the simulator.

python -m marl_rail.check FILE PLAN [KEY=VALUE ...]

python -m marl_rail.check my_line monday/schedule.csv timetable=monday.csv
python -m marl_rail.check my_station plan/schedule.csv     (a signalled railway: blocking.csv lies beside it)
python -m marl_rail.check my_problem.json solution.json    (DISPLIB)
python -m marl_rail.check my_level.json.gz actions.csv     (Flatland: flatland-rl replays them)

FILE is what `schedule env=` takes. The status is 0 for a valid plan, whose delay, cost or score is printed;
1 for one that breaks a rule, of which the first is printed; and 2 for input that cannot be used.

timetable=FILE  trains=N  priorities=table  dates=day_first  encoding=cp1250    as for `schedule`
rules.headway=1  rules.early_departures=false  rules.setup=10  rules.release=5  likewise
flatland_python=PATH   the Python that has flatland-rl; by default that of .venv-flatland, or this one
expect=NUMBER          the plan must have this delay, cost or score, to the digits given

A schedule is held to the timetable and the tracks without any disruption: closed tracks, slow orders and
late trains are not checked, and a past that broke the timetable counts as a broken rule.
Flatland allows all actions, and halts a train that would run into another. Give expect= to catch that.
"""

import io
import logging
import re
import sys
from collections.abc import Sequence

from marl_rail.checking.options import options_from
from marl_rail.checking.plans import check_plan
from marl_rail.checking.verdict import BrokenRuleError
from marl_rail.errors import InputError, require

VALID, INVALID, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
USAGE = "give FILE and PLAN, and then any KEY=VALUE; see python -m marl_rail.check --help"


def main(words: Sequence[str]) -> int:
    """Check the plan that the words of a command line name, print the verdict, and return the exit status."""
    if {"-h", "--help"} & set(words):
        print(__doc__)
        return VALID
    try:
        require(len(words) >= 2 and all(re.match(r"[\w.]+=", word) for word in words[2:]), USAGE)
        verdict = check_plan(words[0], words[1], options_from(words[2:]))
    except BrokenRuleError as broken:
        print(f"invalid: {broken}")
        return INVALID
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    print(f"valid: {verdict.text}")
    return VALID


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a name
    logging.basicConfig(format="%(message)s")
    sys.exit(main(sys.argv[1:]))
