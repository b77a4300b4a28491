"""A line whose names would run as code in a page or a spreadsheet."""

from pathlib import Path

from marl_rail.jobs.schedule import ScheduleConfig, schedule

MARKUP, FORMULA = "</script><b>x</b><img src=a onerror=document.title=1>", "=1+$a$"


def schedule_odd_names(**keys):
    Path("line").mkdir()
    Path("line/stations.csv").write_text(f"station,tracks\n{MARKUP},2\n{FORMULA},2\n")
    Path("line/sections.csv").write_text(f"from,to,tracks\n{MARKUP},{FORMULA},1\n")
    calls = ("@up", MARKUP, "08:00"), ("@up", FORMULA, "08:10"), (MARKUP, FORMULA, "08:04"), (MARKUP, MARKUP, "08:14")
    rows = "".join(f"{train},{station},{time},{time}\n" for train, station, time in calls)
    Path("line/timetable.csv").write_text("train,station,arrival,departure\n" + rows)
    schedule(ScheduleConfig("line", policy="safe", out="plan", **keys))
