"""The cells in which the animal may be, at each fix and between each two. All others are left out of the sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dmove.inference.arrays import Bools, Floats, Ints, expand_counts

# Cells by four directions: the number of each neighbour, or -1 if it is a barrier.
Neighbours = Callable[[Ints], Ints]
# A cell with more presence than the nth of these is kept with all cells that are up to n moves away.
PRESENCES = (1e-4, 3e-3, 5e-2)
DETOUR_CELLS = 4


def capsules(start: Floats, end: Floats, radius: Floats) -> tuple[Ints, Ints]:
    """The cells whose centres are within `radius` of each segment, as the segment's number, and a row and column."""
    low = np.ceil(np.minimum(start, end) - radius[:, None] - 0.5).astype(np.int64)
    sides = np.floor(np.maximum(start, end) + radius[:, None] + 0.5).astype(np.int64) - low
    segment, rank = expand_counts(sides.prod(axis=1))
    cell = low[segment] + np.column_stack(np.divmod(rank, sides[segment, 1]))
    offset, travel = cell + 0.5 - start[segment], (end - start)[segment]
    along = np.clip((offset * travel).sum(axis=1) / np.maximum(np.square(travel).sum(axis=1), 1e-12), 0, 1)
    near = np.hypot(*(offset - along[:, None] * travel).T) <= radius[segment]
    return segment[near], cell[near]


@dataclass(frozen=True)
class Corridors:
    cells: Ints  # The grid's numbers of all that occur, in order.
    sets: sparse.csr_array  # Row 2i marks the cells of the leg that ends at fix i, and row 2i + 1 those of the fix.

    @classmethod
    def of(cls, fixes: int, row: Ints, cell: Ints) -> "Corridors":
        cells, column = np.unique(cell, return_inverse=True)
        return cls(cells, sparse.csr_array((np.ones(len(row), dtype=bool), (row, column)), (2 * fixes, len(cells))))

    @property
    def rows(self) -> Ints:
        """The row of each stored cell."""
        return np.repeat(np.arange(self.sets.shape[0]), np.diff(self.sets.indptr))

    def joined(self, followed: Bools) -> "Corridors":
        """A leg that is followed also holds the cells of both its fixes, as the kernel needs. Others are empty."""
        legs, fixes = 2 * np.flatnonzero(followed), np.arange(1, self.sets.shape[0], 2)
        entries = np.concatenate([fixes, legs, legs, legs]), np.concatenate([fixes, legs - 1, legs, legs + 1])
        sets = sparse.csr_array((np.ones(len(entries[0]), dtype=bool), entries), (len(fixes) * 2,) * 2) @ self.sets
        sets.sort_indices()
        return replace(self, sets=sets)

    def widened(self, neighbours: Neighbours) -> "Corridors":
        """By one move."""
        used = np.flatnonzero(np.bincount(self.sets.indices, minlength=len(self.cells)))
        around = np.column_stack([self.cells[used], neighbours(self.cells[used])])
        place, way = np.nonzero(around >= 0)
        cells, column = np.unique(around[place, way], return_inverse=True)
        step = sparse.csr_array((np.ones(len(place), dtype=bool), (used[place], column)), (len(self.cells), len(cells)))
        return Corridors(cells, self.sets @ step)

    def around(self, presence: Floats, blocked: Bools, neighbours: Neighbours) -> "Corridors":
        """Shrunk to where the animal was, and grown where it came near an edge, or where a `blocked` leg has no way."""
        reach = np.searchsorted(PRESENCES, presence)
        rows = self.rows
        reach[blocked[rows // 2] & (rows % 2 == 0)] = DETOUR_CELLS
        grown = self._where(reach == reach.max()).widened(neighbours)
        for moves in range(reach.max() - 1, 0, -1):
            grown = (grown | self._where(reach == moves)).widened(neighbours)
        return grown

    def _where(self, kept: Bools) -> "Corridors":
        first = np.concatenate([[0], np.cumsum(kept)])[self.sets.indptr]
        return replace(self, sets=sparse.csr_array((kept[kept], self.sets.indices[kept], first), self.sets.shape))

    def __or__(self, other: "Corridors") -> "Corridors":
        cells = np.union1d(self.cells, other.cells)
        one, two = (
            sparse.csr_array(
                (each.sets.data, np.searchsorted(cells, each.cells)[each.sets.indices], each.sets.indptr),
                (each.sets.shape[0], len(cells)),
            )
            for each in (self, other)
        )
        return Corridors(cells, one + two)
