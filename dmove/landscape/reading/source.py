"""The layers that a map or a simulation reads, in a form that can be sent to a worker."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import LayerInfo
from dmove.landscape.timeline import Timeline
from dmove.store import storage

from .chunks import Chunk, chunk_cache, new_token
from .grid import Grid
from .layer_reader import ExtremeCounts, LayerReader, WindowValues
from .open_sources import opened_once, shared_by_client, sharing
from .raster_cache import RasterCache
from .recipe import Recipe

# A simulation reads its grids by turns: for the landscape and for the baseline, the run's own and another.
MAX_GRIDS_OPEN_ON_WORKER = 4

# From a layer's name, a window and a date, which is None unless the layer changes.
ReadWindow = Callable[[str, Window, float | None], WindowValues]
ReadGrid = Callable[[str, Window, float | None], np.ndarray]


@dataclass(frozen=True)
class _GridReference:
    """What a worker needs to open a grid just as the client has it."""

    address: str
    fingerprint: str
    timelines: Mapping[str, Timeline]  # A run keeps its own dates, even if the grid is ingested again with others.

    @classmethod
    def of(cls, grid: Grid) -> "_GridReference":
        """Return the reference to a grid that is open."""
        return cls(grid.address, grid.fingerprint(grid.layers), grid.timelines_of(grid.layers))

    def open(self) -> Grid:
        """Return the grid, or raise an `InputError` if this machine has another at its address."""
        grid = storage.retry(Grid)(self.address)
        if grid.fingerprint(grid.layers) != self.fingerprint:
            raise InputError(
                f"The grid {storage.redacted(self.address)} has changed since it was opened. Try again.",
                code="grid-changed",
            )
        return grid.with_timelines(self.timelines)


@dataclass(frozen=True)
class _Origin:
    """Where some layers are kept. With neither a grid nor a recipe, only the client can read them."""

    token: str
    read_on_client: ReadWindow | None  # It holds open files, so a pickled copy has None.
    grid: _GridReference | None = None
    recipe: Recipe | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"read_on_client": None}

    def read(self, name: str, window: Window, date: float | None, geometry: Geometry) -> WindowValues:
        """Return a window through what the client has open, or else through what this worker opens."""
        read_on_client = self.read_on_client or shared_by_client(self.token)
        if read_on_client is not None:
            return read_on_client(name, window, date)
        if self.recipe is not None:
            return LayerReader.on_worker(self.recipe, geometry).read(name, window, date)
        return _from_grid(self._grid_on_worker().read, name, window, date)

    def is_within_reach(self) -> bool:
        """Return whether this process can read the layers."""
        if self.read_on_client or shared_by_client(self.token):
            return True
        if self.recipe is not None:
            return self.recipe.is_within_reach()
        if self.grid is None:
            return False
        try:
            lazy_store = self._grid_on_worker().lazy_store
        except InputError:
            return False
        return lazy_store is None or lazy_store.reader() is not None

    def _grid_on_worker(self) -> Grid:
        assert self.grid is not None
        return opened_once("grid", self.token, self.grid.open, MAX_GRIDS_OPEN_ON_WORKER)


def _from_grid(read: ReadGrid, name: str, window: Window, date: float | None) -> WindowValues:
    """Read from a grid, which has no extremes to report, since they were judged when it was written."""
    return WindowValues(read(name, window, date), {})


@dataclass(frozen=True)
class RasterSource:
    """Layers on the same cells, each from a whole grid, a partial grid or the user's files.

    On the client it reads through what the client has open. A pickled copy opens the grid or the files itself, unless
    it is in the client's process and they are shared.

    Attributes:
        geometry: The cells.
        layers: What is known of each layer.
        origins: Where each layer is kept.
        recoding: By layer, the run's value for each class that has another value in this landscape.
        features: For each crosses() of the formula, its features as WKB.
        area: A shape as WKB, beyond which simulated animals may not go.
    """

    geometry: Geometry
    layers: Mapping[str, LayerInfo] = field(default_factory=dict)
    origins: Mapping[str, _Origin] = field(default_factory=dict)
    recoding: Mapping[str, Mapping[float, float]] = field(default_factory=dict)
    features: Mapping[str, np.ndarray] = field(default_factory=dict)
    area: bytes | None = None

    @classmethod
    def of_grid(cls, grid: Grid) -> "RasterSource":
        """Return all the layers of a grid. A partial one computes the chunks that it lacks."""
        origin = _Origin(grid.token, partial(_from_grid, grid.read), _GridReference.of(grid))
        return cls(grid.geometry, grid.layers, dict.fromkeys(grid.layers, origin))

    @classmethod
    def of_part_of_grid(cls, grid: Grid, read: ReadGrid) -> "RasterSource":
        """Return the layers of a grid as `read` gives them, with NaN where it has none. Only the client can read it."""
        origin = _Origin(grid.token, partial(_from_grid, read))
        return cls(grid.geometry, grid.layers, dict.fromkeys(grid.layers, origin))

    @classmethod
    def of_files(cls, reader: LayerReader, layers: Mapping[str, LayerInfo]) -> "RasterSource":
        """Return layers that are computed from their sources, without a grid."""
        origin = _Origin(new_token(), reader.read, recipe=reader.recipe)
        return cls(reader.geometry, layers, dict.fromkeys(layers, origin))

    def with_only(self, names: Iterable[str]) -> "RasterSource":
        """Return a source with only these layers, in this order."""
        layers = {name: self.layers[name] for name in names}
        origins = {name: self.origins[name] for name in layers}
        return replace(self, layers=layers, origins=origins)

    def joined_with(self, other: "RasterSource") -> "RasterSource":
        """Return a source on the cells of `other`, with this one's layers and features and then the other's."""
        return RasterSource(
            other.geometry,
            {**self.layers, **other.layers},
            {**self.origins, **other.origins},
            {**self.recoding, **other.recoding},
            {**self.features, **other.features},
        )

    def share_with_threads(self, stack: ExitStack) -> None:
        """Let workers that are the client's own threads read through what it has open, until `stack` closes."""
        for origin in self._distinct_origins():
            stack.enter_context(sharing(origin.token, origin.read_on_client))
            stack.callback(chunk_cache.discard, origin.token)

    def is_within_reach(self) -> bool:
        """Return whether this process can read every layer."""
        return all(origin.is_within_reach() for origin in self._distinct_origins())

    def read(self, name: str, window: Window, date: float | None) -> WindowValues:
        """Return a window of a layer at a date, with its classes coded as the run's are. Do not write to it.

        From files just this window is computed, and it is not cached, since a map passes each place once.
        """
        reading = self.origins[name].read(name, window, date, self.geometry)
        return self._recoded(name, reading)

    def read_chunk(self, chunk: Chunk) -> WindowValues:
        """Return a whole chunk as `read` does, but always through the cache, since a derived layer is slow to make."""
        origin = self.origins[chunk.layer]
        window = chunk.window(self.geometry)
        if origin.recipe is None:  # A grid caches its chunks itself.
            return self.read(chunk.layer, window, chunk.date)

        def load(_: list[Chunk]) -> dict[Chunk, WindowValues]:
            values, extremes = origin.read(chunk.layer, window, chunk.date, self.geometry)
            values = values.copy()  # A view would keep a larger array in memory.
            values.flags.writeable = False
            return {chunk: WindowValues(values, extremes)}

        reading = chunk_cache.get(origin.token, [chunk], load)[chunk]
        return self._recoded(chunk.layer, reading)

    def raster_cache(self, extremes: list[ExtremeCounts] | None = None) -> RasterCache:
        """Return a table in which one thread looks up scattered cells. `extremes` gathers those of all it reads."""

        def read_values(chunk: Chunk) -> np.ndarray:
            reading = self.read_chunk(chunk)
            if extremes is not None:
                extremes.append(reading.extremes)
            return reading.values

        return RasterCache(self.geometry, self.layers, read_values, self.features, self.area)

    def _recoded(self, name: str, reading: WindowValues) -> WindowValues:
        changes = self.recoding.get(name)
        if not changes:
            return reading
        recoded = reading.values.astype(float)  # The run's codes need not fit this layer's type.
        for old, new in changes.items():
            recoded[reading.values == old] = new
        return WindowValues(recoded, reading.extremes)

    def _distinct_origins(self) -> Iterable[_Origin]:
        return {origin.token: origin for origin in self.origins.values()}.values()
