"""Rasters onto one grid."""

import tempfile
import tracemalloc

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from helpers import CELL, CRS, LEFT, TOP, draws_of, refused, run, snapshot, warning_of, write_raster
from scipy import ndimage

import dmove

VALUES = np.random.default_rng(0).normal(size=(300, 40)).astype("float32")
X = LEFT + CELL * (np.arange(40) + 0.5)
Y = TOP - CELL * (np.arange(300) + 0.5)


@pytest.fixture
def ingest(tmp_path):
    def to_dataset(rasters, **options):
        return xr.open_zarr(dmove.ingest(rasters, tempfile.mkdtemp(dir=tmp_path), **options), consolidated=False)

    return to_dataset


@pytest.fixture
def first(tmp_path):
    return write_raster(tmp_path / "first.tif", VALUES)


def test_layers_are_named_by_name_then_description_then_stem(tmp_path, first):
    bands = write_raster(tmp_path / "bands.tif", {"slope": VALUES, "../odd name": VALUES})
    sources = ["--raster", first, "--raster", bands, "--raster", f"a,b={bands}", "--raster", f"x={first}"]
    output = run("ingest", *sources, "--out", tmp_path / "grid").stdout
    assert [line.split("  ")[0] for line in output.splitlines()[2:]] == ["first", "slope", "../odd name", "a", "b", "x"]
    result = run("ingest", "--raster", f"a={bands}", "--out", tmp_path / "other", error="wrong-layer-names")
    assert "2 layers" in result.stderr
    run("ingest", "--raster", first, "--raster", first, "--out", tmp_path / "other", error="repeated-layer-name")


def test_rasters_on_the_grid_are_copied_exactly(tmp_path, ingest, first):
    part = write_raster(
        tmp_path / "part.tif", VALUES[5:, 3:], transform=Affine(CELL, 0, LEFT + 300, 0, -CELL, TOP - 500)
    )
    south_up = write_raster(
        tmp_path / "south.tif", VALUES[::-1], transform=Affine(CELL, 0, LEFT, 0, CELL, TOP - 300 * CELL)
    )
    large = write_raster(tmp_path / "large.tif", np.full(VALUES.shape, 2**24 + 1), dtype="int32")
    grid = ingest([south_up, first, part, large])
    assert np.array_equal(grid["first"], VALUES)
    assert np.array_equal(grid["south"], VALUES)
    assert np.array_equal(grid["part"][5:, 3:], VALUES[5:, 3:])
    assert grid["part"].isnull().sum() == VALUES.size - VALUES[5:, 3:].size
    assert (grid["large"] == 2**24 + 1).all()
    assert np.array_equal(grid["x"], X)


def test_other_crss_are_reprojected_and_classes_never_mixed(tmp_path, ingest, first):
    lon, lat = np.meshgrid(14.9 + 0.002 * (np.arange(200) + 0.5), 45.3 - 0.002 * (np.arange(300) + 0.5))
    classes = np.random.default_rng(1).choice([11, 41, 95], lon.shape)
    other = write_raster(
        tmp_path / "other.tif",
        {"plane": 100 * lon + 300 * lat, "cover": classes},
        "EPSG:4326",
        Affine(0.002, 0, 14.9, 0, -0.002, 45.3),
        "float64",
    )
    grid = ingest([first, other])
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(*np.meshgrid(X, Y))
    assert grid["plane"].to_numpy() == pytest.approx(100 * lon + 300 * lat, abs=0.002)
    beneath = classes[((45.3 - lat) / 0.002).astype(int), ((lon - 14.9) / 0.002).astype(int)]
    assert set(np.unique(grid["cover"])) == {11, 41, 95}
    assert (grid["cover"] == beneath).mean() > 0.998


def test_coarser_cells_take_the_mean_or_the_commonest_class(tmp_path, ingest):
    cover = np.tile([[7, 7], [7, 3]], (150, 20))
    cover[:2, :2] = [[3, 3], [9, 3]]
    grid = ingest(write_raster(tmp_path / "both.tif", {"z": VALUES, "cover": cover}), cell_size="0.2km")
    assert grid["z"].to_numpy() == pytest.approx(VALUES.reshape(150, 2, 20, 2).mean(axis=(1, 3)), abs=1e-5)
    assert grid["cover"][0, :2].to_numpy().tolist() == [3, 7]


def test_a_rotated_raster_and_another_grid_crs(tmp_path, ingest):
    turned = Affine(80, 60, LEFT, 60, -80, TOP)
    column, row = np.meshgrid(np.arange(50) + 0.5, np.arange(50) + 0.5)
    raster = write_raster(tmp_path / "east.tif", 80 * column + 60 * row + 0.25, transform=turned)
    middle = {"x": slice(25, 45), "y": slice(25, 45)}
    grid = ingest(raster).isel(middle)
    assert (grid["east"] - (grid["x"] - LEFT)).to_numpy() == pytest.approx(0.25, abs=0.5)
    grid = ingest(raster, crs="EPSG:3035").isel(middle)
    east = pyproj.Transformer.from_crs(3035, CRS, always_xy=True).transform(*np.meshgrid(grid["x"], grid["y"]))[0]
    assert grid["east"].to_numpy() == pytest.approx(east - LEFT, abs=1)


@pytest.mark.parametrize("code", [-9999.0, -3.4e38, np.nan, "mask"])
def test_no_data_is_honoured(tmp_path, ingest, code):
    values = VALUES.copy()
    values[2, 3] = 0 if code == "mask" else code
    raster = write_raster(tmp_path / "z.tif", values, nodata=None if code == "mask" else float(np.float32(code)))
    if code == "mask":
        with rasterio.open(raster, "r+") as opened:
            opened.write_mask(values != 0)
    assert np.argwhere(ingest(raster)["z"].isnull().to_numpy()).tolist() == [[2, 3]]


def test_scale_and_offset_apply_and_an_undeclared_code_is_pointed_out(tmp_path, ingest):
    raster = write_raster(tmp_path / "z.tif", [[10, 20], [30, -1]], dtype="int16", nodata=-1)
    with rasterio.open(raster, "r+") as opened:
        opened.scales = (0.1,)
        opened.offsets = (5,)
    assert np.array_equal(ingest(raster)["z"], [[6, 7], [8, np.nan]], equal_nan=True)
    with warning_of("undeclared-nodata") as messages:
        ingest(write_raster(tmp_path / "z.tif", [[1.5, 2], [3, -9999]]))
    assert "nodata={'z': -9999}" in messages["undeclared-nodata"]


def test_xarray_zarr_netcdf_and_a_grid_give_the_same_draws(fit, study):
    x = LEFT + CELL * (np.arange(15) + 0.5)
    y = TOP - CELL * (np.arange(15) + 0.5)
    array = xr.DataArray(study.layers["elev"].astype("float32"), {"y": y, "x": x}, name="elev")
    array = array.assign_coords(spatial_ref=xr.DataArray(0, attrs={"crs_wkt": pyproj.CRS(CRS).to_wkt()}))
    array.to_zarr(study.folder / "other.zarr", consolidated=False)
    array.to_netcdf(study.folder / "other.nc", engine="h5netcdf")
    grid = dmove.ingest(study.raster, study.folder / "grid.zarr")
    model = dmove.RSF("elev", domain="raster")
    expected = draws_of(fit(study.tracks, study.raster, model, draws=20, warns=["not-converged"]))
    turned = array[::-1].transpose().chunk(4).to_dataset()
    for covariates in (
        array,
        {"elev": array.expand_dims(band=[1])},
        turned,
        grid,
        study.folder / "other.zarr",
        study.folder / "other.nc",
    ):
        assert np.array_equal(
            draws_of(fit(study.tracks, covariates, model, draws=20, warns=["not-converged"])), expected
        )


def test_a_large_raster_passes_through_in_blocks(tmp_path):
    side = 6000
    coordinates = {"y": -np.arange(side, dtype=float), "x": np.arange(side, dtype=float)}
    array = xr.DataArray(np.broadcast_to(np.linspace(0, 1, side), (side, side)), coordinates, name="z")
    tracemalloc.start()
    try:
        dmove.ingest(array, tmp_path / "grid.zarr")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < array.nbytes / 4


def test_nothing_is_lost_to_a_refused_or_failed_ingest(tmp_path, first):
    grid = tmp_path / "grid"
    elsewhere = write_raster(tmp_path / "far.tif", VALUES, "EPSG:32610")
    run("ingest", "--raster", first, "--out", grid)
    before = snapshot(tmp_path)
    assert "--overwrite" in run("ingest", "--raster", first, "--out", grid, error="output-exists").stderr
    both = ["--raster", first, "--raster", elsewhere]
    assert "'far'" in run("ingest", *both, "--out", grid, "--overwrite", error="layer-without-data").stderr
    run("ingest", "--raster", first, "--out", tmp_path, "--overwrite", error="output-not-ours")
    assert snapshot(tmp_path) == before


def test_an_interpolated_layer_is_refused_as_classes(fit, study):
    shifted = write_raster(
        study.folder / "kind.tif", study.layers["cover"] + 0.5, transform=Affine(CELL, 0, LEFT + 30, 0, -CELL, TOP)
    )
    grid = dmove.ingest([study.raster, shifted], study.folder / "grid.zarr")
    with refused("classes-interpolated", "classes='kind'"):
        fit(study.tracks, grid, dmove.RSF("C(kind)"))
    direct = fit(
        study.tracks, [study.raster, shifted], dmove.RSF("C(kind, base=10.5)"), draws=20, warns=["not-converged"]
    )
    assert list(direct.to_datatree()["posterior"]["term"]) == ["kind[20.5]", "kind[30.5]"]


def test_the_distance_to_features_in_any_crs(tmp_path, ingest, first):
    road = shapely.LineString([(LEFT - 900, TOP + 500), (LEFT + 1234, TOP - 9000), (LEFT + 6000, TOP - 9100)])
    shapes = [road, shapely.Point(LEFT + 2000, TOP - 20_000).buffer(700), shapely.Point(LEFT - 300, TOP - 28_000)]
    geopandas.GeoSeries(shapes, crs=CRS).segmentize(200).to_crs(4326).to_file(tmp_path / "roads.gpkg")
    expected = shapely.distance(shapely.points(*np.meshgrid(X, Y)), shapely.GeometryCollection(shapes))
    assert ingest([tmp_path / "roads.gpkg", first])["roads"].to_numpy() == pytest.approx(expected, abs=0.5)


def test_distances_on_a_grid_in_degrees_are_metres_across_the_antimeridian(tmp_path, ingest):
    raster = write_raster(tmp_path / "z.tif", VALUES[:10], "EPSG:4326", Affine(0.5, 0, 170, 0, -0.5, 60))
    grid = ingest(
        [raster, {"colony": dmove.Distance(geopandas.GeoDataFrame(geometry=[shapely.Point(-175, 57)], crs=4326))}]
    )
    lon, lat = np.meshgrid(grid["x"], grid["y"])
    expected = pyproj.Geod(ellps="WGS84").inv(lon, lat, np.full_like(lon, -175), np.full_like(lon, 57))[2]
    assert grid["colony"].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_the_distance_to_classes(tmp_path):
    cover = np.digitize(ndimage.gaussian_filter(VALUES, 3), [0.1, 0.15])
    raster = write_raster(tmp_path / "cover.tif", cover)
    distances = ["--distance", "a=cover:1,2", "--distance", f"b={raster}:2"]
    run("ingest", "--raster", raster, *distances, "--out", tmp_path / "grid")
    grid = xr.open_zarr(tmp_path / "grid", consolidated=False)
    assert grid["a"].to_numpy() == pytest.approx(CELL * ndimage.distance_transform_edt(cover == 0))
    assert grid["b"].to_numpy() == pytest.approx(CELL * ndimage.distance_transform_edt(cover != 2))
    result = run(
        "ingest", "--raster", raster, "--distance", "a=cover:9", "--out", tmp_path / "g", error="unknown-class"
    )
    assert "class 9" in result.stderr


@pytest.mark.parametrize("shift", [0, 0.25])
def test_rasters_on_either_turn_of_the_globe_line_up(tmp_path, ingest, shift):
    pacific = write_raster(tmp_path / "pacific.tif", VALUES[:10], "EPSG:4326", Affine(1, 0, 160 + shift, 0, -1, 10))
    world = write_raster(
        tmp_path / "world.tif",
        np.tile(np.arange(-179.5, 180) % 360, (20, 1)),
        "EPSG:4326",
        Affine(1, 0, -180, 0, -1, 15),
    )
    grid = ingest([pacific, world])
    assert grid["world"][0].to_numpy() == pytest.approx(grid["x"].to_numpy(), abs=shift + 1e-4)


def test_a_grid_past_the_limit_is_refused_at_once(tmp_path, first):
    result = run(
        "ingest", "--raster", first, "--cell-size", "0.001", "--out", tmp_path / "grid", error="grid-too-large"
    )
    assert "--cell-size" in result.stderr
