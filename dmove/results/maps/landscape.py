"""Where a map's layers come from: the run's grid, the rasters behind it, or another landscape."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import warn
from dmove.geography.crs import transform
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import WRITE_BLOCK
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.layer_reader import LayerReader
from dmove.landscape.reading.lazy_store import LazyChunkStore, layer_changed_error
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.reading.source import RasterSource
from dmove.landscape.timeline import Dates
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.runs.finished import FinishedRun
from dmove.store import storage

from .date import MapDate
from .other_landscape import LandscapeChoices, open_other_landscape

OUTLINE_POINTS = 201  # Along each side of the lattice by which a map's extent is carried into another CRS.


class MapLayers(NamedTuple):
    """The layers of a map, and its cells.

    Attributes:
        source: The layers, on the cells on which the model is evaluated.
        map_cells: The cells of the map. If they are others, each shows the source's cell under its centre.
        windows_with_data: If not None, only these have data.
    """

    source: RasterSource
    map_cells: Geometry
    windows_with_data: Sequence[Window] | None = None


def open_map_layers(
    run: FinishedRun, model: HabitatReader, covariates: Any, date: MapDate, stack: ExitStack
) -> MapLayers:
    """Return the run's own layers, or those of `covariates`, whose files stay open until `stack` closes."""
    names = model.terms.mapped_layers
    if covariates is None:
        layers = _runs_own_layers(run, model, date)
        return layers._replace(source=layers.source.with_only(names))
    source = open_other_landscape(run, model, covariates, LandscapeChoices(lambda given: names), stack)
    return MapLayers(source, source.geometry)


def grid_of_run(run: FinishedRun) -> Grid:
    """Return the grid on which the run was fitted, with the run's rules of --match, unless it is gone or changed."""
    address = run.grid_address
    if address is None or storage.read_label(address) is None:
        raise InputError(f"The run's grid ({address}) is gone. Give the rasters again with --raster.", code="grid-gone")
    grid = run.unchanged_grid("To map it as it is, give it as --grid.")
    return grid.with_timelines({record.layer: record.timeline for record in run.plan.inputs.rasters})


def _runs_own_layers(run: FinishedRun, model: HabitatReader, date: MapDate) -> MapLayers:
    """Return the run's grid if that covers the rasters, and else the rasters themselves if they are unchanged."""
    grid = grid_of_run(run)
    names = model.terms.mapped_layers
    dates = date.layer_dates({name: grid.layers[name].timeline for name in names})
    covers_rasters = not grid.is_partial and grid.landscape is None
    if grid.recipe is None or not grid.layers or covers_rasters:
        return MapLayers(RasterSource.of_grid(grid), grid.geometry)

    try:
        reader = _reopen_if_unchanged(grid, grid.recipe, dates)
    except InputError as error:
        return _stored_layers(grid, names, dates, error)
    if grid.landscape is None:
        return MapLayers(RasterSource.of_files(reader, grid.layers), grid.geometry)

    # The grid is in a CRS that dmove chose, and the map is in that of the rasters.
    map_cells = _as_coarse_as(grid.landscape, grid.geometry)
    suits_model = map_cells == grid.landscape and model.map_cell_metres(run.cells) is None
    model_cells = map_cells if suits_model else _extended_over(grid.geometry, map_cells)
    reader = LayerReader.reopened(reader.recipe, model_cells)
    return MapLayers(RasterSource.of_files(reader, grid.layers), map_cells)


def _reopen_if_unchanged(grid: Grid, recipe: Recipe, dates: Dates) -> LayerReader:
    """Return a reader of a grid's sources, or raise an `InputError` unless they still give what the run read."""
    changed_files = recipe.changed_files()
    reader = LayerReader.reopened(recipe.restamped(), grid.geometry)
    if grid.lazy_store is None:
        _require_same_as_grid(reader, grid, dates)
    else:
        grid.lazy_store.require_unchanged(reader, {} if changed_files else dates)
    if changed_files:
        warn(
            f"{listing(changed_files)} has been rewritten since the run. Its values are the same wherever the run read "
            "them, but may differ elsewhere on the map.",
            code="raster-rewritten",
        )
    return reader


def _require_same_as_grid(reader: LayerReader, grid: Grid, dates: Dates) -> None:
    """Compare every cell of a whole grid with its sources, on one date of each layer."""
    for window in grid.geometry.window.blocks(*WRITE_BLOCK):
        for name, info in grid.layers.items():
            date = dates.get(name, info.dates[0])
            from_sources = reader.read(name, window, date).values
            if not np.array_equal(from_sources, grid.read(name, window, date), equal_nan=True):
                raise layer_changed_error(name, info)


def _stored_layers(grid: Grid, names: Sequence[str], dates: Dates, error: InputError) -> MapLayers:
    """Return what the run has stored of layers whose sources are changed or gone, as `error` says."""
    remedy = "To map the rasters as they are now, give them with --raster."
    if grid.lazy_store is None:
        layers = MapLayers(RasterSource.of_grid(grid), grid.geometry)
    else:
        windows = _stored_windows(grid.lazy_store, names, dates)
        if not windows:
            raise InputError(
                f"{template_of(error)} The run has no copy of it. {remedy}", code="layer-changed"
            ) from error
        layers = MapLayers(RasterSource.of_part_of_grid(grid, grid.lazy_store.read_stored), grid.geometry, windows)
    warn(
        f"{template_of(error)} So the map shows only the part around the animals, which the run has kept. {remedy}",
        code="map-of-stored-cells",
    )
    return layers


def _stored_windows(store: LazyChunkStore, names: Sequence[str], dates: Dates) -> list[Window]:
    """Return the windows of the chunks that are stored for all the layers, on the map's dates."""
    if not names or any(store.layers[name].is_in_place for name in names):
        return []
    windows_by_layer = []
    for name in names:
        chunks = [chunk for chunk in store.read_so_far(name) if chunk.date == dates.get(name)]
        windows_by_layer.append({chunk.window(store.geometry) for chunk in chunks})
    return sorted(set.intersection(*windows_by_layer), key=lambda window: (window.top, window.left))


def _as_coarse_as(raster_cells: Geometry, fitted_cells: Geometry) -> Geometry:
    """Return the rasters' cells, joined into squares of several if the run asked for much larger ones."""
    x, y = fitted_cells.centres(fitted_cells.window)
    centre_x, centre_y = transform(x.mean(), y.mean(), fitted_cells.crs, raster_cells.crs)
    metres_per_x, metres_per_y = raster_cells.metres_per_unit(float(centre_x), float(centre_y))
    side_metres = np.sqrt(metres_per_x * raster_cells.width * metres_per_y * raster_cells.height)
    factor = max(1, int(fitted_cells.cell_metres / side_metres))
    return raster_cells.coarsened(factor)


def _extended_over(fitted_cells: Geometry, map_cells: Geometry) -> Geometry:
    """Return the run's own lattice of cells, continued as far as the map reaches, and a little further."""
    west, south, east, north = map_cells.bounds
    x, y = np.meshgrid(np.linspace(west, east, OUTLINE_POINTS), np.linspace(south, north, OUTLINE_POINTS))
    x, y = transform(x, y, map_cells.crs, fitted_cells.crs)
    is_finite = np.isfinite(x) & np.isfinite(y)
    row, column = fitted_cells.position_in_cells(x[is_finite], y[is_finite])
    margin = 2 + int(0.01 * max(np.ptp(row), np.ptp(column)))
    window = Window(
        top=int(row.min() - margin),
        bottom=int(row.max() + margin),
        left=int(column.min() - margin),
        right=int(column.max() + margin),
    )
    return fitted_cells.part(window)
