"""Rates that change with time. A leg is cut into stretches, and each occasion has its own copy of the cells.

Between two stretches of one leg the passes see a fix that says nothing: it is equally likely anywhere in the corridor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints, expand_counts

from .corridors import Corridors


class Stretches(NamedTuple):
    leg: Ints  # In order, with at least one stretch for each.
    hours: Floats  # Negative where a piece of track begins.
    occasion: Ints

    @property
    def end_at_fixes(self) -> Bools:
        return np.diff(self.leg, append=-1) != 0

    def share_of_leg(self, stretch: Ints, share: Floats) -> Floats:
        """How much of its leg has passed at a share of a stretch."""
        hours = self.hours.clip(0)
        ends = np.cumsum(hours)
        left = ends[self.end_at_fixes][self.leg[stretch]] - ends[stretch] + (1 - share) * hours[stretch]
        whole = np.bincount(self.leg, hours)[self.leg[stretch]]
        return np.where(whole > 0, 1 - left / np.where(whole > 0, whole, 1), share)


@dataclass(frozen=True)
class Stretched:
    """Corridors by stretch. As in `Corridors`, run 2i holds the cells of stretch i, and run 2i + 1 those of its end."""

    corridors: Corridors
    stretches: Stretches
    cells: Ints  # All that occur: the grid's number, plus the occasion times the grid's size.
    size: int
    first: Ints  # Where each run begins.
    # For each entry of the runs: its place in `cells`, the same on the next occasion, and its place in the corridors.
    cell: Ints
    onward: Ints
    source: Ints

    @classmethod
    def of(cls, corridors: Corridors, stretches: Stretches, size: int) -> "Stretched":
        rows = np.column_stack([2 * stretches.leg, 2 * stretches.leg + stretches.end_at_fixes]).ravel()
        counts = np.diff(corridors.sets.indptr)[rows]
        first = np.concatenate([[0], np.cumsum(counts)])
        run, rank = expand_counts(counts)
        source = corridors.sets.indptr[rows][run] + rank
        own, occasion = corridors.cells[corridors.sets.indices[source]], np.append(stretches.occasion, 0)
        cells, cell = np.unique(own + size * occasion[run // 2], return_inverse=True)
        onward = np.searchsorted(cells, own + size * occasion[run // 2 + 1])
        return cls(corridors, stretches, cells, size, first, cell, onward, source)
