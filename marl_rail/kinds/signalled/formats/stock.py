"""The table `stock`."""

from marl_rail.assumptions import assume
from marl_rail.errors import require
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import Row, Table, read_table
from marl_rail.kinds.signalled.formats.cells import figure, require_units
from marl_rail.kinds.signalled.formats.railtoolkit import read_stock_file
from marl_rail.kinds.signalled.formats.track import MAX_KMH, METRES, MIN_KMH, SPEED_LIMIT
from marl_rail.kinds.signalled.model import KMH, Stock

MAX_STOCK = 1000
MAX_METRES = 10_000
MAX_TONNES = 100_000
RATES = 0.05, 5  # the limits of acceleration and braking
TONNES_A_METRE = 2  # where no mass is given
FIGURES = {
    **METRES,
    **SPEED_LIMIT,
    "acceleration": (),
    "braking": ("deceleration",),
    "tonnes": ("tons", "mass", "weight"),
}


def read_stock(where: Location, in_use: set[str]) -> dict[str, Stock]:
    """Return each type of train by its name, such as those `in_use`. A file is looked for beside the table."""
    table = read_table(where, {"stock": ("name",)}, {**FIGURES, "file": ()})
    require(len(table.rows) <= MAX_STOCK, f"{table.where}: more than {MAX_STOCK:,} rows")
    require_units(table, {"metres": "metres", "kmh": "km/h", "tonnes": "tonnes"})
    table.choose_by_names("stock", in_use)
    stock = dict[str, Stock]()
    for row in table.rows:
        with table.checking(row):
            name = row.text("stock")
            row.require("stock", name not in stock, f"stock {name} is listed twice")
            stock[name] = _from_file(table, row) if row.has("file") else _from_figures(table, row)
    table.finish()
    return stock


def _from_file(table: Table, row: Row) -> Stock:
    for column in filter(row.has, FIGURES):
        row.require(column, False, f"{row.headers[column]} cannot be given beside a file, which has all figures")
    path = table.where.path.parent / row.text("file")
    row.require("file", path.is_file(), f"there is no file {path}")
    return read_stock_file(path, row.text("stock"))


def _from_figures(table: Table, row: Row) -> Stock:
    name = row.text("stock")
    metres = figure(row, "metres", 1, MAX_METRES)
    if not row.has("tonnes"):
        taken = f"{name} weighs {TONNES_A_METRE * metres:g} t"
        assume(table.place(row), taken, "Its energy needs a mass.", "Give it in the column tonnes.")
    return Stock(
        name,
        metres=metres,
        speed=figure(row, "kmh", MIN_KMH, MAX_KMH) * KMH,
        braking=figure(row, "braking", *RATES),
        kilograms=1000 * figure(row, "tonnes", 0.1, MAX_TONNES, TONNES_A_METRE * metres),
        acceleration=figure(row, "acceleration", *RATES),
    )
