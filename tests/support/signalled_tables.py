"""Small signalled railways as folders of tables, and their plans."""

import csv
from datetime import datetime
from pathlib import Path

import marl_rail
from marl_rail.checking.options import CheckOptions
from marl_rail.checking.plans import check_plan
from marl_rail.kinds.signalled.plans import write_plan

ZERO = datetime(2024, 1, 1, 8)
# A line with two signals. A train brakes for 400 m, which it would run in 20 s.
LINE = {
    "track": "from,to,metres,kmh\nWest,Alder,2000,72\nAlder,Beech,1000,72\nBeech,East,2000,72",
    "signals": "node,direction\nAlder,east\nBeech,east",
    "stock": "stock,metres,kmh,acceleration,braking,tonnes\nunit,200,72,0.5,0.5,200",
    "trains": "train,stock,from,to,enters\nA,unit,West,East,08:00:00",
}
# Single track with a loop at Mill, whose two tracks are 300 m long.
LOOP = {
    "track": """from,to,metres,kmh,platform,station
        West,w,3000,72,,\nw,w1,50,72,,\nw,w2,50,36,,\nw1,e1,300,72,1,Mill\nw2,e2,300,36,2,Mill
        e1,e,50,72,,\ne2,e,50,36,,\ne,East,3000,72,,""",
    "signals": "node,direction\nw,east\ne1,east\ne2,east\ne,west\nw1,west\nw2,west",
    "stock": "stock,metres,kmh,acceleration,braking,tonnes\nunit,200,72,0.5,0.5,200\nlong,600,72,0.3,0.3,1500",
    "trains": "train,stock,from,to,enters\nA,unit,West,East,08:00:00\nB,unit,East,West,08:00:00",
}


def written(tables, folder="railway", **changes):
    path = Path(folder)
    path.mkdir(exist_ok=True)
    for old in path.glob("*.csv"):
        old.unlink()
    for name, text in (tables | changes).items():
        if text is not None:
            (path / f"{name}.csv").write_text("".join(f"{line.strip()}\n" for line in text.splitlines()))
    return path


def started(path, seed=0, **rules):
    return marl_rail.Simulation(marl_rail.load_railway(path, rules=rules), seed, safety=True, logged=True)


def played(path, policy="first_come", seed=0, **rules):
    """Play an episode, write its plan to the folder `plan`, and have `check` accept that."""
    simulation = started(path, seed, **rules)
    options = {"search": {"iterations": 300}} if policy == "search" else {}
    marl_rail.load_policy(policy, **options).play(simulation)
    assert simulation.outcome == "solved"
    checked(path, simulation, **rules)
    return simulation


def checked(path, simulation=None, **rules):
    if simulation:
        Path("plan").mkdir(exist_ok=True)
        write_plan(Path("plan"), simulation)
    return check_plan(path, "plan/schedule.csv", CheckOptions(setup=rules.get("setup"), release=rules.get("release")))


def plan_rows(name):
    """Return the rows of a table of the plan, with their times as seconds from 08:00."""
    rows = list(csv.reader(Path("plan", f"{name}.csv").read_text().splitlines()))[1:]
    return [
        (*row[:2], *(int((datetime.fromisoformat(time) - ZERO).total_seconds()) for time in row[2:4]), *row[4:5])
        for row in rows
    ]
