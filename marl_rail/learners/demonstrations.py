"""Demonstrations: what a train saw at each decision, with the action that a teacher chose there."""

import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.observations import Observation
from marl_rail.observations.arrays import WHOLE, Seen, joined, parts_of
from marl_rail.planners.episode_policy import known_copy
from marl_rail.planners.policy import Policy
from marl_rail.sim.simulation import SEEDS, Simulation, checked_action
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

FORMAT = 1
COLUMNS = "masks", "actions", "episodes", "trains"
OBSERVATIONS = "observations"  # in a file, the parts of a Dict are called `observations.NAME`
END_RECORD = b"PK\x05\x06"  # of a zip archive
TEACHER_SECONDS = 1.0  # for each plan of a teacher that takes a time limit, unless `seconds` is given
TEACHER_ITERATIONS = 2000  # of `search` in their place, in a run of a fixed length
MAX_IDLE_EPISODES = 1000  # in a row, in which no train has a choice


@dataclass(frozen=True, eq=False)
class Lessons:
    """A data set of demonstrations. Each array has a row for each decision, in the order in which they were made.

    >>> marl_rail.collect("station", "vector", teacher="safe", decisions=20).save("lessons.npz")
    >>> marl_rail.Lessons.load("lessons.npz").masks.shape
    (20, 3)
    """

    observations: Seen  # an array, or a dict of them
    masks: Array
    actions: Array
    episodes: Array  # numbered from 0
    trains: Array

    def __len__(self) -> int:
        return len(self.actions)

    def save(self, path: str | Path) -> None:
        """Write the arrays to exactly this path, in NumPy's .npz format."""
        arrays = {name: getattr(self, name) for name in COLUMNS}
        for name, part in parts_of(self.observations).items():
            arrays[OBSERVATIONS if name == WHOLE else f"{OBSERVATIONS}.{name}"] = part
        content = io.BytesIO()
        np.savez_compressed(content, format=FORMAT, **arrays)
        write_atomically(Path(path).expanduser(), content.getvalue())

    @classmethod
    def load(cls, path: str | Path) -> "Lessons":
        """Read what `save` has written. Nothing is unpickled."""
        arrays = _arrays_in(Path(path).expanduser())
        parts = {name.partition(".")[2]: part for name, part in arrays.items() if name.split(".")[0] == OBSERVATIONS}
        missing = [name for name in ("format", *COLUMNS) if name not in arrays] + ([] if parts else [OBSERVATIONS])
        require(not missing, f"{path}: not a file of lessons: it has no {', '.join(missing)}")
        version = arrays["format"].tolist()
        require(version == FORMAT, f"{path}: format {version} is unknown; this version reads format {FORMAT}")
        columns = [arrays[name] for name in COLUMNS]
        lengths = {array.shape[:1] for array in (*columns, *parts.values())}
        require(len(lengths) == 1, f"{path}: the lessons are damaged: their arrays differ in length")
        masks, actions, *numbers = columns
        are_whole = all(each.ndim == 1 and each.dtype.kind in "iu" for each in (actions, *numbers))
        are_numbers = all(each.dtype.kind in "biuf" for each in (masks, *parts.values()))
        require(
            are_whole and are_numbers and masks.ndim == 2,
            f"{path}: the lessons are damaged: an array has a wrong type or shape",
        )
        are_allowed = ((actions >= 0) & (actions < masks.shape[1])).all()
        require(are_allowed, f"{path}: the lessons are damaged: not all actions lie from 0 to {masks.shape[1] - 1}")
        return cls(joined(parts), *columns)


def _arrays_in(path: Path) -> dict[str, Array]:
    require(path.is_file(), f"{path}: there is no such file")
    require(zipfile.is_zipfile(path), f"{path}: not a file of lessons, or a damaged one: it is no .npz archive")
    content = path.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}  # with checksums
        # A damaged entry of the directory can hide those after it, but the end record still counts them.
        end_record = content.rindex(END_RECORD)
        if int.from_bytes(content[end_record + 10 : end_record + 12], "little") != len(members):
            raise ValueError("its directory is incomplete")
        return {name: np.lib.format.read_array(io.BytesIO(each), allow_pickle=False) for name, each in members.items()}
    except (
        OSError,
        ValueError,
        EOFError,
        RuntimeError,
        SyntaxError,
        TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: not a file of lessons, or a damaged one ({error})") from None


class Demonstration(NamedTuple):
    """The teacher's action for one train at one decision."""

    observation: Seen  # as one row
    mask: Array
    action: int
    train: int
    episode: int


Student = Callable[[Seen, Array], int]  # chooses an action from one row of observations and its mask


def demonstrate(
    new_episode: Callable[[], tuple[Simulation, Student | None]], observation: Observation, teacher: Policy
) -> Iterator[Demonstration]:
    """Play episodes without end, and ask the teacher at each decision. An episode's student acts in its place."""
    episode = 0
    idle = 0
    while True:
        simulation, student = new_episode()
        if simulation.done:
            idle += 1
            require(idle < MAX_IDLE_EPISODES, f"{simulation.source.name}: no train ever has a choice to learn from")
            continue
        idle = 0
        yield from demonstrate_episode(simulation, observation, teacher, episode, student)
        episode += 1


def demonstrate_episode(
    simulation: Simulation, observation: Observation, teacher: Policy, episode: int = 0, student: Student | None = None
) -> Iterator[Demonstration]:
    """Play the rest of one episode, and ask the teacher at each decision. A student acts in its place."""
    observation = observation.on(simulation.railway)
    random = np.random.default_rng(int(simulation.state.clock["stream"][0]))
    teacher.prepare(simulation)
    observation.prepare(simulation)
    teacher.begin_episode()
    while not simulation.done:
        mask = simulation.mask
        observed = observation.seen_by(simulation.memory, np.array([simulation.turn]))
        without_foresight = known_copy(simulation, int(random.integers(SEEDS)))
        action = checked_action(teacher.decide(without_foresight), len(mask))
        if not mask[action]:
            action = WAIT  # which is what such a move comes to
        yield Demonstration(observed, mask, action, simulation.turn, episode)
        simulation.act(student(observed, mask) if student else action)
