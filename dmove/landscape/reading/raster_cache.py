"""Look up the layers under many moving animals at once.

`Grid.sample` sorts its cells by chunk, which is too slow for the candidates of every simulated step. Here the chunks
that the animals have reached are copied into one array, so that a lookup is two calls of `take`.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import shapely

from dmove.geography.geometry import Geometry
from dmove.geography.segments import SegmentIndex
from dmove.landscape.layout import CHUNK, LayerInfo
from dmove.landscape.timeline import NO_DATES, Dates, Timeline

from .chunks import Chunk

MAX_PACKED_BYTES = 1 << 29  # For each layer. A table that has grown past this is emptied before it takes in more.
CHUNK_BITS = CHUNK.bit_length() - 1  # CHUNK is a power of two, and shifts are faster than divisions.

# The first two slots of a table hold no chunk.
UNREAD_SLOT = 0
EMPTY_SLOT = 1

ReadChunk = Callable[[Chunk], np.ndarray]


class RasterCache:
    """The landscape of one task of a simulation. It serves one thread.

    Attributes:
        geometry: The cells.
        layers: The names of the layers.
        timelines: The timelines of those that change.
    """

    def __init__(
        self,
        geometry: Geometry,
        layers: Mapping[str, LayerInfo],
        read_chunk: ReadChunk,
        features: Mapping[str, np.ndarray],
        area: bytes | None,
    ) -> None:
        self.geometry = geometry
        self.layers = list(layers)
        self.timelines = {name: info.timeline for name, info in layers.items() if info.timeline}
        self._features = features
        self._segments: dict[str, SegmentIndex] = {}
        self._tables = {
            name: _PackedChunks(geometry, name, info.timeline, info.dtype, read_chunk) for name, info in layers.items()
        }
        self._area_table = None
        if area is not None:
            shape = shapely.from_wkb(area)
            shapely.prepare(shape)
            read_area = partial(_centres_in_shape, shape, geometry)
            self._area_table = _PackedChunks(geometry, "area", None, "float32", read_area)

    def features(self, usual_km: float) -> dict[str, SegmentIndex]:
        """Return the features of each crosses() of the formula, indexed for steps of about this length."""
        if not self._segments:
            usual_length = usual_km * 1000 / self.geometry.unit_metres
            for name, wkb in self._features.items():
                self._segments[name] = SegmentIndex(shapely.from_wkb(wkb), usual_length)
        return self._segments

    def dates_at(self, time: np.ndarray) -> dict[str, np.ndarray]:
        """Return, for each layer that changes, the date that holds at each time, or NaN."""
        return {name: timeline.at(time) for name, timeline in self.timelines.items()}

    def holds(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return whether each cell is on the grid, and within the area if there is one."""
        if self._area_table is None:
            return self.geometry.window.holds(row, column)
        chunk_number, cell_number = self._numbers(row, column)
        return self._area_table.values_at(chunk_number, cell_number, None) == 1

    def sample(
        self, names: Iterable[str], row: np.ndarray, column: np.ndarray, dates: Dates = NO_DATES
    ) -> dict[str, np.ndarray]:
        """Return each layer's values at the cells, against which `dates` are broadcast.

        A cell may be off the grid by one at most, and its value is then NaN.
        """
        chunk_number, cell_number = self._numbers(row, column)
        return {name: self._tables[name].values_at(chunk_number, cell_number, dates.get(name)) for name in names}

    def _numbers(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of each cell's chunk, counting those of the rim, and the cell's number in its chunk."""
        _, chunks_across = _shape_with_rim(self.geometry)
        chunk_number = ((row >> CHUNK_BITS) + 1) * chunks_across + (column >> CHUNK_BITS) + 1
        cell_number = ((row & (CHUNK - 1)) << CHUNK_BITS) | (column & (CHUNK - 1))
        return chunk_number, cell_number


def _shape_with_rim(geometry: Geometry) -> tuple[int, int]:
    """Return the number of chunks down and across, with a rim for the cells just off the grid."""
    return geometry.rows // CHUNK + 2, geometry.columns // CHUNK + 2


def _centres_in_shape(shape: shapely.Geometry, geometry: Geometry, chunk: Chunk) -> np.ndarray:
    x, y = np.meshgrid(*geometry.centres(chunk.window(geometry)))
    return shapely.intersects_xy(shape, x, y)


class _PackedChunks:
    """One layer's chunks in one array, as slots by rows by columns, with an index from each chunk to its slot."""

    def __init__(
        self, geometry: Geometry, name: str, timeline: Timeline | None, dtype: str, read_chunk: ReadChunk
    ) -> None:
        self._geometry = geometry
        self._name = name
        self._timeline = timeline
        self._dtype = dtype
        self._read_chunk = read_chunk
        date_count = len(timeline.dates) + 1 if timeline else 1  # The date NaN sorts after all the others.
        self._index_shape = (date_count, *_shape_with_rim(geometry))
        self._clear()

    def values_at(self, chunk_number: np.ndarray, cell_number: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
        """Return the values of the cells as float64, first reading any chunk that is not in the table."""
        if self._timeline is not None:
            assert dates is not None
            _, chunks_down, chunks_across = self._index_shape
            chunk_number = chunk_number + self._timeline.index_of(dates) * (chunks_down * chunks_across)

        slots = self._slot_of_chunk.take(chunk_number)
        if not slots.all():  # UNREAD_SLOT is zero.
            self._load_unread(chunk_number)
            slots = self._slot_of_chunk.take(chunk_number)

        flat_index = (slots.astype(np.int64) << (2 * CHUNK_BITS)) | cell_number
        return self._values.take(flat_index).astype(float, copy=False)

    def _clear(self) -> None:
        self._slot_of_chunk = np.zeros(np.prod(self._index_shape), np.int32)
        self._slots_used = 2
        self._values = np.full((self._slots_used, CHUNK, CHUNK), np.nan, self._dtype)

    def _load_unread(self, chunk_number: np.ndarray) -> None:
        if self._slots_used * self._values[0].nbytes > MAX_PACKED_BYTES:
            self._clear()
        is_unread = self._slot_of_chunk.take(chunk_number) == UNREAD_SLOT
        for number in np.unique(chunk_number[is_unread]).tolist():
            self._slot_of_chunk[number] = self._load(number)

    def _load(self, number: int) -> int:
        """Copy a chunk into the next free slot, and return that slot."""
        date_index, row, column = map(int, np.unravel_index(number, self._index_shape))
        dates = self._timeline.dates if self._timeline else (None,)
        if date_index == len(dates):
            return EMPTY_SLOT
        chunk = Chunk(self._name, row - 1, column - 1, dates[date_index])  # The rim comes first.
        window = chunk.window(self._geometry)
        if not window.size:
            return EMPTY_SLOT

        values = self._read_chunk(chunk)
        slot = self._slots_used
        if slot == len(self._values):
            self._values = np.concatenate([self._values, np.empty_like(self._values)])
        height, width = window.shape
        self._values[slot] = np.nan
        self._values[slot, :height, :width] = values
        self._slots_used += 1
        return slot
