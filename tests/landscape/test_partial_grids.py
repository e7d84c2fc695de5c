"""Large rasters are read only where the animals are, and a change in them is still noticed."""

import os
import shutil
import threading
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
import zarr
from affine import Affine
from helpers import CELL, CRS, LEFT, TOP, draws_of, fixes_at, refused, run, said, snapshot, warning_of, write_raster
from walks import field, ssf_walk

import dmove
from dmove.landscape.building import run_grid
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.lazy_store import LazyChunkStore
from dmove.landscape.reading.recipe import Recipe

SIDE = 1100  # Just over what is copied whole.
VALUES = np.random.default_rng(0).normal(size=(SIDE, SIDE)).astype("float32")
MODEL = dmove.RSF("z", domain="bbox", buffer=1000, dependence="none")
OF_A_QUICK_FIT = ("few-animals", "not-converged")  # It has two animals and few draws.
# The buffer takes A into a chunk that holds no fix.
NEEDED = {(0, 0), (0, 1), (3, 3)}
OF_NO_FIX = (100, 257)
TRACKS = pd.concat(
    fixes_at(animal, *(np.random.default_rng(1).integers(50, size=(2, 60)) + np.array(corner)[:, None]))
    for animal, corner in {"A": (80, 200), "B": (900, 900)}.items()
)


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "z.tif", VALUES, tiled=True)


@pytest.fixture(scope="module")
def expected(client, tmp_path_factory):
    """From a grid that was ingested whole."""
    folder = tmp_path_factory.mktemp("whole")
    grid = dmove.ingest(write_raster(folder / "z.tif", VALUES), folder / "grid")
    with warning_of(*OF_A_QUICK_FIT):
        return draws_of(dmove.fit(TRACKS, grid, MODEL, draws=20, client=client))


def stored_chunks(result):
    return {tuple(map(int, path.name.split(".")[1:])) for path in Path(result.address).glob("grids/*/z*/c.*")}


def as_zarr(path, values=VALUES, zarr_format=3, **encoding):
    centres = CELL * (np.arange(SIDE) + 0.5)
    array = xr.DataArray(values, {"y": TOP - centres, "x": LEFT + centres}, name="z", attrs={"crs": CRS})
    encoding = {"z": {"chunks": (256, 256)} | encoding}
    array.to_zarr(path, mode="w", zarr_format=zarr_format, consolidated=False, encoding=encoding)
    return path


def test_only_the_chunks_of_the_animals_are_read_and_stored(fit, raster, expected, monkeypatch):
    windows = []
    read = rasterio.io.DatasetReader.read

    class Watched(rasterio.io.DatasetReader):
        def read(self, *arguments, window, **options):
            windows.append(window)
            return read(self, *arguments, window=window, **options)

    monkeypatch.setattr(rasterio, "DatasetReader", Watched)
    result = fit(TRACKS, raster, MODEL, draws=20, warns=OF_A_QUICK_FIT)
    assert np.array_equal(draws_of(result), expected)
    assert {(window.row_off / 256, window.col_off / 256) for window in windows} == NEEDED == stored_chunks(result)
    assert max(max(window.width, window.height) for window in windows) == 256

    address = f"{result.address}/{result.record['grid']}"
    assert np.isnan(xr.open_zarr(address, consolidated=False)["z"][600, 600])
    far = np.array([600]), np.array([600])
    assert Grid(address).sample(["z"], *far)["z"] == VALUES[far]
    with refused("partial-grid"):
        fit(TRACKS, address, MODEL)
    Path(raster).unlink()
    with refused("cells-not-stored"):
        Grid(address).sample(["z"], *far)


@pytest.mark.parametrize(
    "form",
    [
        {"zarr_format": 2, "chunks": (100, 70)},
        {"chunks": (600, 600), "compressors": [zarr.codecs.GzipCodec(level=1)]},
        {"chunks": (64, 64), "shards": (512, 512), "compressors": [zarr.codecs.BloscCodec()]},
    ],
)
def test_a_users_zarr_is_read_in_place(fit, tmp_path, expected, form):
    result = fit(TRACKS, as_zarr(tmp_path / "z.zarr", **form), MODEL, draws=20, warns=OF_A_QUICK_FIT)
    assert np.array_equal(draws_of(result), expected)
    assert stored_chunks(result) == set()


@pytest.mark.parametrize("write", [write_raster, as_zarr])
def test_animals_are_refitted_when_and_only_when_what_they_read_has_changed(tmp_path, write):
    path = tmp_path / ("z.tif" if write is write_raster else "z.zarr")
    values = VALUES.copy()

    options = ["--raster", path, "--formula", "z", "--domain", "bbox", "--buffer", 1000, "--dependence", "none"]
    options += ["--draws", 20, "--out", tmp_path / "run"]

    def reused(tracks=TRACKS, *more):
        tracks.to_csv(tmp_path / "t.csv", index=False)
        warns = OF_A_QUICK_FIT if tracks["id"].nunique() > 1 else ["not-converged"]
        result = run("fit", "rsf", tmp_path / "t.csv", *options, *more, status=3, warns=warns)
        return int(result.said.get("animals-reused", "0").split()[0])

    write(path, values)
    assert reused(TRACKS.query("id == 'A'")) == 0
    assert reused() == 1
    values[600, 600] += 1
    write(path, values)
    assert reused(TRACKS, "--overwrite") == 2
    before = draws_of(dmove.open(tmp_path / "run"))
    values[OF_NO_FIX] += 5
    write(path, values)
    assert reused() == 0
    assert not np.array_equal(draws_of(dmove.open(tmp_path / "run")), before)
    kept = snapshot(tmp_path / "run")
    TRACKS[5:].to_csv(tmp_path / "other.csv", index=False)
    run("fit", "rsf", tmp_path / "other.csv", *options, error="would-replace-run")
    assert snapshot(tmp_path / "run") == kept


def test_a_no_data_code_away_from_every_fix_is_pointed_out(fit, tmp_path):
    values = VALUES.copy()
    values[OF_NO_FIX] = -9999
    result = fit(
        TRACKS, write_raster(tmp_path / "z.tif", values), MODEL, draws=20, warns=["undeclared-nodata", *OF_A_QUICK_FIT]
    )
    assert said(result)["undeclared-nodata"].count("nodata={'z': -9999}") == 1


def test_a_raster_that_is_written_during_the_run_stops_it(fit, raster):
    def sampler(animal):
        os.utime(raster, (0, 0))
        return dmove.Draws(animal.rng.normal(size=5000), "flat")

    with refused("raster-changed", raster, kind=dmove.RunError):
        fit(TRACKS, raster, dmove.Custom(sampler))


def test_workers_that_cannot_see_the_raster_ask_the_client(fit, raster, expected, monkeypatch):
    """The workers here are threads, so they are kept from the client's open files and from opening their own."""
    opened = Grid.__init__

    def without_the_clients_files(grid, address, ask=None):
        opened(grid, address, ask)
        if threading.current_thread() is not threading.main_thread():
            grid.lazy_store = LazyChunkStore(grid.address, grid.geometry, grid.layers, grid.recipe, ask_client=ask)

    monkeypatch.setattr(Grid, "__init__", without_the_clients_files)
    monkeypatch.setattr(Recipe, "is_of_files", False)
    result = fit(TRACKS, raster, MODEL, draws=20, warns=OF_A_QUICK_FIT)
    assert np.array_equal(draws_of(result), expected)
    assert stored_chunks(result) == NEEDED


def read(path):
    with rasterio.open(path) as written:
        return written.read(1), written.transform, written.crs


@pytest.mark.slow
def test_a_map_reaches_beyond_what_was_stored_for_as_long_as_the_raster_is_the_same(fit, client, raster, tmp_path):
    result = fit(TRACKS, raster, MODEL, draws=10, chains=2, warns=OF_A_QUICK_FIT)
    out = tmp_path / "map.tif"
    before = snapshot(result.address)

    few_draws = ["map-mean-unreliable"]  # It comes if the mapped area holds extreme values.

    def predict(**options):
        with warning_of(maybe=few_draws):
            return read(result.predict(out, client=client, overwrite=True, **options))

    whole, transform, _ = predict()
    assert whole.shape == VALUES.shape
    in_memory = xr.open_zarr(as_zarr(tmp_path / "z.zarr"), consolidated=False).load()
    assert np.array_equal(whole, predict(covariates=in_memory)[0])
    assert snapshot(result.address) == before
    box = LEFT + 500 * CELL, TOP - 700 * CELL, LEFT + 530 * CELL, TOP - 650 * CELL
    part, corner, _ = predict(area=box)
    assert np.array_equal(part, whole[650:700, 500:530])
    assert (corner.c, corner.f) == (box[0], box[3])
    disc = geopandas.GeoSeries([shapely.box(*box).centroid.buffer(1000)], crs=CRS).to_crs(4326)
    assert np.isfinite(predict(area=disc)[0]).sum() == 316
    degrees = ",".join(map(str, disc.total_bounds))
    options = ["--area", degrees, "--out", out, "--overwrite"]
    run("predict", result.address, *options, status=3, warns=["not-converged"], may_warn=few_draws)
    assert np.isfinite(read(out)[0]).sum() == pytest.approx(400, abs=21)
    run("predict", result.address, "--area", "1,2,3,4", "--out", out, error="area-off-landscape")

    write_raster(raster, VALUES + 1)
    with warning_of("map-of-stored-cells", *few_draws) as messages:
        kept, corner, _ = read(result.predict(out, client=client, overwrite=True))
    assert "'z'" in messages["map-of-stored-cells"]
    assert corner == transform
    assert np.isfinite(kept).sum() == len(NEEDED) * 256**2
    assert np.array_equal(kept[:256, :512], whole[:256, :512])


def test_a_plot_shows_the_stored_chunks_once_the_raster_is_gone(fit, raster):
    result = fit(TRACKS, raster, MODEL, draws=20, warns=OF_A_QUICK_FIT)

    def share_shown():
        return np.isfinite(result.plot("fixes").axes[0].images[0].get_array().filled(np.nan)).mean()

    assert share_shown() == 1
    Path(raster).unlink()
    assert 0.1 < share_shown() < 0.3


def test_a_model_without_layers_is_still_mapped(fit, client, raster, tmp_path):
    tracks = ssf_walk("A", np.zeros((40, 40)), 60, np.random.default_rng(2), 2, 0.1, 0.2, 0)
    result = fit(
        tracks, raster, dmove.CTDS("persistence", path="linear"), draws=20, warns=["cells-too-small", "not-converged"]
    )
    written = result.predict(tmp_path / "map.tif", area=(LEFT, TOP - 900, LEFT + 900, TOP), client=client)
    assert np.isfinite(read(written)[0]).sum() == 81


def test_a_changed_zarr_is_not_mapped_as_if_it_were_the_runs(fit, client, tmp_path):
    result = fit(TRACKS, as_zarr(tmp_path / "z.zarr"), MODEL, draws=20, warns=OF_A_QUICK_FIT)
    zarr.open_array(tmp_path / "z.zarr/z", mode="r+")[OF_NO_FIX] = 3
    with refused("layer-changed", "'z'"):
        result.predict(tmp_path / "map.tif", client=client)


@pytest.mark.parametrize("model", [dmove.SSF("z", controls=15), dmove.CTDS("z", path="linear")])
def test_a_movement_model_is_mapped_on_the_users_own_cells(fit, client, tmp_path, model):
    rng = np.random.default_rng(2)
    values = field(150, 8, rng)
    transform = Affine(0.002, 0, 14.9, 0, -0.002, 45.2)
    raster = write_raster(tmp_path / "z.tif", values, "EPSG:4326", transform)
    tracks = ssf_walk("A", np.zeros((40, 40)), 60, rng, 2, 0.1, 0.2, 0)
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(tracks.pop("x"), tracks.pop("y"))
    result = fit(tracks.assign(lon=lon, lat=lat), raster, model, draws=20, warns=["not-converged"])
    assert result.record["inputs"]["cells"]["rows"] < 100
    with warning_of("doubtful-map-cells", "map-mean-unreliable"):  # The map reaches far beyond one short track.
        result.predict(tmp_path / "map.tif", client=client)
    with rasterio.open(tmp_path / "map.tif") as written:
        assert (written.shape, written.transform, written.crs) == (values.shape, transform, "EPSG:4326")
        median = np.log(written.read(4))[2:-2, 2:-2]  # A stay at the edge is longer, having fewer neighbours.
    assert abs(np.corrcoef(median.ravel(), values[2:-2, 2:-2].ravel())[0, 1]) > 0.99


def test_larger_cells_do_not_take_a_map_out_of_the_users_crs(tmp_path):
    rng = np.random.default_rng(2)
    raster = write_raster(tmp_path / "z.tif", field(90, 8, rng), "EPSG:4326", Affine(0.002, 0, 15, 0, -0.002, 45.2))
    fixes = pd.DataFrame({"id": "A", "lon": rng.uniform(15.02, 15.1, 99), "lat": rng.uniform(45.1, 45.18, 99)})
    tracks = tmp_path / "t.csv"
    fixes.to_csv(tracks, index=False)
    run("fit", "rsf", tracks, "--raster", raster, "--formula", "z", "--cell-size", 600, "--out", tmp_path / "run")
    run("predict", tmp_path / "run", "--out", tmp_path / "map.tif")
    values, transform, crs = read(tmp_path / "map.tif")
    assert (values.shape, transform, crs) == ((30, 30), Affine(0.006, 0, 15, 0, -0.006, 45.2), "EPSG:4326")
    assert np.isfinite(values[1:-1, 1:-1]).all()


def test_an_update_of_an_older_run_copies_its_raster_as_it_did(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parents[1] / "runs/stores/format-1-with-inputs.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_grid, "MAX_COPIED_CELLS", 0)
    for _ in range(2):
        options = ["--raster", "z.tif", "--formula", "z", "--draws", "20", "--out", "rsf.zarr"]
        warns = ["autocorrelated-fixes", "earlier-release"]
        result = run("fit", "rsf", "ab.csv", *options, status=3, warns=warns)
        assert "2 of 2" in result.said["animals-reused"]
