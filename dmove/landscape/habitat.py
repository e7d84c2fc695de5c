"""A study's covariates: a grid that is ready, or rasters that are still to be written into the run as one."""

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyproj

from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.store import storage
from dmove.tracks.tracks import Tracks

from . import metric_grid
from .cell_choice import as_asked, finest_cells
from .fix_checks import check_layers_at_fixes
from .grid import Grid
from .ingest import Rasters, write_grid
from .placing import place, with_settled_crs
from .sources.layers import IN_MEMORY, Layer
from .sources.warp import own_geometry


class Needs(NamedTuple):
    """What a model wants of the rasters."""

    layers: list[str]
    classes: list[str]  # Those of the layers that must not be interpolated.
    metric: bool = False  # Whether the cells must be squares of true size.
    finest: bool = True  # Whether the grid is as fine as every layer. If not, the first raster sets it.

    def own_cells(self, layers: Sequence[Layer]) -> Geometry:
        """The cells that the rasters give, before the user's options or the need for squares change them."""
        return finest_cells(layers, self.layers, self.classes) if self.finest else own_geometry(layers[0])


@dataclass(frozen=True)
class RasterRecord:
    layer: str
    address: str | None
    sha256: str
    resampling: str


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
    own_cells: Geometry | None = None
    source_crs: pyproj.CRS | None = None  # That of tracks that name none.

    @classmethod
    def open(
        cls, covariates: Any, tracks: Tracks, needs_of: Callable[[Collection[str], Tracks], Needs], stack: ExitStack
    ) -> "Habitat":
        """Tracks that miss the rasters are refused here, before anything is written."""
        if (grid := Grid.if_any(covariates)) is None:
            rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
            layers = stack.enter_context(rasters.opened())
            needs = needs_of([layer.name for layer in layers], tracks)
            cells = needs.own_cells(layers)
            tracks = with_settled_crs(tracks, cells, layers[0].crs, layers[0].lacks_crs)
            return cls(tracks, needs, None, rasters, layers, cells, layers[0].crs)
        needs = needs_of(grid.layers, tracks)
        for message in (each for name in needs.layers for each in grid.layers[name].warnings):
            warn(message)
        tracks = with_settled_crs(tracks, grid.geometry, grid.source_crs)
        if not needs.metric or metric_grid.is_metric(grid.geometry, tracks):
            return cls(tracks, needs, grid)
        rasters = Rasters(grid.address)  # Its cells will not do, so it is resampled like any raster.
        layers = [_as_first_ingested(layer, grid) for layer in stack.enter_context(rasters.opened())]
        return cls(tracks, needs, None, rasters, layers, own_geometry(layers[0]), grid.source_crs)

    def as_grid(self, new_address: Callable[[], str], earlier: Geometry | None) -> Grid | None:
        """`earlier` holds the cells of the run that is being updated."""
        if self.rasters is None or self.own_cells is None:
            return self.grid
        geometry, address = self._geometry(self.rasters, self.own_cells, earlier), new_address()
        wanted = [layer for layer in self.layers if layer.name in self.needs.layers]
        write_grid(wanted, geometry, self.source_crs, self.needs.classes, address)
        return storage.patient(Grid)(address)

    def placed_on(self, grid: Grid) -> Tracks:
        placed = place(self.tracks, grid.geometry)
        check_layers_at_fixes(grid, self.needs.layers, self.needs.classes, self.layers, placed)
        return placed

    def _geometry(self, rasters: Rasters, own: Geometry, earlier: Geometry | None) -> Geometry:
        if self.needs.metric and rasters.crs is None and not metric_grid.is_metric(own, self.tracks):
            geometry = metric_grid.metric_geometry(own, self.tracks, rasters.cell_size, earlier)
        else:
            geometry = as_asked(own, rasters.cell_size, rasters.crs)
        if self.needs.metric:
            metric_grid.check_chosen(geometry, self.tracks)
        return geometry

    @property
    def options(self) -> GridOptions | None:
        rasters = self.rasters
        return None if rasters is None else GridOptions(str(rasters.cell_size), str(rasters.crs), str(rasters.declared))

    def records(self, grid: Grid) -> list[RasterRecord]:
        return [
            RasterRecord(name, None if info.origin == IN_MEMORY else info.origin, info.sha256, info.resampling)
            for name, info in grid.layers.items()
            if name in self.needs.layers
        ]


def _as_first_ingested(layer: Layer, grid: Grid) -> Layer:
    return replace(layer, class_names=lambda: grid.layers[layer.name].class_names)
