"""Layers that a formula derives, against calculations that share no code with dmove's."""

from contextlib import ExitStack

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from helpers import CELL, CRS, LEFT, TOP, draws_of, run, said, select, warning_of, write_raster
from scipy import ndimage
from walks import field, ssf_walk

import dmove
from dmove.geography.geometry import Window
from dmove.landscape.building.describing import SurveyedLayers
from dmove.landscape.building.ingest import Rasters
from dmove.landscape.originals import FineBarriers
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.native_cells import native_geometry


def elevation_and_cover():
    """Return a smooth elevation with one flat patch, and random classes. Both have gaps at the edges of chunks."""
    rng = np.random.default_rng(0)
    elevation = (1000 + 200 * field(300, 6, rng)).astype("float32").astype(float)
    cover = rng.choice([11.0, 41, 42], (300, 300))
    elevation[255:258, 100] = np.nan
    cover[250:260, 254:258] = np.nan
    elevation[20:30, 20:30] = 900
    return elevation, cover


ELEV, COVER = elevation_and_cover()
HORN = np.array([[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]]) / 8
GEOD = pyproj.Geod(ellps="WGS84")


def computed(rasters, name, window=None):
    """Return a layer as dmove computes it, on the cells of the first raster."""
    wanted = Rasters(rasters)
    with wanted.opened() as layers:
        cells = native_geometry(layers[0])
        return (
            SurveyedLayers.of(layers, wanted.declared, [name], [], cells)
            .reader.read(name, window or cells.window)
            .values
        )


def neighbourhood(function, values, footprint):
    """Return a function of each cell's neighbours."""
    return ndimage.generic_filter(values, function, footprint=footprint, mode="constant", cval=np.nan)


def terrain(z, width=CELL, height=CELL):
    """Return slope, northness and eastness from Horn's kernel."""
    east = ndimage.correlate(z, HORN, mode="constant", cval=np.nan) / width
    east += 0 * z  # The kernel leaves out the middle cell, but a gap there counts.
    north = -ndimage.correlate(z, HORN.T, mode="constant", cval=np.nan) / height
    bearing = np.arctan2(-east, -north)
    is_flat = (east == 0) & (north == 0)
    return {
        "slope": np.degrees(np.arctan(np.hypot(east, north))),
        "northness": np.where(is_flat, 0, np.cos(bearing)),
        "eastness": np.where(is_flat, 0, np.sin(bearing)),
    }


def focal(values, radius, width=CELL, height=CELL):
    """Return the mean over a circle, by convolution."""
    row, column = np.mgrid[-20:21, -20:21]
    disc = 1.0 * (np.hypot(row * height, column * width) <= radius)
    total = ndimage.convolve(np.nan_to_num(values), disc, mode="constant")
    count = ndimage.convolve(1.0 * ~np.isnan(values), disc, mode="constant")
    return np.where(np.isnan(values), np.nan, total / np.maximum(count, 1))


def is_class(*values):
    """Return 1 where the cover has one of these values, 0 elsewhere, and NaN in its gaps."""
    return np.where(np.isnan(COVER), np.nan, np.isin(COVER, values))


def is_steeper_than(degrees):
    """Return 1 where the slope is steeper, 0 elsewhere, and NaN where it is unknown."""
    slope = terrain(ELEV)["slope"]
    return np.where(np.isnan(slope), np.nan, slope > degrees)


@pytest.fixture
def rasters(tmp_path):
    """Return elevation and cover as files."""
    return {"elev": write_raster(tmp_path / "elev.tif", ELEV), "cover": write_raster(tmp_path / "cover.tif", COVER)}


@pytest.mark.parametrize("is_south_up", [False, True])
def test_terrain_on_oblong_cells(tmp_path, is_south_up):
    affine = Affine(30, 0, LEFT, 0, 50, TOP) if is_south_up else Affine(30, 0, LEFT, 0, -50, TOP)
    raster = {"z": write_raster(tmp_path / "z.tif", ELEV[::-1] if is_south_up else ELEV, transform=affine)}
    expected = terrain(ELEV, 30, 50)
    expected["tri"] = neighbourhood(lambda nine: np.abs(nine - nine[4]).sum() / 8, ELEV, np.ones((3, 3)))
    for function, values in expected.items():
        np.testing.assert_allclose(computed(raster, f"{function}(z)"), values, atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("crs", "size"), [("EPSG:4326", 0.001), ("EPSG:3857", 100), ("+proj=sinu +datum=WGS84", 50), ("EPSG:32633", 50)]
)
def test_a_plane_has_its_true_slope_and_a_circle_its_true_size_in_any_crs(tmp_path, crs, size):
    to_crs = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    left, top = np.array(to_crs.transform(15, 60)) + size * np.array([-30.5, 30.5])
    x, y = np.meshgrid(left + size * (np.arange(61) + 0.5), top - size * (np.arange(61) + 0.5))
    bearing, _, away = GEOD.inv(
        np.full(x.shape, 15), np.full(x.shape, 60), *to_crs.transform(x, y, direction="INVERSE")
    )
    plane = np.tan(np.radians(20)) * away * np.cos(np.radians(bearing - 50))
    layers = {"z": plane, "v": np.random.default_rng(4).normal(size=x.shape)}
    raster = write_raster(tmp_path / "z.tif", layers, crs, Affine(size, 0, left, 0, -size, top), "float64")
    assert computed(raster, "slope(z)")[30, 30] == pytest.approx(20, abs=0.02)
    rings = np.unique(away[(away > 600) & (away < 800)])
    radius = (rings[:-1] + np.diff(rings) / 2)[np.diff(rings).argmax()]  # No centre lies at the circle's very edge.
    assert computed(raster, f"focal(v, {radius})")[30, 30] == pytest.approx(
        layers["v"][away <= radius].mean(), abs=1e-6
    )
    if crs.startswith("EPSG"):
        assert computed(raster, "northness(z)")[30, 30] == pytest.approx(np.cos(np.radians(230)), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("focal(cover == 42, 500)", lambda: focal(is_class(42), 500)),
        ("focal(cover in (41, 42), '1.25km')", lambda: focal(is_class(41, 42), 1250)),
        ("focal(elev * (cover != 11), 100)", lambda: focal(ELEV * is_class(41, 42), 100)),
        ("focal(slope(elev) > 10, 300)", lambda: focal(is_steeper_than(10), 300)),
    ],
)
def test_focal_means_do_not_depend_on_the_window(rasters, name, expected):
    whole = computed(rasters, name)
    np.testing.assert_allclose(whole, expected(), rtol=1e-6)
    for window in (Window(250, 263, 240, 300), Window(0, 1, 299, 300)):
        assert np.array_equal(computed(rasters, name, window), whole[window.slices], equal_nan=True)


def test_a_map_of_the_globe_has_no_seam(tmp_path):
    values = np.random.default_rng(5).normal(size=(20, 360))

    def focal_mean_from(west):
        affine = Affine(1, 0, west, 0, -1, 10)
        raster = write_raster(tmp_path / f"{west}.tif", np.roll(values, -west, axis=1), "EPSG:4326", affine)
        return computed({"z": raster}, "focal(z, '300km')")

    np.testing.assert_allclose(np.roll(focal_mean_from(0), 180, axis=1), focal_mean_from(-180), atol=1e-6)


def test_terrain_is_computed_before_resampling(rasters, tmp_path):
    tracks = select("A", np.zeros((300, 300)), 100, np.random.default_rng(1))
    tracks.to_csv(tmp_path / "t.csv", index=False)
    slope = write_raster(tmp_path / "slope.tif", terrain(ELEV)["slope"])
    draws = []
    for name, raster in [("slope(elev)", f"elev={rasters['elev']}"), ("slope", slope)]:
        options = ["--formula", name, "--cell-size", 3 * CELL, "--out", tmp_path / name]
        run("fit", "rsf", tmp_path / "t.csv", "--raster", raster, *options)
        draws.append(draws_of(dmove.open(tmp_path / name)))
    np.testing.assert_allclose(*draws, atol=1e-5)


def test_the_gaps_under_a_coarsened_derived_layer_are_still_barriers(tmp_path):
    raster = write_raster(tmp_path / "z.tif", np.nan_to_num(ELEV, nan=-1))
    select("A", np.zeros((300, 300)), 100, np.random.default_rng(1)).to_csv(tmp_path / "t.csv", index=False)
    options = ["--nodata", "z=-1", "--formula", "slope(z)", "--cell-size", 5 * CELL, "--out", tmp_path / "run"]
    run("fit", "rsf", tmp_path / "t.csv", "--raster", raster, *options)
    with ExitStack() as files:
        barriers = FineBarriers(Grid(dmove.open(tmp_path / "run")._run.grid_address), ["slope(z)"], files)
        points = np.array([LEFT, TOP]) + CELL * np.array([[100.5, -256.5], [110.5, -256.5]])
        assert barriers.are_blocked(points).tolist() == [True, False]


MODELS = {
    "rsf": dmove.RSF,
    "ssf": lambda formula: dmove.SSF(formula, controls=15),
    "ctds": lambda formula: dmove.CTDS(formula.replace("I(", "grad("), path="linear"),
}
# The steps of the walk below are two cells long, and SSF has few controls for speed.
MODEL_WARNINGS = {"rsf": [], "ssf": ["noisy-controls"], "ctds": ["cells-too-small"]}
MAP_WARNINGS = {
    "rsf": ["doubtful-map-cells", "map-mean-unreliable"],
    "ssf": ["doubtful-map-cells"],
    "ctds": ["doubtful-map-cells"],
}


@pytest.mark.parametrize("kind", MODELS)
def test_every_model_and_its_map_are_as_with_layers_made_beforehand(fit, client, tmp_path, kind):
    part = np.s_[100:160, 100:160]
    tracks = ssf_walk("A", np.zeros((60, 60)), 80, np.random.default_rng(2), 2, 0.1, 0.2, 0)
    given = write_raster(tmp_path / "given.tif", {"elev": ELEV[part], "cover": COVER[part]})
    layers = {"a": terrain(ELEV[part])["slope"], "b": focal(is_class(42)[part], 250), "c": is_class(41, 42)[part]}
    derived = "slope(elev) + I(focal(cover==42, 250)) + cover in (41, 42)"
    grid = dmove.ingest(given, tmp_path / "grid")
    options = {"draws": 20, "warns": ["not-converged", *MODEL_WARNINGS[kind]]}
    fits = [
        fit(tracks, write_raster(tmp_path / "ready.tif", layers), MODELS[kind]("a + I(b) + c"), **options),
        fit(tracks, given, MODELS[kind](derived), **options),
        fit(tracks, grid, MODELS[kind](derived), **options),
    ]
    assert {"slope(elev)", "cover in (41, 42)"} < set(fits[1].summary()["term"])
    maps = []
    for result, covariates in [(fits[0], None), (fits[1], None), (fits[2], None), (fits[1], given), (fits[1], grid)]:
        np.testing.assert_allclose(draws_of(result), draws_of(fits[0]), atol=1e-4)
        with warning_of(*MAP_WARNINGS[kind]):
            path = result.predict(tmp_path / "map.tif", covariates, client=client, overwrite=True)
        with rasterio.open(path) as written:
            maps.append(written.read(1))
        np.testing.assert_allclose(maps[-1], maps[0], rtol=1e-3)


def test_a_custom_model_gets_derived_layers(fit, rasters):
    def sampler(animal):
        return dmove.Draws(animal.rng.normal(animal.fixes["slope(elev)"].mean(), 1e-6, 5000), "flat")

    tracks = pd.DataFrame({"id": "A", "x": LEFT + CELL * np.array([50.5, 70.5]), "y": TOP - CELL * 60.5})
    result = fit(tracks, rasters, dmove.Custom(sampler, covariates=["slope(elev)"]), draws=20, warns=["not-converged"])
    assert draws_of(result).mean() == pytest.approx(terrain(ELEV)["slope"][60, [50, 70]].mean(), abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "code", "fact"),
    [
        ("slope(elve)", "unknown-variable", "'elev'?"),
        ("focal(elev)", "unreadable-term", "focal(cover == 42, 500)"),
        ("focal(elev, 3)", "radius-too-small", "100 m"),
        ("focal(elev, '900km')", "radius-too-large", "2,000 cells"),
        ("focal(log(elev), 200)", "term-not-finite", "focal(log(elev), 200)"),
        ("focal(scale(elev), 200)", "misplaced-function", "scale()"),
        ("focal(cover == 'Forest', 200)", "unknown-class", "--legend"),
        ("along(elev)", "term-needs-steps", "along(elev)"),
        ("cover in ()", "unreadable-term", "cover in (41, 42)"),
    ],
)
def test_bad_terms_are_explained(study, formula, code, fact):
    assert fact in run(*study.command(formula=formula), error=code).said[code]


def test_what_would_make_a_derived_layer_wrong_is_pointed_out(fit, study, tmp_path):
    def warning(code, raster, formula="slope(elev)"):
        warns = [code, "not-converged"]
        if not formula.startswith("focal"):
            warns.append("fixes-off-raster")  # Terrain is unknown in the outermost cells of this small raster.
        return said(fit(study.tracks, raster, dmove.RSF(formula), draws=20, warns=warns))[code]

    elev = {"elev": study.layers["elev"]}
    coded = {"elev": np.where(np.eye(15), -9999, elev["elev"])}
    assert "nodata={'elev': -9999}" in warning("undeclared-nodata", write_raster(tmp_path / "coded.tif", coded))
    assert "* 0.3048" in warning("heights-may-be-feet", write_raster(tmp_path / "feet.tif", elev, "EPSG:2227"))
    warning("raster-not-north-up", write_raster(tmp_path / "polar.tif", elev, "EPSG:3413"), "northness(elev)")
    warning("classes-averaged", study.raster, "focal(cover, 200)")
    warning("derived-from-resampled", dmove.ingest(study.raster, tmp_path / "grid", cell_size=70))


def test_distances_to_many_features_and_to_far_classes(tmp_path):
    """The grid spans several regions of features, and the classes lie far beyond the first window searched."""
    rng = np.random.default_rng(3)
    cover = np.zeros((20, 4500))
    cover[3, [5, 1800]] = 1
    cover[17, 2350] = 1
    corners = np.cumsum(rng.normal(0, 300, (60, 8, 2)), axis=1) + rng.uniform([0, -3e4], [2.5e5, 3e4], (60, 1, 2))
    roads = geopandas.GeoSeries(shapely.linestrings(corners + np.array([LEFT, TOP])), crs=CRS)
    raster = write_raster(tmp_path / "cover.tif", cover, crs="EPSG:32633", transform=Affine(60, 0, LEFT, 0, -60, TOP))
    layers = [raster, {"road": dmove.Distance(roads), "patch": dmove.Distance("cover", classes=1)}]
    x, y = np.meshgrid(LEFT + 60 * (np.arange(4500) + 0.5), TOP - 60 * (np.arange(20) + 0.5))
    expected = shapely.distance(shapely.points(x[::5], y[::5]), roads.union_all())
    # Lines are searched by the middles of pieces half a cell long, which can cost up to half a piece.
    excess = computed(layers, "road")[::5] - expected
    assert -0.01 < excess.min() <= np.quantile(excess, 0.99) < 0.5
    assert excess.max() < 60 / 4
    np.testing.assert_allclose(computed(layers, "patch"), 60 * ndimage.distance_transform_edt(cover == 0), rtol=1e-6)


def test_distances_are_true_far_from_the_centre_of_a_continental_map(tmp_path):
    """Web Mercator is true at the equator, and twice too long at 60 degrees."""
    affine = Affine(1e5, 0, 0, 0, -1e5, 8.6e6)
    raster = write_raster(tmp_path / "z.tif", np.ones((172, 4)), "EPSG:3857", affine)
    town = geopandas.GeoSeries([shapely.Point(5e4, 8.55e6)], crs="EPSG:3857")
    grid = dmove.ingest({"z": raster, "town": dmove.Distance(town.to_frame("geometry"))}, tmp_path / "grid")
    lon, lat = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform([5e4, 3.5e5], [8.55e6] * 2)
    distance = xr.open_zarr(grid, consolidated=False)["town"].to_numpy()[0, 3]
    assert distance == pytest.approx(pyproj.Geod(ellps="WGS84").line_length(lon, lat), rel=0.005)
