"""A landscape under many moving animals: values at scattered cells, from chunks that are read when first trodden."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import shapely

from dmove.geography.geometry import Geometry, Window
from dmove.geography.segments import Segments
from dmove.landscape.layout import CHUNK
from dmove.landscape.timeline import NO_DATES, Dates, Timeline

KEPT_BYTES = 1 << 29  # Of each layer.
SHIFT = CHUNK.bit_length() - 1
UNREAD, EMPTY = 0, 1  # Two slots that hold no chunk.

Read = Callable[[str, Window, float | None], np.ndarray]


class Ground:
    """It serves one thread. `timelines` has every layer, and `area` is a shape as WKB, beyond which is no landscape."""

    def __init__(
        self,
        geometry: Geometry,
        timelines: Mapping[str, Timeline | None],
        read: Read,
        features: Mapping[str, np.ndarray] = {},
        area: bytes | None = None,
    ) -> None:
        self.geometry, self.layers = geometry, list(timelines)
        self.timelines = {name: each for name, each in timelines.items() if each}
        self._features, self._segments = features, dict[str, Segments]()
        self._chunks = {name: _Chunks(geometry, name, each, read) for name, each in timelines.items()}
        self._area = None
        if area is not None:
            shapely.prepare(shape := shapely.from_wkb(area))

            def within(name: str, window: Window, date: float | None) -> np.ndarray:
                return shapely.intersects_xy(shape, *np.meshgrid(*geometry.centres(window))).astype(np.float32)

            self._area = _Chunks(geometry, "", None, within)

    def features(self, usual_km: float) -> dict[str, Segments]:
        """For each crosses() of the formula, arranged for steps of about this length."""
        usual = usual_km * 1000 / self.geometry.unit_metres
        if not self._segments:
            self._segments = {name: Segments(shapely.from_wkb(each), usual) for name, each in self._features.items()}
        return self._segments

    def dates_at(self, time: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each.at(time) for name, each in self.timelines.items()}

    def holds(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        if self._area is None:
            return self.geometry.window.holds(row, column)
        return self._area.at(*self._places(row, column), None) == 1

    def sample(
        self, names: Iterable[str], row: np.ndarray, column: np.ndarray, dates: Dates = NO_DATES
    ) -> dict[str, np.ndarray]:
        """NaN off the grid, which may be by one cell at most. Dates are broadcast against the cells."""
        places = self._places(row, column)
        return {name: self._chunks[name].at(*places, dates.get(name)) for name in names}

    def _places(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chunk = ((row >> SHIFT) + 1) * _table_shape(self.geometry)[1] + (column >> SHIFT) + 1
        return chunk, (row & CHUNK - 1) << SHIFT | column & CHUNK - 1


def _table_shape(geometry: Geometry) -> tuple[int, int]:
    """In chunks, with a rim for the cells just off the grid."""
    return geometry.rows // CHUNK + 2, geometry.columns // CHUNK + 2


class _Chunks:
    """One layer's chunks in one array, so that any number of cells is looked up at once."""

    def __init__(self, geometry: Geometry, name: str, timeline: Timeline | None, read: Read) -> None:
        self._geometry, self._name, self._timeline, self._read = geometry, name, timeline, read
        self._shape = (len(timeline.dates) + 1 if timeline else 1, *_table_shape(geometry))
        self._forget()

    def _forget(self) -> None:
        self._slots = np.zeros(np.prod(self._shape), np.int32)
        self._values, self._count = np.full((2, CHUNK, CHUNK), np.nan, np.float32), 2

    def at(self, chunk: np.ndarray, cell: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
        if self._timeline is not None:
            assert dates is not None
            chunk = chunk + self._timeline.place(dates) * (self._shape[1] * self._shape[2])  # NaN comes last.
        if not (slots := self._slots.take(chunk)).all():
            if self._count * self._values[0].nbytes > KEPT_BYTES:
                self._forget()
            for each in np.unique(chunk[self._slots.take(chunk) == UNREAD]).tolist():
                self._slots[each] = self._load(*map(int, np.unravel_index(each, self._shape)))
            slots = self._slots.take(chunk)
        return self._values.take(slots.astype(np.int64) << 2 * SHIFT | cell).astype(float, copy=False)

    def _load(self, date: int, down: int, across: int) -> int:
        window = Window((down - 1) * CHUNK, down * CHUNK, (across - 1) * CHUNK, across * CHUNK) & self._geometry.window
        dates = self._timeline.dates if self._timeline else (None,)
        if not window.size or date == len(dates):
            return EMPTY
        values = self._read(self._name, window, dates[date])
        if self._count == len(self._values):
            self._values = np.concatenate([self._values, np.empty_like(self._values)], dtype=values.dtype)
        self._values[self._count] = np.nan
        self._values[self._count, : window.shape[0], : window.shape[1]] = values
        self._count += 1
        return self._count - 1
