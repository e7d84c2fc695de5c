"""The paths that only large inputs take. Each test lowers a limit, and compares with the ordinary path."""

from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from dated import write_weekly
from helpers import CELL, CRS, LEFT, TOP, write_raster

import dmove
from dmove.formulas.derivations import derivation
from dmove.geography import segments
from dmove.geography.geometry import Geometry, Window
from dmove.landscape import domain
from dmove.landscape.building import vector_grid
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources import derived, distances, native_cells, resampling, xarray_layers
from dmove.landscape.sources.declared import Declarations
from dmove.landscape.sources.layers import cached_by_tile
from dmove.landscape.sources.native_cells import native_geometry
from dmove.landscape.sources.opening import open_layers

VALUES = np.random.default_rng(0).normal(size=(300, 600)).astype("float32")


@pytest.fixture
def open_all():
    """Give a function that opens layers, whose files stay open during the test."""
    with ExitStack() as files:
        yield lambda rasters: open_layers(rasters, Declarations(), files)


@pytest.fixture
def raster(tmp_path):
    """Return the path of a raster of several chunks."""
    return write_raster(tmp_path / "z.tif", VALUES)


def recording(layer):
    """Return the layer, and a list to which it adds each window that is read."""
    windows = []

    def read(window):
        windows.append(window)
        return layer.read(window)

    return replace(layer, read=read), windows


@pytest.mark.parametrize("methods", [resampling.AS_NUMBERS, resampling.UNMIXED])
@pytest.mark.parametrize("cell_size", [0.7 * CELL, 7 * CELL])
def test_a_block_that_covers_too_many_cells_is_resampled_in_halves(open_all, raster, monkeypatch, methods, cell_size):
    layer, windows = recording(open_all(raster)[0])
    bounds = (LEFT + 13, TOP - 200 * CELL, LEFT + 150 * CELL, TOP - 17)
    grid = Geometry.spanning(layer.crs, cell_size, bounds)
    resampled = resampling.ResampledLayer.choose(layer, grid, methods)
    at_once = resampled.read(grid.window)

    windows.clear()
    monkeypatch.setattr(resampling, "MAX_SOURCE_CELLS", 6000)
    np.testing.assert_allclose(resampled.read(grid.window), at_once, atol=1e-5)
    assert max(window.size for window in windows) <= 6000


def test_values_at_points_are_read_block_by_block(open_all, raster, monkeypatch):
    layer, windows = recording(open_all(raster)[0])
    row, column = np.random.default_rng(1).integers([[300], [600]], size=(2, 40))
    x, y = native_geometry(layer).cell_centres(row, column)
    monkeypatch.setattr(native_cells, "MAX_SAMPLED_SIDE", 16)
    assert np.array_equal(native_cells.native_values_at(layer, x, y, layer.crs), VALUES[row, column])
    assert max(window.size for window in windows) <= 16**2


def test_only_the_most_recent_tiles_are_kept(open_all, raster):
    layer, windows = recording(open_all(raster)[0])
    read = cached_by_tile(layer.read, layer.window, (200, 200), max_tiles=2)
    for left in (0, 200, 0, 400, 200):
        window = Window(5, 10, left + 5, left + 10)
        assert np.array_equal(read(window), VALUES[window.slices])
    assert [tile.left for tile in windows] == [0, 200, 400, 200]


def test_a_derived_layer_is_the_same_when_its_tiles_are_evicted(open_all, raster, monkeypatch):
    layer, windows = recording(open_all(raster)[0])
    cells = native_geometry(layer)

    def read_twice():
        slope = derived.derived_layer("slope(z)", derivation("slope(z)"), [layer], {"z": resampling.AS_NUMBERS}, cells)
        slope.read(cells.window)
        windows.clear()
        return slope.read(cells.window)

    cached = read_twice()
    assert not windows
    monkeypatch.setattr(derived, "MAX_CACHED_TILES", 1)
    assert np.array_equal(read_twice(), cached, equal_nan=True)
    assert windows


@pytest.mark.parametrize(("cache_bytes", "is_cached"), [(1 << 27, True), (300 * 300 * 4, True), (1000, False)])
def test_large_chunks_of_a_zarr_are_kept_if_they_fit(tmp_path, cache_bytes, is_cached):
    coordinates = {"y": TOP - CELL * np.arange(300), "x": LEFT + CELL * np.arange(600)}
    array = xr.DataArray(VALUES, coordinates, name="z", attrs={"crs": CRS})
    array.to_zarr(tmp_path / "z.zarr", encoding={"z": {"chunks": (300, 300)}}, consolidated=False)
    dataset = xarray_layers.open_zarr(str(tmp_path / "z.zarr"), 3)
    (layer,) = xarray_layers._layers_of_array(dataset["z"], dataset, "z", "the store", cache_bytes)
    assert (layer.read.__name__ == "read_from_tiles") == is_cached
    for window in (Window(10, 20, 290, 310), layer.window, Window(0, 5, 0, 5)):
        assert np.array_equal(layer.read(window), VALUES[window.slices])


def test_very_long_lines_are_cut_into_longer_segments(open_all, raster, monkeypatch):
    road = shapely.LineString([(LEFT - 900, TOP), (LEFT + 2000, TOP - 3000), (LEFT + 5000, TOP - 2500)])
    layer, distance = open_all([raster, {"road": dmove.Distance(road)}])
    grid = native_geometry(layer).part(Window(0, 50, 0, 50))
    usual = distance.on_grid(distance, grid).read(grid.window)
    monkeypatch.setattr(distances, "MAX_SEGMENTS", 10)
    np.testing.assert_allclose(distance.on_grid(distance, grid).read(grid.window), usual, atol=0.01)


def test_many_steps_are_tested_in_batches(monkeypatch):
    rng = np.random.default_rng(2)
    lines = shapely.linestrings(rng.uniform(0, 100, (10, 3, 2)))
    start = rng.uniform(0, 100, (300, 2))
    end = start + rng.normal(0, 5, start.shape)
    at_once = segments.SegmentIndex(lines, 5).are_crossed(start, end)
    assert 0.1 < at_once.mean() < 0.9

    monkeypatch.setattr(segments, "MAX_PIECES_AT_ONCE", 20)
    assert len(list(segments.step_batches(start, end))) > 10
    assert np.array_equal(segments.SegmentIndex(lines, 5).are_crossed(start, end), at_once)


def test_a_time_varying_domain_that_does_not_fit_in_memory_is_read_again(tmp_path, monkeypatch):
    files = write_weekly(tmp_path / "ndvi", VALUES.reshape(3, 100, 600))
    grid = Grid(dmove.ingest({"ndvi": files}, tmp_path / "grid.zarr"))
    dates = [{"ndvi": date} for date in grid.layers["ndvi"].dates]
    disc = shapely.Point(LEFT + 512 * CELL, TOP - 50 * CELL).buffer(30 * CELL)

    def second_pass():
        cells = domain.AvailableCells(grid, ["ndvi"], disc, np.array([3]), np.array([4]))
        cells.ensure_first_pass(dates)
        assert cells.count == pytest.approx(np.pi * 30**2, rel=0.01)
        blocks = [(index, positions, rows.values, rows.weight) for index, positions, rows in cells.by_date(dates)]
        return blocks, cells._cached_by_date is not None

    from_memory, was_cached = second_pass()
    assert was_cached
    monkeypatch.setattr(domain, "CACHE_BYTES", 20_000)
    streamed, was_cached = second_pass()
    assert not was_cached
    np.testing.assert_equal(streamed, from_memory)


def test_a_map_of_polygons_that_is_too_large_is_covered_only_around_the_fixes(open_all, monkeypatch):
    square = shapely.box(LEFT, TOP - 90_000, LEFT + 90_000, TOP)
    layers = open_all(dmove.Classes(geopandas.GeoDataFrame({"kind": [1]}, geometry=[square], crs=CRS), "kind"))
    fixes = pd.DataFrame({"animal": "A", "x": LEFT + np.array([20_000, 21_000]), "y": TOP - 20_000.0})
    tracks = SimpleNamespace(fixes=fixes, crs=layers[0].crs)

    def cells():
        return vector_grid.around_tracks(layers, tracks, Needs(["kind"], []), CELL, None, None)

    whole = cells()
    assert whole.bounds == square.bounds
    monkeypatch.setattr(vector_grid, "MAX_MAP_CELLS", whole.window.size - 1)
    part = cells()
    assert part.window.size < whole.window.size / 100
    assert part.holds(fixes["x"].to_numpy(), fixes["y"].to_numpy()).all()
    assert np.array_equal(np.array(whole.position_in_cells(part.left, part.top)) % 1, [0, 0])
