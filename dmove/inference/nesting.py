"""How the units of a study are nested. A unit is what has a stage one: an animal, or one period of an animal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Floats, Ints


@dataclass(frozen=True)
class Nesting:
    """Each unit's animal and group. Both are numbered from zero, without gaps."""

    animal: Ints
    has_periods: bool = False  # If not, unit j is animal j.
    group: Ints | None = None

    @classmethod
    def flat(cls, animals: int) -> Self:
        return cls(np.arange(animals))

    @property
    def animals(self) -> int:
        return int(self.animal.max()) + 1

    @property
    def above(self) -> list[Ints]:
        """Each unit's place in every level above it, from the lowest."""
        return [self.animal] * self.has_periods + ([] if self.group is None else [self.group])

    @property
    def share(self) -> Floats:
        """Each unit's weight in a mean in which all animals count equally."""
        return 1 / (self.animals * np.bincount(self.animal)[self.animal])


def summed(values: Floats, owner: Ints, axis: int = 0) -> Floats:
    """Add up the entries along an axis that have the same owner."""
    order = np.argsort(owner, kind="stable")
    return np.add.reduceat(values.take(order, axis), np.flatnonzero(np.diff(owner[order], prepend=-1)), axis)


def averaged(values: Floats, owner: Ints) -> Floats:
    """The mean of each owner's rows."""
    return summed(values, owner) / np.bincount(owner)[:, None]


def owners_of(lower: Ints, upper: Ints) -> Ints:
    """From each unit's place in two levels, the place in the upper one of each member of the lower."""
    return upper[np.unique(lower, return_index=True)[1]]
