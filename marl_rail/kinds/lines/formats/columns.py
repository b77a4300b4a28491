"""The columns of a timetable, and the marks that stand in for a time."""

import re
from datetime import timedelta
from itertools import product

MAX_TIMETABLE_SPAN = timedelta(days=400)
_TIME_WORDS = {
    "arrival": ("TTArrTime", "arr", "arrives", "arrive", "arriving", "time of arrival"),
    "departure": ("TTDepTime", "dep", "departs", "depart", "departing", "time of departure", "leaves", "leave"),
}


def _time_columns(*qualifiers: str) -> dict[str, tuple[str, ...]]:
    """Return the headers of arrivals and departures: the plain ones, and then those that begin with such a word."""
    columns = {}
    for name, words in _TIME_WORDS.items():
        forms = product(("", *qualifiers), (name, *words), ("", "time"))
        columns[name] = (words[0], *(" ".join(form) for form in forms))
    return columns


TRAIN = {
    "train": (
        *("TrainID", "train number", "train no", "train name", "train nr", "train num", "train code", "headcode"),
        *("service number", "service no", "trip id", "trip number", "trip", "service"),
    )
}
TIMES = _time_columns("scheduled", "sched", "planned", "booked", "timetabled", "public")
ACTUAL_TIMES = _time_columns("actual", "real")  # in a state, a planned time must never be taken for what has happened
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
    "priority": ("train priority", "prio"),
    "sequence": ("stop sequence", "stop seq", "stop order", "call order", "seq", "seq no", "sequence number"),
    **dict.fromkeys(("time", "am_pm"), ()),
    **DATES,
    **DAYS,
}

PASSES = re.compile(
    r"[|\u2502\u2193\u2191\u2192\u2190<>\u30ec]+|"
    r"\W*(pass(es|ed|ing)?( through)?|via|through|thru|non[- ]?stop|no stop"
    r"|(does not|doesn't) stop|not stopping|skips?|durch)\W*",
    re.IGNORECASE,
)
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
