"""The order of a printed timetable's stations shows which of them a train passes."""

from itertools import pairwise


def passed_on_hops(page: list[str], journeys: list[list[str]]) -> dict[tuple[str, str], list[str]]:
    """Return the stations that trains pass between two calls, where no train's own calls show the way.

    A station lies on a hop if some train that calls there covers the whole hop. Otherwise it is on a branch.
    """
    row_of = {station: row for row, station in enumerate(page)}
    if len(row_of) < len(page):  # a junction is listed again, so the page has no one order
        return {}
    patterns = {frozenset(row_of[station] for station in journey) for journey in journeys if journey}
    passed = {}
    for one, other in dict.fromkeys(hop for journey in journeys for hop in pairwise(journey)):
        top, bottom = sorted((row_of[one], row_of[other]))
        between = range(top + 1, bottom)
        covering = [
            rows for rows in patterns if not rows.isdisjoint(between) and min(rows) <= top and bottom <= max(rows)
        ]
        if covering and not any(top in rows and bottom in rows for rows in covering):
            stations = [page[row] for row in between if any(row in rows for rows in covering)]
            passed[one, other] = stations if row_of[one] == top else stations[::-1]
    return passed
