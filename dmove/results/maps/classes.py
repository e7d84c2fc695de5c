"""Equal-area classes of a map: each holds the same share of the ground, and the highest has the highest values."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.geometry import Geometry, Window, cell_areas

MOST_CLASSES = 100
MOST_SAMPLED = 1 << 21  # Cells from which the limits are found. Their shares are then right to 0.001.
UNEVEN = 0.25  # A class's area may be off by this part of itself without a warning.


class EqualAreas(AbstractContextManager["EqualAreas"]):
    """The limits are known only when all blocks have been added, so those wait in a temporary file."""

    def __init__(self, count: int, cells: Geometry) -> None:
        if not (isinstance(count, int | np.integer) and 2 <= count <= MOST_CLASSES):
            raise InputError(f"--classes is {count!r}. Give a whole number from 2 to {MOST_CLASSES}, such as 10.")
        self._count, self._areas = count, cell_areas(cells, cells.window)
        self._waiting, self._blocks = tempfile.TemporaryFile(), 0  # noqa: SIM115
        self._sample: list[np.ndarray] = []  # Rows of values, of areas and of lots.
        self._chance = 1.0

    def __exit__(self, *_: object) -> None:
        self._waiting.close()

    def add(self, window: Window, values: np.ndarray) -> None:
        pickle.dump((window, values), self._waiting)
        self._blocks += 1
        areas = self._areas(window) if self._areas else np.ones(window.shape)
        lots = np.random.default_rng([window.top, window.left]).random(window.shape)
        self._sample.append(np.array([values, areas, lots])[:, np.isfinite(values) & (lots < self._chance)])
        if sum(each.shape[1] for each in self._sample) > MOST_SAMPLED:
            self._chance /= 2
            self._sample = [each[:, each[2] < self._chance] for each in self._sample]

    def classes(self) -> Iterator[tuple[Window, np.ndarray]]:
        limits = self._limits()
        self._waiting.seek(0)
        for window, values in (pickle.load(self._waiting) for _ in range(self._blocks)):
            yield window, np.where(np.isnan(values), np.nan, 1 + np.searchsorted(limits, values, "right"))

    def _limits(self) -> np.ndarray:
        """The least value of each class but the first. Equal values stay together, in the class of their middle."""
        values, areas, _ = np.hstack(self._sample)
        if not len(values):
            return np.empty(0)
        distinct, place = np.unique(values, return_inverse=True)
        share = np.bincount(place, areas) / areas.sum()
        number = (self._count * (np.cumsum(share) - share / 2)).astype(int)
        limits = np.append(distinct, np.inf)[np.searchsorted(number, np.arange(1, self._count))]
        shares, lows = np.bincount(number, share, self._count), [distinct[0], *limits]
        parts = (f"{n} from {low:.3g} ({shares[n - 1]:.0%})" for n, low in enumerate(lows, 1) if shares[n - 1])
        note(f"Classes of the median, with their shares of the area: {', '.join(parts)}.")
        if np.abs(shares * self._count - 1).max() > UNEVEN:
            warn(
                f"The classes are not equal in area: one holds {shares.max():.0%}, since cells with the same value "
                "stay together. Ask for fewer classes, or show the values themselves."
            )
        return limits
