"""The grid: aligned layers in a chunked Zarr group, read lazily by window."""

import copy
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, template_of
from dmove.geography.crs import from_wkt
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, FORMAT, LayerInfo, chunk_shape
from dmove.landscape.sources.declared import Declarations
from dmove.landscape.timeline import NO_DATES, Dates, Match, Timeline
from dmove.store import storage, zarr_arrays
from dmove.store.inputs import kind_of_store
from dmove.store.records import record_from_json

from .chunks import MAX_CHUNKS_PER_REQUEST, Chunk, chunk_cache
from .layer_reader import LayerReader
from .lazy_store import AskClient, LazyChunkStore
from .open_sources import shared_by_client
from .recipe import Recipe

BLOCK = 2 * CHUNK  # The side, in cells, of the squares in which windows are streamed.
MAX_CELLS_COMPUTED_FOR_PLOT = 1 << 22


class Grid:
    """A stored grid, whose layers are read by name.

    A run's own grid may be partial. Its lazy store then computes each chunk when it is first read, or raises.

    Attributes:
        geometry: Its cells.
        layers: What is known of each layer.
        has_raster: False if it was made of vectors alone, so that its extent is of dmove's choosing.
        follows_format_1: Whether its run was begun with a grid of format 1.
        landscape: The rasters' own cells, if dmove chose another CRS for the grid.
        recipe: How its layers were made. A grid of format 1 has none.
        lazy_store: The lazy store of a partial grid, and None for a whole one.
        declared: The rules of --match that were given for it.
        token: The name of its chunks in the cache, where they stay only as long as this object is in use.
    """

    def __init__(self, address: storage.Address, ask_client: AskClient | None = None) -> None:
        self.address = storage.absolute(address)
        label = storage.require_label(self.address, "grid", FORMAT)
        if not label["complete"]:
            raise InputError(
                f"The grid {storage.redacted(address)} was never finished. Run `dmove ingest` again.",
                code="grid-unfinished",
            )
        self.geometry = Geometry(**label["geometry"])
        self.layers = {name: record_from_json(info, LayerInfo) for name, info in label["layers"].items()}
        self.has_raster: bool = label.get("has_raster", True)
        self.follows_format_1: bool = label.get("has_old_ways", label["format"] == 1)
        self.landscape = Geometry(**label["landscape"]) if label.get("landscape") else None
        self.recipe = record_from_json(label["recipe"], Recipe) if "recipe" in label else None
        self.lazy_store: LazyChunkStore | None = None
        if self.recipe is not None and label["is_partial"]:
            self.lazy_store = LazyChunkStore(
                self.address, self.geometry, self.layers, self.recipe, self.reader, ask_client
            )
        self.declared = Declarations()
        self.token = chunk_cache.token_for(self)
        self._source_wkt: str | None = label["source_wkt"]

    @classmethod
    def if_any(cls, covariates: Any) -> "Grid | None":
        """Return the grid that `covariates` is, or is the address of, or else None."""
        if isinstance(covariates, cls):
            return covariates
        if isinstance(covariates, str | os.PathLike) and kind_of_store(covariates) == "grid":
            return cls(covariates)
        return None

    @property
    def reader(self) -> LayerReader | None:
        """The client's reader of the sources, in the client's process while the run is under way.

        It is looked up and not kept, since it holds the user's arrays, and a grid may outlive its run.
        """
        return shared_by_client(self.address)

    @property
    def is_partial(self) -> bool:
        """Whether it stores only the chunks that one run read."""
        return self.lazy_store is not None

    @property
    def source_crs(self) -> pyproj.CRS | None:
        """The first raster's CRS, which is that of tracks that name none."""
        return from_wkt(self._source_wkt)

    def fingerprint(self, names: Iterable[str]) -> str:
        """Return a digest that changes when the cells do, or any value of these layers."""
        cells = self.geometry
        extent = [cells.left, cells.top, cells.width, cells.height, cells.rows, cells.columns]
        checksums = {name: self.layers[name].sha256 for name in names}
        return storage.digest(extent, cells.is_geographic, checksums)

    def features(self, layer_name: str) -> np.ndarray:
        """Return the points, lines and polygons that a layer is the distance to, in the grid's CRS.

        Only the client of a run can ask, since it alone has the vector files open.
        """
        assert self.reader is not None
        return self.reader.features(layer_name)

    # Dates

    def with_timelines(self, timelines: Mapping[str, Timeline | None]) -> "Grid":
        """Return a copy in which some layers have these timelines, each with as many dates as are stored."""
        grid = copy.copy(self)
        grid.token = chunk_cache.token_for(grid)  # Chunks are cached by date, which may mean another chunk here.
        grid.layers = {
            name: replace(info, timeline=timelines.get(name, info.timeline)) for name, info in self.layers.items()
        }
        return grid

    def matched(self, match: Mapping[str, Match]) -> "Grid":
        """Return a copy with the rules of --match, which `Declarations` checks and applies as it does for rasters."""
        declared = Declarations(match=match)
        timelines = self.timelines_of(self.layers)
        declared.require_dated(timelines)
        grid = self.with_timelines({name: declared.matched([name], timeline) for name, timeline in timelines.items()})
        grid.declared = declared
        return grid

    def timelines_of(self, names: Iterable[str]) -> dict[str, Timeline]:
        """Return the timelines of those of the layers that change with time."""
        timelines = {}
        for name in names:
            timeline = self.layers[name].timeline
            if timeline:
                timelines[name] = timeline
        return timelines

    def dates_at(self, names: Iterable[str], time: np.ndarray) -> dict[str, np.ndarray]:
        """Return, for those of the layers that change, the date that holds at each time, or NaN."""
        return {name: timeline.at(time) for name, timeline in self.timelines_of(names).items()}

    def usual_date(self, name: str) -> float | None:
        """Return a date of a layer to show: of a partial grid the one that was read most, and else the middle one."""
        dates = self.layers[name].dates
        if self.lazy_store is not None and len(dates) > 1:
            chunks_per_date = Counter(chunk.date for chunk in self.lazy_store.read_so_far(name))
            if chunks_per_date:
                return chunks_per_date.most_common(1)[0][0]
        return dates[len(dates) // 2]

    def _date_of(self, name: str, dates: Dates) -> Any:
        """Return a layer's entry in `dates`, or None if the layer does not change."""
        if not self.layers[name].timeline:
            return None
        if name not in dates:
            raise InputError(
                f"The layer {name!r} changes with time, which this model does not follow. Give one date.",
                code="layer-needs-one-date",
            )
        return dates[name]

    # Windows

    def read(self, name: str, window: Window, date: float | None = None) -> np.ndarray:
        """Return a window of one layer, as rows by columns."""
        dates = {} if date is None else {name: date}
        return self.stack([name], window, dates)[0]

    def stack(self, names: Sequence[str], window: Window, dates: Dates = NO_DATES) -> np.ndarray:
        """Return a window as layers by rows by columns. An object store is asked for all its chunks at once."""
        pieces = []
        for part in window.blocks(CHUNK, CHUNK):
            for layer_index, name in enumerate(names):
                chunk = Chunk.holding(name, part, self._date_of(name, dates))
                pieces.append((layer_index, part, chunk))
        chunk_values = self._chunks([chunk for _, _, chunk in pieces])

        dtype = np.result_type(*{self.layers[name].dtype for name in names})
        values = np.empty((len(names), *window.shape), dtype)
        for layer_index, part, chunk in pieces:
            # Plain arithmetic is quicker here than making more windows.
            height, width = part.shape
            top = part.top - window.top
            left = part.left - window.left
            from_corner = chunk_values[chunk][part.top % CHUNK :, part.left % CHUNK :]
            values[layer_index, top : top + height, left : left + width] = from_corner[:height, :width]
        return values

    def read_where_possible(self, name: str, window: Window, date: float | None) -> np.ndarray:
        """Return a window of one layer, with NaN in the chunks that a partial grid can no longer compute."""
        values = np.full(window.shape, np.nan)
        for part in window.blocks(CHUNK, CHUNK):
            part_values = self._read_if_possible(name, part, date)
            if part_values is not None:
                values[part.within(window)] = part_values
        return values

    def overview(self, name: str, window: Window, step: int, has_lines: bool, date: float | None) -> np.ndarray:
        """Return every `step`th cell, for a plot. A partial grid has NaN where cells cannot be had cheaply."""
        from scipy.ndimage import maximum_filter  # It is slow to import, and no fit needs it.

        rows = np.arange(window.top, window.bottom, step)
        columns = np.arange(window.left, window.right, step)
        image = np.full((len(rows), len(columns)), np.nan)
        for block in self._blocks_to_plot(name, window, date):
            values = self._read_if_possible(name, block, date) if block.size else None
            if values is None:
                continue
            if has_lines:  # Most lines would otherwise fall between the cells that are shown.
                values = maximum_filter(values, step)
            in_rows = (rows >= block.top) & (rows < block.bottom)
            in_columns = (columns >= block.left) & (columns < block.right)
            shown = np.ix_(rows[in_rows] - block.top, columns[in_columns] - block.left)
            image[np.ix_(in_rows, in_columns)] = values[shown]
        return image

    def _blocks_to_plot(self, name: str, window: Window, date: float | None) -> Iterable[Window]:
        """Return blocks that cover the window, or only the run's own chunks if the others would cost too much."""
        store = self.lazy_store
        if store is None or (window.size <= MAX_CELLS_COMPUTED_FOR_PLOT and store.reader() is not None):
            return window.blocks(BLOCK, BLOCK)
        chunks = [chunk for chunk in store.read_so_far(name) if chunk.date == date]
        return [chunk.window(self.geometry) & window for chunk in chunks]

    def _read_if_possible(self, name: str, window: Window, date: float | None) -> np.ndarray | None:
        try:
            return self.read(name, window, date)
        except InputError:
            if self.is_partial:
                return None
            raise

    # Scattered cells

    def sample(
        self, names: Iterable[str], row: np.ndarray, column: np.ndarray, dates: Dates = NO_DATES
    ) -> dict[str, np.ndarray]:
        """Return each layer's values at scattered cells. Only chunks that hold one of them are read.

        A layer that changes needs an array in `dates`, with a date for each cell. A value is NaN if its cell is off the
        grid or its date is NaN.
        """
        values = {name: np.full(len(row), np.nan) for name in names}
        is_on_grid = self.geometry.window.holds(row, column)
        timelines = self.timelines_of(values)

        undated = {name: values[name] for name in values if name not in timelines}
        self._sample_into(undated, row, column, is_on_grid, None)
        for name in timelines:
            cell_dates = self._date_of(name, dates)
            is_wanted = is_on_grid & ~np.isnan(cell_dates)
            self._sample_into({name: values[name]}, row, column, is_wanted, cell_dates)
        return values

    def _sample_into(
        self,
        values: dict[str, np.ndarray],
        row: np.ndarray,
        column: np.ndarray,
        is_wanted: np.ndarray,
        cell_dates: np.ndarray | None,
    ) -> None:
        """Write the wanted cells of some layers that share their dates into `values`, a few chunks at a time."""
        if not values or not is_wanted.any():
            return
        groups = self._group_by_chunk(row, column, np.flatnonzero(is_wanted), cell_dates)
        groups_per_request = max(1, MAX_CHUNKS_PER_REQUEST // len(values))
        for start in range(0, len(groups), groups_per_request):
            points_in = {}
            for points in groups[start : start + groups_per_request]:
                first = points[0]
                chunk_row = int(row[first] // CHUNK)
                chunk_column = int(column[first] // CHUNK)
                date = None if cell_dates is None else float(cell_dates[first])
                for name in values:
                    points_in[Chunk(name, chunk_row, chunk_column, date)] = points

            for chunk, chunk_values in self._chunks(list(points_in)).items():
                points = points_in[chunk]
                values[chunk.layer][points] = chunk_values[row[points] % CHUNK, column[points] % CHUNK]

    def _group_by_chunk(
        self, row: np.ndarray, column: np.ndarray, points: np.ndarray, cell_dates: np.ndarray | None
    ) -> list[np.ndarray]:
        """Split the indices `points` into groups whose cells lie in one chunk, on one date."""
        chunks_across = -(-self.geometry.columns // CHUNK)
        chunk_number = row[points] // CHUNK * chunks_across + column[points] // CHUNK
        if cell_dates is not None:
            date_number, _ = pd.factorize(cell_dates[points])
            chunk_number += (chunk_number.max() + 1) * date_number

        # NumPy sorts 16-bit keys in linear time.
        sort_keys = chunk_number.astype(np.uint16) if chunk_number.max() < 1 << 16 else chunk_number
        order = np.argsort(sort_keys, kind="stable")
        group_starts = np.flatnonzero(np.diff(chunk_number[order])) + 1
        return np.split(points[order], group_starts)

    # Chunks

    def _chunks(self, wanted: Sequence[Chunk]) -> dict[Chunk, np.ndarray]:
        load = self._fetch if self.lazy_store is None else self.lazy_store.chunks
        return chunk_cache.get(self.token, wanted, load)

    @storage.retry
    def _fetch(self, wanted: list[Chunk]) -> dict[Chunk, np.ndarray]:
        """Read chunks of a whole grid, in one request for each type of number."""
        values: dict[Chunk, np.ndarray] = {}
        for dtype in {self.layers[chunk.layer].dtype for chunk in wanted}:
            chunks = [chunk for chunk in wanted if self.layers[chunk.layer].dtype == dtype]
            keys = [self.layers[chunk.layer].chunk_key(chunk.date, chunk.row, chunk.column) for chunk in chunks]
            try:
                arrays = zarr_arrays.read_chunks(self.address, keys, dtype, chunk_shape(self.geometry))
            except storage.DamagedStoreError as error:
                raise InputError(
                    f"The grid {storage.redacted(self.address)} is damaged: {template_of(error)}. Ingest it again.",
                    code="grid-damaged",
                ) from error
            values.update(zip(chunks, arrays, strict=True))
        return values
