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
from dmove.landscape.reading.grid import Grid, lending
from dmove.landscape.sources.layers import IN_MEMORY, Layer
from dmove.landscape.sources.own_grids import require_whole
from dmove.landscape.sources.warp import cells_at, own_geometry
from dmove.landscape.timeline import Timeline
from dmove.store import storage
from dmove.tracks.subsets import apply_where
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import moments

from . import metric_grid, run_grid, vector_grid
from .cell_choice import as_asked
from .describing import Surveyed, describe_dates, with_inputs
from .fix_checks import check_layers_at_fixes
from .ingest import Rasters, require_few_enough, write_grid, write_whole
from .needs import Needs
from .placing import SAMPLE, place, with_settled_crs
from .run_grid import MOST_COPIED_CELLS, Setting

SURVEYED_CHUNKS = 12


@dataclass(frozen=True)
class RasterRecord:
    layer: str
    address: str | None
    sha256: str
    resampling: str
    legend: dict[str, list[float]] = field(default_factory=dict)
    declared_legends: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    coded_inputs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    timeline: Timeline | None = None

    @classmethod
    def of(cls, name: str, info: LayerInfo) -> "RasterRecord":
        address = None if info.origin == IN_MEMORY else info.origin
        return cls(
            name,
            address,
            info.sha256,
            info.resampling,
            info.legend,
            info.declared_legends,
            info.coded_inputs,
            info.timeline,
        )


@dataclass(frozen=True)
class GridOptions:
    """As the user gave them, or "None"."""

    cell_size: str
    crs: str
    declared: str = ""


@dataclass(frozen=True)
class Habitat:
    """It has a `grid`, or `rasters` and their `layers`, or for a model that needs no covariates neither."""

    tracks: Tracks  # With their CRS settled.
    needs: Needs
    grid: Grid | None = None
    rasters: Rasters | None = None
    layers: Sequence[Layer] = ()
    own_cells: Geometry | None = None  # None if there are only vectors.
    source_crs: pyproj.CRS | None = None  # That of tracks that name none.
    has_raster: bool = True  # False for a grid that was ingested without one.

    @classmethod
    def open(
        cls, covariates: Any, tracks: Tracks, needs_of: Callable[[Collection[str], Tracks], Needs], stack: ExitStack
    ) -> "Habitat":
        """Tracks that miss the rasters are refused here, before anything is written."""
        if (grid := Grid.if_any(covariates)) is None:
            rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
            layers = _near_fixes(stack.enter_context(rasters.opened()), tracks)
            needs, first = needs_of([layer.name for layer in layers], tracks), layers[0]
            if (cells := needs.own_cells(layers)) is None:
                tracks = vector_grid.with_settled_crs(tracks, layers)
            else:
                tracks = with_settled_crs(tracks, cells, first.crs, first.lacks_crs)
            return cls(apply_where(tracks), needs, None, rasters, layers, cells, first.crs)
        require_whole(grid.address, grid.supply is not None)
        needs = needs_of(grid.layers, tracks)
        for name in with_inputs(needs.layers, (), grid.layers)[0]:
            for message in grid.layers[name].warnings if name in grid.layers else ():
                announce(message)
        tracks = apply_where(with_settled_crs(tracks, grid.geometry, grid.source_crs))
        has_cells = not needs.metric or metric_grid.is_metric(grid.geometry, tracks)
        if has_cells and grid.layers.keys() >= set(needs.layers):
            return cls(tracks, needs, grid)
        rasters = Rasters(
            grid.address, declared=grid.declared
        )  # It will not do as it is, so it is read like any raster.
        layers = _near_fixes(stack.enter_context(rasters.opened()), tracks)
        return cls(tracks, needs, None, rasters, layers, own_geometry(layers[0]), grid.source_crs, grid.has_raster)

    def as_grid(self, new_setting: Callable[[], Setting], earlier: Geometry | None, stack: ExitStack) -> Grid | None:
        """`earlier` holds the cells of the run that is being updated. The grid can be filled until `stack` closes."""
        if self.rasters is None:
            return self.grid
        setting, layers, own = new_setting(), self.layers, self.own_cells
        if setting.keeps_old_ways and own is not None:
            layers = [replace(each, near_fixes=()) for each in layers]
            own = self.needs.own_cells(layers)
        geometry, landscape = self._cells(self.rasters, own, earlier)
        require_few_enough(geometry)
        recipe = setting.earlier.recipe if setting.earlier else None
        surveyed = Surveyed.of(layers, self.rasters.declared, self.needs.layers, self.needs.classes, geometry, recipe)
        surveyed = replace(surveyed, takes_own_legends=not setting.keeps_old_ways)
        if is_partial := run_grid.is_partial(surveyed, setting):
            fill = partial(run_grid.begin_partial, surveyed, setting, place(self.tracks, geometry))
        else:
            fill = partial(write_whole, surveyed, setting.address)
        attributes = {
            "source_wkt": wkt_of(self.source_crs),
            "has_raster": self.has_raster and (own is not None or vector_grid.holds_map(layers, self.needs, geometry)),
            "has_old_ways": setting.keeps_old_ways,
            "is_partial": is_partial,
            "recipe": asdict(surveyed.maker.recipe),
            "landscape": landscape and asdict(landscape),
        }
        write_grid(surveyed, setting.address, attributes, fill)
        stack.enter_context(lending(setting.address, surveyed.maker))
        return storage.patient(Grid)(setting.address)

    def placed_on(self, grid: Grid) -> Tracks:
        placed = place(self.tracks, grid.geometry)
        describe_dates({name: grid.layers[name] for name in self.needs.layers})
        check_layers_at_fixes(grid, self.needs.layers, self.needs.classes, self.layers, placed)
        return placed

    def _cells(
        self, rasters: Rasters, own: Geometry | None, earlier: Geometry | None
    ) -> tuple[Geometry, Geometry | None]:
        """The grid's cells; and the rasters' own, if dmove chose another CRS for the grid."""
        if own is None:
            geometry = vector_grid.around_tracks(
                self.layers, self.tracks, self.needs, rasters.cell_size, rasters.crs, earlier
            )
        elif self.needs.metric and rasters.crs is None and not metric_grid.is_metric(own, self.tracks):
            geometry = metric_grid.metric_geometry(own, self.tracks, rasters.cell_size, earlier)
        else:
            geometry = as_asked(own, rasters.cell_size, rasters.crs)
        if self.needs.metric:
            metric_grid.check_chosen(geometry, self.tracks)
        return geometry, own if own is not None and rasters.crs is None and geometry.crs != own.crs else None

    @property
    def options(self) -> GridOptions | None:
        rasters = self.rasters
        if self.grid is not None and self.grid.declared.match:
            rasters = Rasters(self.grid.address, declared=self.grid.declared)
        return None if rasters is None else GridOptions(str(rasters.cell_size), str(rasters.crs), str(rasters.declared))

    def records(self, grid: Grid) -> list[RasterRecord]:
        return [RasterRecord.of(name, info) for name, info in grid.layers.items() if name in self.needs.layers]


def _near_fixes(layers: Sequence[Layer], tracks: Tracks) -> list[Layer]:
    """A large raster is judged by some of its chunks that hold a fix, so that no others are read."""
    x, y = tracks.fixes[["x", "y"]].to_numpy()[:: 1 + len(tracks.fixes) // SAMPLE].T
    possible = [tracks.crs or layers[0].crs, *([LON_LAT] if tracks.crs is None and looks_like_degrees(x, y) else [])]
    return [_on_dates_of(tracks, _near(layer, x, y, possible)) for layer in layers]


def _on_dates_of(tracks: Tracks, layer: Layer) -> Layer:
    if layer.timeline is None:
        return layer
    dates = np.unique(layer.timeline.at(moments(tracks)))
    return replace(layer, dates_of_fixes=tuple(dates[~np.isnan(dates)].tolist()))


def _near(layer: Layer, x: np.ndarray, y: np.ndarray, possible: Sequence[pyproj.CRS | None]) -> Layer:
    if layer.measured_on is not None:
        return replace(layer, measured_on=_near(layer.measured_on, x, y, possible))
    if layer.window.size <= MOST_COPIED_CELLS:
        return layer
    for crs in possible:
        row, column = cells_at(layer, x, y, crs)
        if (inside := layer.window.holds(row, column)).any():
            corners = np.unique(np.column_stack([row, column])[inside] // CHUNK * CHUNK, axis=0).tolist()
            some = corners[:: 1 + (len(corners) - 1) // SURVEYED_CHUNKS]
            windows = (Window(top, top + CHUNK, left, left + CHUNK) & layer.window for top, left in some)
            return replace(layer, near_fixes=tuple(windows))
    return layer
