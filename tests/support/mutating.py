"""Damages each kind of input file at random, and reads it. Run as a script, so that its limits hold for it alone."""

import contextlib
import gzip
import io
import json
import logging
import random
import re
import resource
import shutil
import signal
import sys
import zipfile
from collections import Counter
from pathlib import Path

import openpyxl

from feeds import FEED
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.bundled import ENVS, LAYOUTS, MODELS
from marl_rail.errors import NoScheduleError
from marl_rail.jobs.config.stored import read_settings
from marl_rail.jobs.convert import ConvertConfig, convert
from paths import FORMAT1, ROOT

SECONDS, BYTES = 20, 2_000_000_000  # for each file; beyond what the process has when it starts
TOKENS = [
    *(
        "",
        " ",
        "0",
        "-1",
        "1.5",
        "1e9",
        "999999",
        "9" * 25,
        "9" * 5000,
        "nan",
        "inf",
        "null",
        "true",
        "[]",
        "{}",
        "[[1]]",
    ),
    *(
        "00:00",
        "24:00",
        "99:99",
        "999:59",
        "0001-01-01",
        "9999-12-31 23:59",
        "99991231",
        "8:00+14:00",
        "-",
        "|",
        "100%",
    ),
    *(
        '"',
        "'",
        "\\",
        "\0",
        "\n",
        ",",
        "²",
        "٣",
        "é",
        "#REF!",
        "Total",
        "now",
        "*a",
        "&a",
        "!!set",
        "P",
        "Q",
        "x" * 300,
    ),
]
LINE = {
    "stations.csv": "station,tracks\nP,2\nQ,2\nR,1\n",
    "sections.csv": "from,to,tracks\nP,Q,1\nQ,R,2\n",
    "timetable.csv": "train,station,arrival,departure,min_halt,min_run,priority\n"
    "1,P,2024-05-01 08:00,2024-05-01 08:02,1,9,1\n"
    "1,Q,2024-05-01 08:12,2024-05-01 08:13,1,5,1\n1,R,2024-05-01 08:20,,,,1\n"
    "2,R,2024-05-01 08:05,2024-05-01 08:05,0,6,2\n"
    "2,Q,2024-05-01 08:12,2024-05-01 08:14,,,2\n2,P,2024-05-01 08:30,,,,2\n",
}
TROUBLE = {
    "state.txt": "train,station,arrival,departure,station_track\n1,P,08:00,08:03,1\nnow,,2024-05-01 08:04,,\n",
    "trouble.txt": "kind,train,station,to_station,minutes,percent,tracks,start,end\nlate,2,,,5\n"
    "closed,,Q,,,,1,08:10,08:40\nslow,,P,Q,2,50,,2024-05-01 08:00,2024-05-01 09:00\n",
}


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        kind, lines = rng.random(), data.split(b"\n")
        words = list(re.finditer(rb"[\w:.-]+" if rng.random() < 0.5 else rb"\d+|[^\n,]+", data))
        if kind < 0.65 and words:
            word = rng.choice(words)
            new = rng.choice(TOKENS).encode() if kind < 0.5 else rng.choice(words)[0]
            data = data[: word.start()] + new + data[word.end() :]
        elif kind < 0.85:
            line = lines.pop(rng.randrange(len(lines)))
            for _ in range(rng.randrange(3)):
                lines.insert(rng.randint(0, len(lines)), line)
            data = b"\n".join(lines)
        else:
            at = rng.randint(0, len(data))
            data = data[:at] + (rng.randbytes(1) + data[at + 1 :]) * (kind < 0.96)
    return data


def play(env):
    load_policy("greedy").play(Simulation(load_railway(env)))


def reschedule():
    from marl_rail.kinds.lines.formats.disruptions import read_disruptions
    from marl_rail.kinds.lines.formats.situation import read_state
    from marl_rail.kinds.lines.scheduling.idle_disruptions import idle_disruptions
    from marl_rail.kinds.lines.scheduling.rescheduling import dispatch
    from marl_rail.kinds.lines.scheduling.situation import Situation

    railway = load_railway(".", rules={"shift": 0})
    past = read_state(Path("state.txt"), railway)
    situation = Situation(railway, past, read_disruptions(Path("trouble.txt"), railway, past))
    simulation = dispatch(load_policy("safe"), situation, 0, True)
    if simulation.outcome == "solved":
        list(idle_disruptions(situation, simulation.state.journal))


def packed():
    with zipfile.ZipFile("line.xlsx", "w") as archive:
        for path in sorted(Path("book").rglob("*.*")):
            archive.write(path, path.relative_to("book"))
    play("line.xlsx")


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, text in LINE.items():
        sheet = book.create_sheet(name[:-4])
        for row in text.splitlines():
            sheet.append([int(cell) if cell.isdecimal() else cell for cell in row.split(",")])
    sheet.merge_cells("A2:A4")
    sheet["E2"].number_format = '0" min"'
    book.save(content)
    return content.getvalue()


def kinds():
    """For each: the files that stay, those that are damaged, and what reads them."""
    from marl_rail.kinds.flatland.formats.saving import level_content

    level = level_content(load_railway("flatland", size=0).level)
    level = (
        json.dumps(level, default=lambda array: array.tolist())
        .replace("0, " * 8, "0,0,0,0,0,0,0,0,")
        .replace("}, ", "},\n")
    )
    with zipfile.ZipFile(io.BytesIO(workbook())) as archive:
        parts = {f"book/{name}": archive.read(name) for name in archive.namelist()}
    sheets = {name: part for name, part in parts.items() if re.search(r"sheet[234]|workbook.xml$|styles", name)}
    yard = "format: 1\nlayout: yard.txt\ntrains:\n  - {origin: W, destination: E, start: 3, pace: 2}\n"
    yard += "rules: {headway: 2, wait: 1}\n"
    shuttle = 'format: 1\ntransitions:\n  - "0004 0401 0401 0100"\n'
    shuttle += "trains:\n  - {origin: r1c2, heading: east, destination: r1c3}\n"
    printed = "Station,S 1,S 2\nP,23:40*,09:30\nQ arr,23:50,|\nQ dep,23:52,|\nR,00:10 +1,09:00\n"
    days = "train,station,arrival,departure,day\n1,P,00:00,22:00,1\n1,Q,23:55,00:05,2\n1,R,01:00,00:00,2\n"
    circuits = {path.name: path.read_bytes() for path in sorted((LAYOUTS / "circuits").iterdir())}
    run = FORMAT1 / "run"
    grid = {"yard.txt": "..+--+..\nW-+-2+-E\n"}
    return {
        "line": ({}, LINE, lambda: play(".")),
        "timetable": ({}, {"plan.csv": days}, lambda: play("plan.csv")),
        "printed": ({}, {"plan.csv": printed}, lambda: play("plan.csv")),
        "rescheduling": (LINE, TROUBLE, reschedule),
        "sheet": (parts, sheets, packed),
        "workbook": ({}, {"line.xlsx": workbook()}, lambda: play("line.xlsx")),
        "matrix": (
            {},
            {"yard.csv": ",a,b,c,d\na,0,5,,\nb,-5,0,7,9\nc,0,-7,0,0\nd,,,,\n"},
            lambda: Simulation(load_railway("yard.csv", trains=1)),
        ),
        "grid": ({}, grid | {"yard.yaml": yard}, lambda: play("yard.yaml")),
        "transitions": ({}, {"map.yaml": shuttle}, lambda: play("map.yaml")),
        "generated": ({}, {"own.yaml": (ENVS / "toy.yaml").read_bytes()}, lambda: load_railway("own.yaml")),
        "circuits": ({}, circuits, lambda: Simulation(load_railway("."))),
        "level": ({}, {"one.json": level}, lambda: play("one.json")),
        "packed level": ({}, {"one.json.gz": gzip.compress(level.encode(), mtime=0)}, lambda: play("one.json.gz")),
        "problem": ({}, {"one.json": (ROOT / "examples" / "meet.json").read_text()}, lambda: play("one.json")),
        "feed": (
            {},
            FEED | {"agency.txt": "agency_timezone\nEurope/Rome\n"},
            lambda: convert(ConvertConfig(".", out="out")),
        ),
        "checkpoint": (
            {},
            {"checkpoint.safetensors": (MODELS / "line" / "checkpoint.safetensors").read_bytes()},
            lambda: load_policy("."),
        ),
        "settings": ({}, {"config.yaml": (run / "config.yaml").read_bytes()}, lambda: read_settings(Path())),
    }


def attempt(files, read):
    shutil.rmtree("case", ignore_errors=True)
    for name, content in files.items():
        Path("case", name).parent.mkdir(parents=True, exist_ok=True)
        Path("case", name).write_bytes(content)
    with contextlib.chdir("case"), contextlib.redirect_stdout(io.StringIO()):
        try:
            read()
        except (InputError, NoScheduleError):
            return "refused"
    return "read"


def main(count):
    logging.disable()
    cases = {}
    for kind, (*groups, read) in kinds().items():
        kept, files = (
            {name: own if isinstance(own, bytes) else own.encode() for name, own in each.items()} for each in groups
        )
        assert attempt(kept | files, read) == "read", kind  # this also compiles
        cases[kind] = kept, files, read
    held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (held + BYTES, held + BYTES))
    outcomes = {kind: Counter() for kind in cases}
    for kind, (kept, files, read) in cases.items():
        for seed in range(count):
            rng = random.Random(f"{kind}{seed}")
            name = rng.choice(sorted(files))
            print(kind, seed, name, file=sys.stderr)
            signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)  # of this process's own time, so others' load is no matter
            outcomes[kind][attempt(kept | files | {name: mutated(files[name], rng)}, read)] += 1
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]))
