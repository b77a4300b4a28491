"""A folder of files is a family of railways."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from marl_rail.errors import require
from marl_rail.railway.model import Cell, Parts


class Member(Protocol):
    """A member is what one file of a folder holds, such as a Flatland level."""

    @property
    def name(self) -> str:
        """Return the file's name, without its suffixes."""

    @property
    def shape(self) -> Cell:
        """Return the rows and columns of its drawing."""

    @property
    def points(self) -> int:
        """Return the number of points of its layout."""

    @property
    def trains(self) -> tuple[object, ...]:
        """Return its trains."""


Content = TypeVar("Content", bound=Member)


@dataclass(frozen=True, eq=False)
class Folder(Generic[Content]):
    """Seeds that follow each other take a folder's members in turn. A folder has no splits: each has all members."""

    members: tuple[Content, ...]
    parts_of: Callable[[Content], Parts]

    def __post_init__(self) -> None:
        names = [member.name for member in self.members]
        for name in names:
            require(names.count(name) == 1, f"two files are called {name}; keep one")

    @property
    def count(self) -> int:
        return len(self.members)

    @property
    def largest(self) -> int:
        """Return the number of the member with the most trains."""
        return max(range(len(self.members)), key=lambda number: len(self.members[number].trains))

    @property
    def shape(self) -> Cell:
        rows = max(member.shape[0] for member in self.members)
        columns = max(member.shape[1] for member in self.members)
        return rows, columns

    @property
    def points(self) -> int:
        return max(member.points for member in self.members)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        return seed % len(self.members)

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, int)
        return self.parts_of(self.members[picked])
