"""A study's covariates: a grid that is ready, or rasters that are still to be written into the run as one."""

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyproj

from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.store import storage
from dmove.tracks.tracks import Tracks

from . import metric_grid
from .grid import Grid
from .ingest import Rasters, own_geometry, write_grid
from .layers import IN_MEMORY, Layer
from .placing import with_settled_crs


class Needs(NamedTuple):
    """What a model wants of the rasters."""

    layers: list[str]
    classes: list[str]  # Those of the layers that must not be interpolated.
    metric: bool = False  # Whether the cells must be squares of true size.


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


@dataclass(frozen=True)
class Habitat:
    """It has a `grid`, or `rasters` and their `layers`, or for a model that needs no covariates neither."""

    tracks: Tracks  # With their CRS settled.
    needs: Needs
    grid: Grid | None = None
    rasters: Rasters | None = None
    layers: Sequence[Layer] = ()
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
            tracks = with_settled_crs(tracks, own_geometry(layers[0]), layers[0].crs)
            return cls(tracks, needs, None, rasters, layers, layers[0].crs)
        needs = needs_of(grid.layers, tracks)
        for message in (each for name in needs.layers for each in grid.layers[name].warnings):
            warn(message)
        tracks = with_settled_crs(tracks, grid.geometry, grid.source_crs)
        if not needs.metric or metric_grid.is_metric(grid.geometry, tracks):
            return cls(tracks, needs, grid)
        rasters = Rasters(grid.address)  # Its cells will not do, so it is resampled like any raster.
        return cls(tracks, needs, None, rasters, stack.enter_context(rasters.opened()), grid.source_crs)

    def as_grid(self, new_address: Callable[[], str], earlier: Geometry | None) -> Grid | None:
        """`earlier` holds the cells of the run that is being updated."""
        if self.rasters is None:
            return self.grid
        geometry, address = self._geometry(self.rasters, earlier), new_address()
        wanted = [layer for layer in self.layers if layer.name in self.needs.layers]
        write_grid(wanted, geometry, self.source_crs, self.needs.classes, address)
        return storage.patient(Grid)(address)

    def _geometry(self, rasters: Rasters, earlier: Geometry | None) -> Geometry:
        if not self.needs.metric:
            return rasters.geometry(self.layers[0])
        native = own_geometry(self.layers[0])
        if rasters.crs is None and not metric_grid.is_metric(native, self.tracks):
            geometry = metric_grid.metric_geometry(native, self.tracks, rasters.cell_size, earlier)
        else:
            geometry = rasters.geometry(self.layers[0])
        metric_grid.check_chosen(geometry, self.tracks)
        return geometry

    @property
    def options(self) -> GridOptions | None:
        return None if self.rasters is None else GridOptions(str(self.rasters.cell_size), str(self.rasters.crs))

    def records(self, grid: Grid) -> list[RasterRecord]:
        return [
            RasterRecord(name, None if info.origin == IN_MEMORY else info.origin, info.sha256, info.resampling)
            for name, info in grid.layers.items()
            if name in self.needs.layers
        ]
