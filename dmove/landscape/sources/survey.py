"""What a layer's values say of it: whether they are classes or angles, and whether some stand for no data."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmove.geography.geometry import Window

from .layers import Layer
from .warp import AS_CLASSES, AS_NUMBERS, UNMIXED, Methods

PATCH, SURVEYED_DATES = 128, 5
MOST_CLASSES, MOST_WHOLE_VALUES = 50, 256
# The least and greatest value of angles in degrees and in radians.
CIRCLES = ((0, 360), (-180, 180), (0, 2 * math.pi), (-math.pi, math.pi))
FLAT_CODES = 2  # Values beyond the circle, such as -1 for the aspect of flat ground.
ANGLE_NAMES = re.compile("aspect|azimuth|bearing|direction|heading|exposition", re.IGNORECASE)
# Codes that are hardly ever data, and codes that are data in some layers.
NO_DATA_CODES = (-9999, -99999, -32768, -32767, 65535, -2147483648)
POSSIBLE_CODES = (-3000, -999, -128, -99, 127, 254, 255, 999, 9999, 32767, 99999)
ENDS = 24  # Distinct values that are kept at each end of a layer's range.
MOST_CODES = 8  # MODIS products have seven.
FEWEST_CODED_CELLS = 5
MOST_THRESHOLD = 50
WIDE_GAP = 0.15  # As a share of the range of the other values.

Counts = list[tuple[float, int]]  # Values, and how many cells have each.


def glimpse(read: Callable[[Window], np.ndarray], window: Window) -> Iterator[np.ndarray]:
    """The values in up to 49 patches that are spread over a window."""
    tops, lefts = (range(part.start, part.stop, max(PATCH, (part.stop - part.start) // 6)) for part in window.slices)
    for top, left in itertools.product(tops, lefts):
        yield read(Window(top, top + PATCH, left, left + PATCH) & window).ravel()


def _seen(layer: Layer) -> np.ndarray:
    near = [layer.read(window).ravel() for window in layer.near_fixes]
    return np.concatenate(near or list(glimpse(layer.read, layer.window)))


@dataclass(frozen=True)
class Survey:
    name: str
    values: np.ndarray  # The distinct ones of a glimpse, in order.

    @classmethod
    def of(cls, layer: Layer) -> "Survey":
        if layer.on_grid:
            seen = layer.polygons[1] if layer.polygons else np.empty(0)
        else:
            dates: Sequence[float | None] = layer.dates_of_fixes or (layer.timeline.dates if layer.timeline else [None])
            seen = np.concatenate([_seen(layer.at(date)) for date in dates[:: 1 + len(dates) // SURVEYED_DATES]])
        return cls(layer.name, np.unique(seen[np.isfinite(seen)]))

    @cached_property
    def is_whole(self) -> bool:
        return len(self.values) > 0 and bool((self.values == np.round(self.values)).all())

    @property
    def has_few_values(self) -> bool:
        """Many whole numbers without a gap are a measurement, such as slope in degrees."""
        count = len(self.values)
        return self.is_whole and count <= MOST_CLASSES and not (count > 25 and np.ptp(self.values) < 1.1 * count)

    @property
    def looks_like_classes(self) -> bool:
        return self.has_few_values and len(self.values) > 2

    @property
    def is_angle(self) -> bool:
        """Taking a number for an angle only costs its interpolation, so a likeness is enough."""
        if self.has_few_values or len(self.values) <= 2 * FLAT_CODES:
            return False
        for low, high in CIRCLES:
            inside = self.values[(self.values >= low - 1e-3) & (self.values <= high + 1e-3)]
            if len(inside) >= len(self.values) - FLAT_CODES and np.ptp(inside) > 0.95 * (high - low):
                return True
        return ANGLE_NAMES.search(self.name) is not None

    def methods(self, is_classes: bool) -> Methods:
        """The mean of 359 and 1 degrees is 180, so angles are never mixed."""
        if self.is_angle and not is_classes:
            return UNMIXED
        count = len(self.values)
        if not is_classes and (not self.is_whole or count > MOST_WHOLE_VALUES):
            return AS_NUMBERS
        # Most whole numbers of a long range are a percentage or the like, whose commonest value is not its mean.
        is_measure = not is_classes and count > MOST_CLASSES and count > 0.6 * np.ptp(self.values)
        return Methods(AS_CLASSES.of_few, AS_NUMBERS.of_many) if is_measure else AS_CLASSES


class Extremes:
    """The lowest and the highest few distinct values among all that are read, and the number of cells with each."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()
        self._bounds = math.inf, -math.inf  # Enough values have been seen beyond these.

    def add(self, values: np.ndarray) -> None:
        outer = values[(values <= self._bounds[0]) | (values >= self._bounds[1])]
        distinct, counts = np.unique(outer[np.isfinite(outer)], return_counts=True)
        ends = np.r_[: min(ENDS, len(distinct)), max(ENDS, len(distinct) - ENDS) : len(distinct)]
        self.merge(zip(distinct[ends].tolist(), counts[ends].tolist(), strict=True))

    def take(self) -> Counts:
        """What was added since the last time, to be merged elsewhere."""
        taken, self._counts = list(self._counts.items()), Counter()
        return taken

    def merge(self, counts: Iterable[tuple[float, int]]) -> None:
        self._counts.update(dict(counts))
        if len(ordered := sorted(self._counts)) >= 2 * ENDS:
            self._bounds = min(self._bounds[0], ordered[ENDS - 1]), max(self._bounds[1], ordered[-ENDS])
            self._counts = Counter({each: self._counts[each] for each in (*ordered[:ENDS], *ordered[-ENDS:])})

    @property
    def are_zero_and_one(self) -> bool:
        return self._counts.keys() == {0, 1}

    def likely_codes(self) -> list[float]:
        """Values at either end that stand far apart from all the others."""
        ordered = sorted(self._counts)
        codes = [each for each in {*ordered[:1], *ordered[-1:]} if each in NO_DATA_CODES or abs(each) > 1e30]
        rest = [each for each in ordered if each not in codes]
        codes += self._apart(rest)
        return sorted(codes + self._apart([each for each in reversed(rest) if each not in codes]))

    def _apart(self, ordered: list[float]) -> list[float]:
        """The first few values, if a gap follows them that the spacing of the next ones cannot explain."""
        for count in range(1, min(MOST_CODES + 1, len(ordered) - 1)):
            codes, rest = ordered[:count], ordered[count:]
            gap, spread = abs(rest[0] - codes[-1]), abs(rest[-1] - rest[0])
            is_known = codes[0] in POSSIBLE_CODES
            if abs(codes[0] - codes[-1]) > MOST_CODES and not all(each in POSSIBLE_CODES for each in codes):
                break  # Several codes are neighbours, as 253, 254 and 255 are.
            if len(ordered) <= ENDS:  # The codes of classes can be any distance apart, but a measure has even steps.
                apart = gap > spread and (is_known or (len(rest) > 5 and np.ptp(np.diff(rest)) == 0))
            else:
                # A long tail has wide gaps too, but its values do not repeat.
                repeats = sum(self._counts[each] for each in codes) >= FEWEST_CODED_CELLS * count
                # Heights and shares are often zero below a threshold.
                is_wide = gap > WIDE_GAP * spread and (codes != [0] or gap > min(spread / 2, MOST_THRESHOLD))
                apart = gap > 2 * abs(rest[10] - rest[0]) and (is_known or (repeats and is_wide))
            if apart:
                return codes
        return []
