"""The table of a sweep, for the console and as CSV. Each swept key has a column."""

from collections.abc import Mapping, Sequence
from typing import Any

from marl_rail.report.comparison import way_text
from marl_rail.report.measure import Measure

METRICS = "success_rate", "timeout_rate", "mean_return", "arrived"
DIGITS = 4  # of a number that a sweeper has drawn

Row = dict[str, Any]  # as in summary.json
Measures = Mapping[str, Measure]  # those that the rows have, by name


def setting_text(keys: Mapping[str, str]) -> str:
    """Write keys as a command line has them."""
    return " ".join(f"{key}={value}" for key, value in keys.items())


def short(value: str) -> str:
    """Return a key's value, with few digits if it is a fraction."""
    try:
        return f"{float(value):.{DIGITS}g}" if "." in value and len(value) > 2 * DIGITS else value
    except ValueError:
        return value


def short_setting(keys: Mapping[str, str]) -> str:
    """Write keys for a chart, with few digits."""
    return setting_text({key: short(value) for key, value in keys.items()})


def success_key(measures: Measures) -> str:
    """Return the key of the success rate. Rows with different measures share only `success_rate`."""
    keys = {measure.success for measure in measures.values()}
    return keys.pop() if len(keys) == 1 else Measure.success


def table_rows(
    rows: Sequence[Row], swept: Sequence[str], measures: Measures, ranked_by: str
) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table that the console shows."""
    success = success_key(measures)
    counts_episodes = success == Measure.success
    is_ranked = any(row["loss"] for row in rows)
    header = ["policy", *swept, "mask", "choose", "seeds", *([ranked_by] if is_ranked else [])]
    header += ["solved", "IQM", "interval", "time-out"] if counts_episodes else [success, "IQM", "interval"]
    header += [" or ".join(measure.heading.removeprefix("mean ") for measure in measures.values()), "IQM", "interval"]
    table = []
    for row in rows:
        measure = measures[row["measure"]]
        number_format = f".{measure.digits}f"
        cells = [row["policy"], *(short(row["keys"].get(key, "")) for key in swept)]
        cells += ["on" if row["safety"] else "off", way_text(row), str(len(row["seeds"]))]
        if is_ranked:
            cells.append(_cells(row["loss"], number_format)[0])
        cells += _cells(row[success], ".1%")
        if counts_episodes:
            cells.append(f"{row['timeout_rate']['mean']:.1%}")
        table.append(cells + _cells(row[measure.name], number_format))
    return header, table


def _cells(figures: Mapping[str, Any] | None, number_format: str) -> list[str]:
    if not figures:
        return ["-"] * 3
    interval = " to ".join(f"{end:{number_format}}" for end in figures["mean_interval"] or ()) or "-"
    return [f"{figures['mean']:{number_format}}", f"{figures['iqm']:{number_format}}", interval]


def csv_rows(
    rows: Sequence[Row], swept: Sequence[str], measures: Measures, ranked_by: str
) -> tuple[list[str], list[list[Any]]]:
    """Return the header and the rows of summary.csv, in which each metric has its mean, its interval and its IQM."""
    figures = [key for key in ("loss", *measures, *METRICS) if any(row.get(key) for row in rows)]
    names = [ranked_by if key == "loss" else key for key in figures]
    # A swept key may have the name of a column, as `safety` has. They would say the same.
    plain = [key for key in ("safety", "in_turn", "episodes") if key not in swept]
    header = ["policy", *swept, *plain, "seeds"]
    header += [name + suffix for name in names for suffix in ("", "_low", "_high", "_iqm")]
    table = []
    for row in rows:
        cells = [row["policy"], *(row["keys"].get(key, "") for key in swept), *map(row.get, plain), len(row["seeds"])]
        table.append(cells + [number for key in figures for number in _numbers(row.get(key))])
    return header, table


def _numbers(figures: Mapping[str, Any] | None) -> list[float | None]:
    if not figures:
        return [None] * 4
    return [figures["mean"], *(figures["mean_interval"] or (None, None)), figures["iqm"]]
