"""Equal-area classes of a map: each holds the same share of the ground, and the highest has the highest values.

Cells with equal values stay together. Let v_1 < v_2 < ... be the map's distinct values, and a_i the share of the area
that has the value v_i. Of K classes, v_i goes to the one that holds the middle of its share:

    class(v_i) = 1 + floor(K (a_1 + ... + a_i - a_i / 2)).
"""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.geometry import Geometry, Window, cell_areas

MAX_CLASSES = 100
MAX_SAMPLED_CELLS = 1 << 21  # The limits are found from so many cells. The classes' shares are then right to 0.001.
MAX_AREA_ERROR = 0.25  # A class's area may be off by this part of itself without a warning.


class EqualAreas(AbstractContextManager["EqualAreas"]):
    """Takes a map block by block, and then gives the classes of the same blocks.

    The limits between classes are known only when all blocks have been added, so those wait in a temporary file. Only
    a random sample of the cells is held in memory.
    """

    def __init__(self, count: int, cells: Geometry) -> None:
        if not (isinstance(count, int | np.integer) and 2 <= count <= MAX_CLASSES):
            raise InputError(
                f"--classes is {count!r}. Give a whole number from 2 to {MAX_CLASSES}, such as 10.",
                code="number-out-of-range",
            )
        self._class_count = count
        self._cell_areas = cell_areas(cells, cells.window)
        self._block_file = tempfile.TemporaryFile()  # noqa: SIM115
        self._block_count = 0
        # For each block, three rows: the sampled cells' values, their areas, and their uniform random numbers.
        self._samples: list[np.ndarray] = []
        self._sampling_rate = 1.0

    def __exit__(self, *_: object) -> None:
        self._block_file.close()

    def add(self, window: Window, values: np.ndarray) -> None:
        """Keep a block of the map, and add some of its cells to the sample.

        A cell is in the sample while its uniform number is below the sampling rate. The numbers depend only on where
        the block lies, and not on the order in which the blocks come.
        """
        pickle.dump((window, values), self._block_file)
        self._block_count += 1

        areas = self._cell_areas(window) if self._cell_areas else np.ones(window.shape)
        uniforms = np.random.default_rng([window.top, window.left]).random(window.shape)
        is_sampled = np.isfinite(values) & (uniforms < self._sampling_rate)
        self._samples.append(np.array([values, areas, uniforms])[:, is_sampled])

        sample_size = sum(sample.shape[1] for sample in self._samples)
        if sample_size > MAX_SAMPLED_CELLS:
            self._sampling_rate /= 2
            self._samples = [sample[:, sample[2] < self._sampling_rate] for sample in self._samples]

    def classes(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield each block's window and its cells' classes, which count from 1. A cell with no value has NaN."""
        limits = self._limits()
        self._block_file.seek(0)
        for _ in range(self._block_count):
            window, values = pickle.load(self._block_file)
            classes = 1 + np.searchsorted(limits, values, "right")
            yield window, np.where(np.isnan(values), np.nan, classes)

    def _limits(self) -> np.ndarray:
        """Return the least value of each class but the first, and tell the user of them."""
        values, areas, _ = np.hstack(self._samples)
        if not len(values):
            return np.empty(0)
        distinct, value_index = np.unique(values, return_inverse=True)
        value_shares = np.bincount(value_index, areas) / areas.sum()
        middles = np.cumsum(value_shares) - value_shares / 2
        class_index = (self._class_count * middles).astype(int)

        # An empty class begins where the next one does, or at infinity if it is among the last.
        first_values = np.searchsorted(class_index, np.arange(1, self._class_count))
        limits = np.append(distinct, np.inf)[first_values]

        class_shares = np.bincount(class_index, value_shares, self._class_count)
        self._describe([distinct[0], *limits], class_shares)
        return limits

    def _describe(self, least_values: list[float], shares: np.ndarray) -> None:
        """Note where each class begins and its share of the area, and warn if the shares are far from equal."""
        parts = []
        for index, least in enumerate(least_values):
            if shares[index]:
                parts.append(f"{index + 1} from {least:.3g} ({shares[index]:.0%})")
        note(f"Classes of the median, with their shares of the area: {', '.join(parts)}.", code="class-limits")

        relative_errors = np.abs(shares * self._class_count - 1)
        if relative_errors.max() > MAX_AREA_ERROR:
            warn(
                f"The classes are not equal in area: one holds {shares.max():.0%}, since cells with the same value "
                "stay together. Ask for fewer classes, or show the values themselves.",
                code="unequal-classes",
            )
