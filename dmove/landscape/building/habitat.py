"""A study's covariates: a grid that is ready, or rasters that are still to be written into the run as one."""

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyproj

from dmove.common.notices import announce
from dmove.geography.crs import LON_LAT, looks_like_degrees, wkt_of
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, LayerInfo
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.open_sources import release_opened, sharing
from dmove.landscape.sources.layers import IN_MEMORY, Layer
from dmove.landscape.sources.native_cells import native_cells_at, native_geometry
from dmove.landscape.sources.raster_files import require_whole_grid
from dmove.landscape.timeline import Timeline
from dmove.store import storage
from dmove.tracks.subsets import apply_where
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import covariate_times

from . import vector_grid
from .cell_choice import check_metric, is_metric, metric_cells, requested_cells
from .describing import SurveyedLayers, describe_dates, with_inputs
from .fix_checks import check_layers_at_fixes
from .ingest import Rasters, require_few_enough_cells, write_all_chunks, write_grid
from .needs import Needs
from .placing import place_tracks, thinned, with_settled_crs
from .run_grid import MAX_COPIED_CELLS, GridSetting, should_be_partial, write_first_chunks

MAX_SURVEYED_CHUNKS = 12

# From the names of the layers that were given, and the tracks: what the model wants of the layers.
NeedsOf = Callable[[Collection[str], Tracks], Needs]


@dataclass(frozen=True)
class RasterRecord:
    """What a run's plan keeps of one layer. `LayerInfo` explains the fields."""

    layer: str
    address: str | None  # None if it was given as an object in memory.
    sha256: str
    resampling: str
    legend: dict[str, list[float]] = field(default_factory=dict)
    declared_legends: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    coded_inputs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    timeline: Timeline | None = None

    @classmethod
    def of(cls, name: str, info: LayerInfo) -> "RasterRecord":
        """Return the record of a grid's layer."""
        return cls(
            layer=name,
            address=None if info.origin == IN_MEMORY else info.origin,
            sha256=info.sha256,
            resampling=info.resampling,
            legend=info.legend,
            declared_legends=info.declared_legends,
            coded_inputs=info.coded_inputs,
            timeline=info.timeline,
        )


@dataclass(frozen=True)
class GridOptions:
    """The options for a run's grid, as text. One that the user did not give is "None"."""

    cell_size: str
    crs: str
    declared: str = ""


@dataclass(frozen=True)
class Habitat:
    """The covariates of a study. It has a `grid`, or `rasters`, or for a model that needs no covariates neither.

    Attributes:
        tracks: The tracks, with their CRS settled.
        needs: What the model wants of the layers.
        grid: A grid that can be used as it is.
        rasters: The rasters from which the run must make its own grid.
        layers: Their layers, open.
        source_cells: Their own cells, or None if there are only vectors.
        source_crs: The CRS of tracks that name none.
        has_raster: False for a grid that was ingested without one.
    """

    tracks: Tracks
    needs: Needs
    grid: Grid | None = None
    rasters: Rasters | None = None
    layers: Sequence[Layer] = ()
    source_cells: Geometry | None = None
    source_crs: pyproj.CRS | None = None
    has_raster: bool = True
    _placed_tracks: dict[Geometry, Tracks] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def open(cls, covariates: Any, tracks: Tracks, needs_of: NeedsOf, stack: ExitStack) -> "Habitat":
        """Open the covariates until `stack` closes. Tracks that miss them are refused before anything is written."""
        grid = Grid.if_any(covariates)
        if grid is not None:
            return cls._of_grid(grid, tracks, needs_of, stack)
        rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
        return cls._of_rasters(rasters, tracks, needs_of, stack)

    @classmethod
    def _of_rasters(cls, rasters: Rasters, tracks: Tracks, needs_of: NeedsOf, stack: ExitStack) -> "Habitat":
        layers = _surveyed_near_fixes(stack.enter_context(rasters.opened()), tracks)
        first_layer = layers[0]
        needs = needs_of([layer.name for layer in layers], tracks)
        source_cells = needs.native_cells(layers)
        if source_cells is None:
            tracks = vector_grid.with_settled_crs(tracks, layers)
        else:
            tracks = with_settled_crs(tracks, source_cells, first_layer.crs, first_layer.no_crs_message)
        return cls(
            apply_where(tracks),
            needs,
            rasters=rasters,
            layers=layers,
            source_cells=source_cells,
            source_crs=first_layer.crs,
        )

    @classmethod
    def _of_grid(cls, grid: Grid, tracks: Tracks, needs_of: NeedsOf, stack: ExitStack) -> "Habitat":
        require_whole_grid(grid.address, grid.is_partial)
        needs = needs_of(grid.layers, tracks)
        used_layers, _ = with_inputs(needs.layers, (), grid.layers)
        for name in used_layers:
            if name in grid.layers:
                for warning in grid.layers[name].warnings:
                    announce(warning)

        tracks = apply_where(with_settled_crs(tracks, grid.geometry, grid.source_crs))
        has_right_cells = not needs.metric or is_metric(grid.geometry, tracks)
        if has_right_cells and grid.layers.keys() >= set(needs.layers):
            return cls(tracks, needs, grid)

        # It will not do as it is, so it is read like any raster.
        rasters = Rasters(grid.address, declared=grid.declared)
        layers = _surveyed_near_fixes(stack.enter_context(rasters.opened()), tracks)
        return cls(
            tracks,
            needs,
            rasters=rasters,
            layers=layers,
            source_cells=native_geometry(layers[0]),
            source_crs=grid.source_crs,
            has_raster=grid.has_raster,
        )

    def as_grid(
        self, new_setting: Callable[[], GridSetting], earlier_cells: Geometry | None, stack: ExitStack
    ) -> Grid | None:
        """Return the run's grid, first writing it if there are rasters.

        Args:
            new_setting: Makes a place for a new grid. It is called only if one is needed.
            earlier_cells: Those of the run that is being updated.
            stack: A partial grid can be filled until this closes. This process then lets go of the grid's memory.
        """
        stack.callback(release_opened)
        if self.rasters is None:
            return self.grid
        setting = new_setting()
        layers = self.layers
        source_cells = self.source_cells
        if setting.follows_format_1 and source_cells is not None:  # It surveyed whole rasters.
            layers = [replace(layer, near_fixes=()) for layer in layers]
            source_cells = self.needs.native_cells(layers)

        geometry = self._choose_cells(self.rasters, source_cells, earlier_cells)
        require_few_enough_cells(geometry)
        earlier_recipe = setting.earlier.recipe if setting.earlier else None
        surveyed = SurveyedLayers.of(
            layers, self.rasters.declared, self.needs.layers, self.needs.classes, geometry, earlier_recipe
        )
        surveyed = replace(surveyed, takes_own_legends=not setting.follows_format_1)

        is_partial = should_be_partial(surveyed.reader, setting)
        if is_partial:
            write_layers = partial(write_first_chunks, surveyed, setting, self._tracks_on(geometry))
        else:
            write_layers = partial(write_all_chunks, surveyed, setting.address)

        # A map goes back to the rasters' own cells, if it was dmove that chose another CRS.
        map_cells = None
        if source_cells is not None and self.rasters.crs is None and geometry.crs != source_cells.crs:
            map_cells = asdict(source_cells)
        has_raster = self.has_raster
        if has_raster and source_cells is None:
            has_raster = vector_grid.holds_map(layers, self.needs, geometry)

        attributes = {
            "source_wkt": wkt_of(self.source_crs),
            "has_raster": has_raster,
            "has_old_ways": setting.follows_format_1,
            "is_partial": is_partial,
            "recipe": asdict(surveyed.reader.recipe),
            "landscape": map_cells,
        }
        write_grid(surveyed, setting.address, attributes, write_layers)
        stack.enter_context(sharing(setting.address, surveyed.reader))
        return storage.retry(Grid)(setting.address)

    def placed_on(self, grid: Grid) -> Tracks:
        """Return the tracks in the grid's CRS, and tell the user of anything odd about the layers at the fixes."""
        placed = self._tracks_on(grid.geometry)
        describe_dates({name: grid.layers[name] for name in self.needs.layers})
        check_layers_at_fixes(grid, self.needs.layers, self.needs.classes, self.layers, placed)
        return placed

    @property
    def options(self) -> GridOptions | None:
        """The options that the run records, or None if its grid is used just as it was ingested."""
        if self.rasters is not None:
            return GridOptions(str(self.rasters.cell_size), str(self.rasters.crs), str(self.rasters.declared))
        if self.grid is not None and self.grid.declared.match:
            return GridOptions("None", "None", str(self.grid.declared))
        return None

    def records(self, grid: Grid) -> list[RasterRecord]:
        """Return a record of each layer that the model reads."""
        return [RasterRecord.of(name, info) for name, info in grid.layers.items() if name in self.needs.layers]

    def _tracks_on(self, geometry: Geometry) -> Tracks:
        """Return the tracks in the CRS of these cells. They are projected once, since millions of fixes take long."""
        if geometry not in self._placed_tracks:
            self._placed_tracks[geometry] = place_tracks(self.tracks, geometry)
        return self._placed_tracks[geometry]

    def _choose_cells(self, rasters: Rasters, source_cells: Geometry | None, earlier: Geometry | None) -> Geometry:
        """Return the cells of the run's grid, which are squares of true size if the model needs that."""
        tracks = self.tracks
        needs = self.needs
        if source_cells is None:
            geometry = vector_grid.around_tracks(self.layers, tracks, needs, rasters.cell_size, rasters.crs, earlier)
        elif needs.metric and rasters.crs is None and not is_metric(source_cells, tracks):
            geometry = metric_cells(source_cells, tracks, rasters.cell_size, earlier)
        else:
            geometry = requested_cells(source_cells, rasters.cell_size, rasters.crs)
        if needs.metric:
            check_metric(geometry, tracks)
        return geometry


def _surveyed_near_fixes(layers: Sequence[Layer], tracks: Tracks) -> list[Layer]:
    """Return the layers, marked with the places and dates of the fixes, so that their survey reads no others."""
    x, y = thinned(tracks.fixes[["x", "y"]].to_numpy()).T
    possible_crs = [tracks.crs or layers[0].crs]
    if tracks.crs is None and looks_like_degrees(x, y):
        possible_crs.append(LON_LAT)

    marked = []
    time = None
    for layer in layers:
        layer = _with_chunks_at(layer, x, y, possible_crs)
        if layer.timeline is not None:
            if time is None:
                time = covariate_times(tracks)
            dates = np.unique(layer.timeline.at(time))
            layer = replace(layer, dates_of_fixes=tuple(dates[~np.isnan(dates)].tolist()))
        marked.append(layer)
    return marked


def _with_chunks_at(layer: Layer, x: np.ndarray, y: np.ndarray, possible_crs: Sequence[pyproj.CRS | None]) -> Layer:
    """Return a large raster marked with some of its chunks that hold a fix, in the first CRS in which any does."""
    if layer.measured_on is not None:
        return replace(layer, measured_on=_with_chunks_at(layer.measured_on, x, y, possible_crs))
    if layer.window.size <= MAX_COPIED_CELLS:
        return layer

    for crs in possible_crs:
        row, column = native_cells_at(layer, x, y, crs)
        is_on_layer = layer.window.holds(row, column)
        if not is_on_layer.any():
            continue
        cells = np.column_stack([row, column])[is_on_layer]
        corners = np.unique(cells // CHUNK * CHUNK, axis=0).tolist()
        stride = 1 + (len(corners) - 1) // MAX_SURVEYED_CHUNKS
        windows = [Window(top, top + CHUNK, left, left + CHUNK) & layer.window for top, left in corners[::stride]]
        return replace(layer, near_fixes=tuple(windows))
    return layer
