"""The columns of a timetable, and the marks that stand in for a time."""

import re
from datetime import datetime, timedelta

LONGEST_TIMETABLE = timedelta(days=400)
UNDATED = datetime(2024, 1, 1)  # the day of a timetable that names none

TRAIN = {"train": ("TrainID", "train number", "train no", "train name")}
STATION = {"station": ("station name", "stop", "stop name", "station code")}
TIMES = {
    "arrival": ("TTArrTime", "arrival time", "arr", "arr time", "arrives"),
    "departure": ("TTDepTime", "departure time", "dep", "dep time", "departs"),
}
DATES = {
    "date": ("service date", "run date", "running date", "datum"),
    "arrival_date": ("arr date",),
    "departure_date": ("dep date",),
}
DAYS = {
    "day": (
        "day no",
        "day number",
        "day count",
        "day counter",
        "day offset",
        "running day",
        "tag",
        "journey day",
        "day of journey",
    ),
    "arrival_day": ("arr day", "arrival day offset"),
    "departure_day": ("dep day", "departure day offset"),
}
OPTIONAL = {
    "min_halt": ("MinHaltTime", "minimum halt", "minimum halt time"),
    "min_run": ("MinRunTime", "minimum run", "minimum run time", "minimum running time"),
    "start": ("start time",),
    **dict.fromkeys(("time", "am_pm", "priority", "SubNetwork"), ()),
    **DATES,
    **DAYS,
}

PASSES = re.compile(r"[|\u2502\u2193\u2191\u2192\u2190<>\u30ec]+|pass(es)?|through|non-?stop", re.IGNORECASE)
_NO_TIME = re.compile(
    r"[\W_]*|n/?a|na[nt]|none|null|nil|99:99(:99)?|0000-00-00[ 0:]*|"
    r"\W*(source|src|origin(ates)?|starts?|first|destination|dstn?|termin(us|ates)|ends?|last)\W*",
    re.IGNORECASE,
)


def is_blank(cell: str) -> bool:
    """Tell whether a cell says that there is no time."""
    if not cell:
        return True
    if cell[-2:].isdecimal() and cell[:2] not in ("99", "00"):  # most cells are times, and are spared the patterns
        return False
    return bool(_NO_TIME.fullmatch(cell) or PASSES.fullmatch(cell))
