"""A study's covariates: a grid that is ready, or rasters still to be ingested into the run."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.models.foreign.custom import Custom
from dmove.models.model import Model
from dmove.runs.attempt import Attempt
from dmove.store import storage
from dmove.tracks.tracks import Tracks

from . import metric_grid
from .grid import Grid
from .ingest import Rasters, write_grid
from .layers import IN_MEMORY, Layer
from .placing import place


@dataclass(frozen=True)
class Habitat:
    names: Sequence[str] = ()
    classes: Sequence[str] = ()
    grid: Grid | None = None
    rasters: Rasters | None = None
    layers: Sequence[Layer] = ()
    source_crs: Any = None  # That of tracks that name none.

    @classmethod
    def open(cls, covariates: Any, model: Model, tracks: Tracks, stack: ExitStack) -> "Habitat":
        if covariates is None and isinstance(model, Custom) and not model.covariates:
            return cls()
        if (grid := Grid.if_any(covariates)) is not None:
            names, classes = model.layers(grid.layers, tracks)
            for message in (each for name in names for each in grid.layers[name].warnings):
                warn(message)
            geometry = grid.geometry
            if not model.needs_metric_grid or metric_grid.is_metric(
                geometry, place(tracks, geometry, grid.source_crs, quiet=True)
            ):
                return cls(names, classes, grid)
            return replace(cls.open(Rasters(grid.address), model, tracks, stack), source_crs=grid.source_crs)
        rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
        layers = stack.enter_context(rasters.opened())
        names, classes = model.layers([layer.name for layer in layers], tracks)
        return cls(names, classes, None, rasters, layers, layers[0].crs)

    def as_grid(self, model: Model, tracks: Tracks, attempt: Attempt) -> Grid | None:
        if self.rasters is None:
            return self.grid
        geometry, address = self._geometry(self.rasters, model, tracks, attempt), attempt.grid_address()
        write_grid(
            [layer for layer in self.layers if layer.name in self.names],
            geometry,
            self.source_crs,
            self.classes,
            address,
        )
        return storage.patient(Grid)(address)

    def _geometry(self, rasters: Rasters, model: Model, tracks: Tracks, attempt: Attempt) -> Geometry:
        native = Rasters(None).geometry(self.layers[0])
        # Tracks that miss the rasters are found here, before a long ingest.
        placed = place(tracks, native, self.source_crs, quiet=True)
        if not model.needs_metric_grid:
            return rasters.geometry(self.layers[0])
        if rasters.crs is None and not metric_grid.is_metric(native, placed):
            earlier = attempt.earlier.inputs.get("cells") if attempt.earlier else None
            geometry = metric_grid.metric_geometry(
                native, placed, rasters.cell_size, Geometry(**earlier) if earlier else None
            )
        else:
            geometry = rasters.geometry(self.layers[0])
        metric_grid.check_chosen(geometry, place(tracks, geometry, self.source_crs, quiet=True))
        return geometry

    def record(self, grid: Grid | None) -> dict[str, Any]:
        if grid is None:
            return {}
        rasters = [
            {
                "layer": name,
                "address": None if info.origin == IN_MEMORY else info.origin,
                "sha256": info.sha256,
                "resampling": info.resampling,
            }
            for name, info in grid.layers.items()
            if name in self.names
        ]
        options = self.rasters and {"cell_size": str(self.rasters.cell_size), "crs": str(self.rasters.crs)}
        return {"rasters": rasters, "grid_options": options, "cells": asdict(grid.geometry)}
