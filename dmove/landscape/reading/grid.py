"""The grid: aligned layers in a chunked Zarr group, read lazily by window."""

import copy
import os
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError
from dmove.geography.crs import from_wkt
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, FORMAT, LayerInfo, chunk_shape
from dmove.landscape.sources.declared import Declared
from dmove.landscape.timeline import NO_DATES, Dates, Match, Timeline
from dmove.store import storage, zarr_arrays
from dmove.store.inputs import kind_of_store
from dmove.store.records import typed

from .maker import Maker
from .recipe import Recipe
from .supply import AT_ONCE, Ask, Chunk, Supply

RECENT_CHUNKS = 192
BLOCK = 2 * CHUNK  # The side of the squares in which windows are streamed.
MOST_PLOTTED_CELLS = 1 << 22  # That are made for a plot alone.
_lent: dict[str, Maker] = {}  # By the address of a grid.


@contextmanager
def lending(address: str, maker: Maker) -> Iterator[None]:
    """Let all in this process who open the grid use the sources that the client has open."""
    _lent[address] = maker
    try:
        yield
    finally:
        del _lent[address]


class Grid:
    """A run's own grid may be partial. Its `supply` then makes each chunk when it is first read, or raises."""

    def __init__(self, address: storage.Address, ask: Ask | None = None) -> None:
        self.address = storage.absolute(address)
        label = storage.require_label(self.address, "grid", FORMAT)
        if not label["complete"]:
            raise InputError(f"The grid {storage.shown(address)} was never finished. Run `dmove ingest` again.")
        self.geometry = Geometry(**label["geometry"])
        self.layers = {name: typed(info, LayerInfo) for name, info in label["layers"].items()}
        self.has_raster: bool = label.get("has_raster", True)  # If not, its extent is of dmove's choosing.
        self.has_old_ways: bool = label.get("has_old_ways", label["format"] < 3)
        self.landscape = Geometry(**label["landscape"]) if label.get("landscape") else None
        self.recipe = typed(label["recipe"], Recipe) if "recipe" in label else None
        self.maker, self.supply = _lent.get(self.address), None
        if self.recipe is not None and label["is_partial"]:
            self.supply = Supply(self.address, self.geometry, self.layers, self.recipe, self.maker, ask)
        self._source_wkt: str | None = label["source_wkt"]
        self.declared = Declared()
        self._recent: dict[Chunk, np.ndarray] = {}
        self._lock = threading.Lock()

    @classmethod
    def if_any(cls, covariates: Any) -> "Grid | None":
        """The grid that `covariates` is, or is the address of."""
        if isinstance(covariates, str | os.PathLike):
            return cls(covariates) if kind_of_store(covariates) == "grid" else None
        return covariates if isinstance(covariates, cls) else None

    @property
    def source_crs(self) -> pyproj.CRS | None:
        """The first raster's CRS, which is that of tracks that name none."""
        return from_wkt(self._source_wkt)

    def matched(self, match: Mapping[str, Match]) -> "Grid":
        """The same grid, with other rules for matching times to its dates."""
        grid = copy.copy(self)
        grid.declared = Declared(match=match)
        grid.declared.require_dated(self.timelines_of(self.layers))
        grid.layers = {
            name: replace(info, timeline=grid.declared.matched([name], info.timeline))
            for name, info in self.layers.items()
        }
        return grid

    def timelines_of(self, names: Iterable[str]) -> dict[str, Timeline]:
        """Of those of the layers that change."""
        return {name: timeline for name in names if (timeline := self.layers[name].timeline)}

    def dates_at(self, names: Iterable[str], time: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each.at(time) for name, each in self.timelines_of(names).items()}

    def _date(self, name: str, dates: Dates) -> Any:
        if self.layers[name].timeline and name not in dates:
            raise InputError(f"The layer {name!r} changes with time, which this model does not follow. Give one date.")
        return dates[name] if self.layers[name].timeline else None

    def fingerprint(self, names: Iterable[str]) -> str:
        """Changes when the cells or any value of these layers does."""
        place = [getattr(self.geometry, name) for name in ("left", "top", "width", "height", "rows", "columns")]
        return storage.digest(place, self.geometry.is_geographic, {name: self.layers[name].sha256 for name in names})

    def features(self, layer_name: str) -> np.ndarray:
        """Return the points, lines and polygons that a layer is the distance to, in the grid's CRS.

        Only the client of a run can ask, since it alone has the vector files open.
        """
        assert self.maker is not None
        return self.maker.features(layer_name)

    def read(self, name: str, window: Window, date: float | None = None) -> np.ndarray:
        return self.stack([name], window, {} if date is None else {name: date})[0]

    def stack(self, names: Sequence[str], window: Window, dates: Dates = NO_DATES) -> np.ndarray:
        """Layers by rows by columns. An object store is asked for all of them at once."""
        parts = list(window.blocks(CHUNK, CHUNK))
        keys = [
            [Chunk(name, int(part.top // CHUNK), int(part.left // CHUNK), self._date(name, dates)) for name in names]
            for part in parts
        ]
        chunks = self._chunks([key for own in keys for key in own])
        values = np.empty((len(names), *window.shape), np.result_type(*{self.layers[name].dtype for name in names}))
        for part, own in zip(parts, keys, strict=True):
            (rows, columns), top, left = part.shape, part.top % CHUNK, part.left % CHUNK
            for place, key in zip(values[:, *part.within(window)], own, strict=True):
                place[...] = chunks[key][top : top + rows, left : left + columns]
        return values

    def usual_date(self, name: str) -> float | None:
        """One to show: of a partial grid, the one that was read most."""
        dates = self.layers[name].dates
        read = Counter(each.date for each in self.supply.read_so_far(name)) if self.supply and len(dates) > 1 else None
        return read.most_common(1)[0][0] if read else dates[len(dates) // 2]

    def overview(self, name: str, window: Window, step: int, has_lines: bool, date: float | None = None) -> np.ndarray:
        """Every `step`th cell, for a plot. Of a partial grid it shows what is at hand, and NaN elsewhere."""
        from scipy.ndimage import maximum_filter

        rows, columns = np.arange(window.top, window.bottom, step), np.arange(window.left, window.right, step)
        image, blocks = np.full((len(rows), len(columns)), np.nan), window.blocks(BLOCK, BLOCK)
        if self.supply is not None and (window.size > MOST_PLOTTED_CELLS or self.supply.maker() is None):
            blocks = (
                each.window(self.geometry) & window for each in self.supply.read_so_far(name) if each.date == date
            )
        for block in (each for each in blocks if each.size):
            down, across = (
                (rows >= block.top) & (rows < block.bottom),
                (columns >= block.left) & (columns < block.right),
            )
            with suppress(*([InputError] if self.supply else [])):
                values = self.read(name, block, date)
                values = maximum_filter(values, step) if has_lines else values  # Or most lines would fall between.
                image[np.ix_(down, across)] = values[np.ix_(rows[down] - block.top, columns[across] - block.left)]
        return image

    def sample(
        self, names: Iterable[str], row: np.ndarray, column: np.ndarray, dates: Dates = NO_DATES
    ) -> dict[str, np.ndarray]:
        """Values at scattered cells, each on its own date; NaN off the grid. Only chunks that hold one are read."""
        values = {name: np.full(len(row), np.nan) for name in names}
        inside, timelines = self.geometry.window.holds(row, column), self.timelines_of(values)
        self._fill({name: each for name, each in values.items() if name not in timelines}, row, column, inside, None)
        for name in timelines:
            own = self._date(name, dates)
            self._fill({name: values[name]}, row, column, inside & ~np.isnan(own), own)
        return values

    def _fill(
        self,
        values: dict[str, np.ndarray],
        row: np.ndarray,
        column: np.ndarray,
        wanted: np.ndarray,
        dates: np.ndarray | None,
    ) -> None:
        if not values or not wanted.any():
            return
        inside, across = np.flatnonzero(wanted), -(-self.geometry.columns // CHUNK)
        chunk = row[inside] // CHUNK * across + column[inside] // CHUNK
        if dates is not None:
            chunk += (chunk.max() + 1) * pd.factorize(dates[inside])[0]
        # NumPy sorts 16-bit keys in linear time.
        order = np.argsort(chunk.astype(np.uint16) if chunk.max() < 1 << 16 else chunk, kind="stable")
        places = [
            (
                (
                    int(row[own[0]] // CHUNK),
                    int(column[own[0]] // CHUNK),
                    None if dates is None else float(dates[own[0]]),
                ),
                own,
            )
            for own in np.split(inside[order], np.flatnonzero(np.diff(chunk[order])) + 1)
        ]
        step = max(1, AT_ONCE // len(values))
        for start in range(0, len(places), step):
            batch = dict(places[start : start + step])
            for key, own in self._chunks([Chunk(name, *place) for place in batch for name in values]).items():
                points = batch[key.row, key.column, key.date]
                values[key.layer][points] = own[row[points] % CHUNK, column[points] % CHUNK]

    def _chunks(self, keys: Sequence[Chunk]) -> dict[Chunk, np.ndarray]:
        """Recent ones are kept, since a track comes back to them, and neighbouring animals share them."""
        with self._lock:
            found = {key: self._recent[key] for key in keys if key in self._recent}
        if missing := [key for key in keys if key not in found]:
            found |= self.supply.chunks(missing) if self.supply else self._fetch(missing)
        with self._lock:
            for key, chunk in found.items():
                self._recent.pop(key, None)
                self._recent[key] = chunk
            for key in list(self._recent)[:-RECENT_CHUNKS]:
                del self._recent[key]
        return found

    @storage.patient
    def _fetch(self, wanted: list[Chunk]) -> dict[Chunk, np.ndarray]:
        found: dict[Chunk, np.ndarray] = {}
        for dtype in {self.layers[each.layer].dtype for each in wanted}:
            own = [each for each in wanted if self.layers[each.layer].dtype == dtype]
            keys = [self.layers[each.layer].chunk_key(each.date, each.row, each.column) for each in own]
            try:
                chunks = zarr_arrays.read_chunks(self.address, keys, dtype, chunk_shape(self.geometry))
            except storage.DamagedStoreError as error:
                shown = storage.shown(self.address)
                raise InputError(f"The grid {shown} is damaged: {error}. Ingest it again.") from error
            found |= zip(own, chunks, strict=True)
        return found
