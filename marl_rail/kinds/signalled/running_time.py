"""The running time of one train on one path."""

from pathlib import Path

from marl_rail.errors import InputError
from marl_rail.formats.environments.request import PathLike
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.kinds.signalled.formats.railtoolkit import read_path_file, read_stock_file
from marl_rail.kinds.signalled.physics import TIME, StallError, fastest_run


def running_time(stock: PathLike, path: PathLike) -> float:
    """Return the least seconds from a stand to a stand, given railtoolkit's files of a train and of a path.

    >>> from pathlib import Path
    >>> engine = "{id: e, vehicle_type: traction unit, length: 20, mass: 80, speed_limit: 72, tractive_effort: %s}"
    >>> stock = "{trains: [{formation: [e]}], vehicles: [%s]}" % (engine % [[0, 50000], [72, 50000]])
    >>> _ = Path("stock.yaml").write_text(stock)
    >>> _ = Path("path.yaml").write_text("paths: [{characteristic_sections: [[0, 72, 0], [2000, 72, 0]]}]")
    >>> round(marl_rail.running_time("stock.yaml", "path.yaml"))
    162
    """
    with files_as_input():
        train = read_stock_file(Path(stock).expanduser(), Path(stock).stem)
        stretches = read_path_file(Path(path).expanduser())
    try:
        return float(fastest_run(train, stretches, 0.0, 0.0, stops=True).points[TIME, -1])
    except StallError as stall:
        cause = f"the train of {stock} is too weak for the gradient, and stalls after {stall.position:.0f} m"
        raise InputError(f"{path}: {cause}") from None
