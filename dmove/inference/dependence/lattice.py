"""A coarse lattice over one animal's range, on which maps of its residuals and of its layers are made."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from dmove.inference.arrays import Floats, Ints, effective_number

SIDE, MOST_SIDE = 64, 256  # In nodes.
ENOUGH_NODES = 400  # If the animal is expected in fewer, as with two small ranges far apart, the lattice is made finer.
CLUSTER_SIDE = 4  # In nodes.


@dataclass(frozen=True)
class Lattice:
    """Each point belongs to its nearest node, or is shared between the four around it."""

    origin: Floats  # The place of the first node, as a row and a column of the grid.
    spacing: float  # In cells of the grid.
    shape: tuple[int, int]
    nodes: Ints  # corners by points
    shares: Floats | None  # The same shape, unless each point has one node.

    @classmethod
    def over(cls, places: Floats, mass: Floats, used: Ints, smooth: bool) -> "Lattice":
        """`places` is the rows and the columns of the points. Those far from all `mass` and uses go to the edge."""
        some = np.arange(0, len(mass), 1 + 2 * (len(mass) // 4096))
        matter = places.take(np.append(used, some[mass[some] > 1e-3 * mass.mean()]), axis=1)
        low, high = np.floor(matter.min(axis=1)), np.floor(matter.max(axis=1)) + 1
        side = SIDE
        while True:
            spacing = math.ceil((high - low).max() / side)
            shape = np.maximum(np.ceil((high - low) / spacing).astype(int), 2)
            position = (places - low[:, None]) / spacing
            row, column = position.astype(np.int64).clip(0, shape[:, None] - 1)
            nearest = row * shape[1] + column
            if (
                spacing == 1
                or side == MOST_SIDE
                or effective_number(np.bincount(nearest, mass).astype(float)) >= ENOUGH_NODES
            ):
                break
            side *= 2
        lattice = cls(low + spacing / 2, spacing, (int(shape[0]), int(shape[1])), nearest[None], None)
        if not smooth:
            return lattice
        position = (position - 0.5).clip(0, shape[:, None] - 1.000001)
        (row, column), (down, across) = position.astype(np.int64), position % 1
        nodes = row * shape[1] + column + np.array([0, 1, shape[1], shape[1] + 1])[:, None]
        shares = np.array([(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across])
        return replace(lattice, nodes=nodes, shares=shares)

    def summed(self, values: Floats) -> Floats:
        """A map of each row of `values`, whose columns are the points."""
        return _sums(self.nodes, self.shares, values, math.prod(self.shape)).reshape(len(values), *self.shape)

    def summed_at(self, values: Floats, used: Ints) -> Floats:
        """The same for each row of `used`, which picks some of the points."""
        size = math.prod(self.shape)
        nodes = self.nodes.take(used, axis=1) + size * np.arange(len(used))[:, None]
        shares = None if self.shares is None else self.shares.take(used.ravel(), axis=1)
        sums = _sums(nodes, shares, values.take(used.ravel(), axis=1), size * len(used))
        return sums.reshape(len(values), len(used), *self.shape).swapaxes(0, 1)

    def interpolated(self, maps: Floats) -> Floats:
        flat = maps.reshape(len(maps), -1)
        if self.shares is None:
            return flat.take(self.nodes[0], axis=1)
        return np.array([(each.take(self.nodes) * self.shares).sum(axis=0) for each in flat])

    def clusters(self) -> "Lattice":
        """A lattice whose nodes are blocks of this one's."""
        rows, columns = (np.arange(side) // CLUSTER_SIDE for side in self.shape)
        block = (rows[:, None] * (columns[-1] + 1) + columns).ravel()
        origin = self.origin + self.spacing * (CLUSTER_SIDE - 1) / 2
        shape = int(rows[-1]) + 1, int(columns[-1]) + 1
        return Lattice(origin, self.spacing * CLUSTER_SIDE, shape, block.take(self.nodes[:1]), None)

    def filled_means(self, sums: Floats, mass: Floats) -> Floats:
        """sums / mass. Where there is no mass the values around are continued, so that the range's edge is no cliff."""
        if mass.all():
            return sums / mass
        known = mass > 0
        both = np.concatenate([sums / np.where(known, mass, 1), [known]])
        around = 0.0
        for level in range(max(self.shape).bit_length()):
            down, across = (_blur(side, 2**level) for side in self.shape)
            around = around + 8.0**-level * (down @ both @ across)
        return np.where(known, both[:-1], np.asarray(around)[:-1] / np.asarray(around)[-1])


def _sums(nodes: Ints, shares: Floats | None, values: Floats, size: int) -> Floats:
    weights = values if shares is None else ((each * shares).ravel() for each in values)
    return np.array([np.bincount(nodes.ravel(), each, size) for each in weights], dtype=float)


@functools.lru_cache(maxsize=64)
def _blur(side: int, reach: int) -> Floats:
    return np.exp(-0.5 * np.square((np.arange(side)[:, None] - np.arange(side)) / reach).clip(max=200)) / reach
