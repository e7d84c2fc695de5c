"""What a layer's values say of it: whether they are classes or angles, and whether some stand for no data."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmove.geography.geometry import Window

from .layers import Layer, ReadWindow
from .resampling import AS_CLASSES, AS_NUMBERS, UNMIXED, ResamplingMethods

PATCH_SIDE = 128  # Cells along each side of a patch that is sampled.
MAX_SURVEYED_DATES = 5
MAX_CLASSES = 50
MAX_CONSECUTIVE_CLASSES = 25  # More whole numbers with hardly a gap are a measurement, such as slope in degrees.
MAX_WHOLE_VALUES = 256  # A layer with more distinct whole numbers is interpolated.

# The least and the greatest value of angles, in degrees and in radians.
ANGLE_RANGES = ((0, 360), (-180, 180), (0, 2 * math.pi), (-math.pi, math.pi))
MAX_FLAT_CODES = 2  # Values beyond that range, such as -1 for the aspect of flat ground.
ANGLE_NAMES = re.compile("aspect|azimuth|bearing|direction|heading|exposition", re.IGNORECASE)

NO_DATA_CODES = (-9999, -99999, -32768, -32767, 65535, -2147483648)  # These are hardly ever data.
POSSIBLE_CODES = (-3000, -999, -128, -99, 127, 254, 255, 999, 9999, 32767, 99999)  # These are data in some layers.
VALUES_PER_END = 24  # Distinct values that are kept at each end of a layer's range.
MAX_CODES = 8  # At one end of the range. MODIS products have seven.
MIN_CELLS_PER_CODE = 5
MAX_ZERO_THRESHOLD = 50  # Values below a threshold up to this may have been set to zero.
MIN_WIDE_GAP = 0.15  # As a share of the range of the other values.

ValueCounts = list[tuple[float, int]]  # Values, and how many cells have each.


def sample_patches(read: ReadWindow, window: Window) -> np.ndarray:
    """Return, as one flat array, the values in up to 7 by 7 patches that are spread over a window."""
    rows, columns = window.shape
    tops = range(window.top, window.bottom, max(PATCH_SIDE, rows // 6))
    lefts = range(window.left, window.right, max(PATCH_SIDE, columns // 6))
    patches = []
    for top, left in itertools.product(tops, lefts):
        patch = Window(top, top + PATCH_SIDE, left, left + PATCH_SIDE) & window
        patches.append(read(patch).ravel())
    return np.concatenate(patches)


def _sample_values(layer: Layer) -> np.ndarray:
    """Return a sample of a layer's values, from some of its dates. A layer of distances gives none."""
    if layer.on_grid:
        return layer.polygons.values if layer.polygons else np.empty(0)
    dates: Sequence[float | None] = [None]
    if layer.dates_of_fixes:
        dates = layer.dates_of_fixes
    elif layer.timeline:
        dates = layer.timeline.dates
    step = 1 + len(dates) // MAX_SURVEYED_DATES
    return np.concatenate([_sample_one_date(layer.at(date)) for date in dates[::step]])


def _sample_one_date(layer: Layer) -> np.ndarray:
    if not layer.near_fixes:
        return sample_patches(layer.read, layer.window)
    return np.concatenate([layer.read(window).ravel() for window in layer.near_fixes])


@dataclass(frozen=True)
class ValueSurvey:
    """A guess at what kind of variable a layer is.

    Attributes:
        name: The layer's name.
        values: The distinct values in a sample of it, in rising order.
    """

    name: str
    values: np.ndarray

    @classmethod
    def of(cls, layer: Layer) -> "ValueSurvey":
        """Return the survey of a layer, of which only a sample is read."""
        sample = _sample_values(layer)
        return cls(layer.name, np.unique(sample[np.isfinite(sample)]))

    @cached_property
    def is_whole(self) -> bool:
        """Whether there are values, and all are whole numbers."""
        is_whole = self.values == np.round(self.values)
        return len(self.values) > 0 and bool(is_whole.all())

    @property
    def has_few_values(self) -> bool:
        """Whether the values are a few whole numbers, as the codes of classes are."""
        count = len(self.values)
        if not self.is_whole or count > MAX_CLASSES:
            return False
        is_measurement = count > MAX_CONSECUTIVE_CLASSES and np.ptp(self.values) < 1.1 * count
        return not is_measurement

    @property
    def looks_like_classes(self) -> bool:
        """Whether the values seem to be the codes of more than two classes."""
        return self.has_few_values and len(self.values) > 2

    @property
    def is_angle(self) -> bool:
        """Whether the values or the name suggest angles. A wrong guess only costs the layer its interpolation."""
        count = len(self.values)
        if self.has_few_values or count <= 2 * MAX_FLAT_CODES:
            return False
        for low, high in ANGLE_RANGES:
            is_in_range = (self.values >= low - 1e-3) & (self.values <= high + 1e-3)
            in_range = self.values[is_in_range]
            if len(in_range) >= count - MAX_FLAT_CODES and np.ptp(in_range) > 0.95 * (high - low):
                return True
        return ANGLE_NAMES.search(self.name) is not None

    def methods(self, is_classes: bool) -> ResamplingMethods:
        """Return how to resample the layer. `is_classes` says whether the formula uses it as classes."""
        if is_classes:
            return AS_CLASSES
        if self.is_angle:
            return UNMIXED  # The mean of 359 and 1 degrees would be 180.
        count = len(self.values)
        if not self.is_whole or count > MAX_WHOLE_VALUES:
            return AS_NUMBERS
        # Most whole numbers of a long range are a percentage or the like, whose commonest value is not its mean.
        if count > MAX_CLASSES and count > 0.6 * np.ptp(self.values):
            return ResamplingMethods(AS_CLASSES.of_few, AS_NUMBERS.of_many)
        return AS_CLASSES


class ExtremeValues:
    """The lowest and the highest few distinct values among all that are read, and the number of cells with each."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()
        # Values between these two are of no interest, since enough have been seen beyond them.
        self._highest_low = math.inf
        self._lowest_high = -math.inf

    def add(self, values: np.ndarray) -> None:
        """Count the extreme values of an array."""
        outer = values[(values <= self._highest_low) | (values >= self._lowest_high)]
        distinct, counts = np.unique(outer[np.isfinite(outer)], return_counts=True)
        if len(distinct) > 2 * VALUES_PER_END:
            ends = np.r_[:VALUES_PER_END, -VALUES_PER_END:0]
            distinct = distinct[ends]
            counts = counts[ends]
        self.merge(zip(distinct.tolist(), counts.tolist(), strict=True))

    def take(self) -> ValueCounts:
        """Return and forget the counts that were added since the last call, so that they can be merged elsewhere."""
        counts = list(self._counts.items())
        self._counts = Counter()
        return counts

    def merge(self, counts: Iterable[tuple[float, int]]) -> None:
        """Add counts of values, and keep only those at the two ends."""
        self._counts.update(dict(counts))
        ordered = sorted(self._counts)
        if len(ordered) < 2 * VALUES_PER_END:
            return
        lowest = ordered[:VALUES_PER_END]
        highest = ordered[-VALUES_PER_END:]
        self._highest_low = min(self._highest_low, lowest[-1])
        self._lowest_high = max(self._lowest_high, highest[0])
        self._counts = Counter({value: self._counts[value] for value in lowest + highest})

    @property
    def are_zero_and_one(self) -> bool:
        """Whether the only values are 0 and 1."""
        return self._counts.keys() == {0, 1}

    def likely_codes(self) -> list[float]:
        """Return the values that probably stand for no data, since they lie at either end and far from the others."""
        rising = sorted(self._counts)
        ends = {*rising[:1], *rising[-1:]}
        codes = [value for value in ends if value in NO_DATA_CODES or abs(value) > 1e30]
        rising = [value for value in rising if value not in codes]
        codes += self._isolated_values(rising)
        falling = [value for value in reversed(rising) if value not in codes]
        codes += self._isolated_values(falling)
        return sorted(codes)

    def _isolated_values(self, ordered: list[float]) -> list[float]:
        """Return the first few values if they stand apart from the rest, and otherwise none."""
        max_count = min(MAX_CODES, len(ordered) - 2)
        for count in range(1, max_count + 1):
            codes = ordered[:count]
            # Several codes are either usual ones, or neighbours, as 253, 254 and 255 are.
            are_neighbours = abs(codes[0] - codes[-1]) <= MAX_CODES
            if not are_neighbours and not all(code in POSSIBLE_CODES for code in codes):
                break
            if self._stand_apart(codes, ordered[count:]):
                return codes
        return []

    def _stand_apart(self, codes: list[float], rest: list[float]) -> bool:
        """Return whether a gap follows `codes` that the spacing of the `rest` of the values cannot explain."""
        gap = abs(rest[0] - codes[-1])
        spread = abs(rest[-1] - rest[0])
        is_usual_code = codes[0] in POSSIBLE_CODES
        if len(codes) + len(rest) <= VALUES_PER_END:
            # The codes of classes can be any distance apart, but a measurement has even steps.
            has_even_steps = len(rest) > 5 and np.ptp(np.diff(rest)) == 0
            return bool(gap > spread and (is_usual_code or has_even_steps))

        next_ten_steps = abs(rest[10] - rest[0])
        if gap <= 2 * next_ten_steps:
            return False
        # A long tail has wide gaps too, but its values do not repeat.
        cell_count = sum(self._counts[code] for code in codes)
        are_repeated = cell_count >= MIN_CELLS_PER_CODE * len(codes)
        # Heights and shares are often zero below a threshold.
        could_be_threshold = codes == [0] and gap <= min(spread / 2, MAX_ZERO_THRESHOLD)
        is_wide = gap > MIN_WIDE_GAP * spread and not could_be_threshold
        return is_usual_code or (are_repeated and is_wide)
