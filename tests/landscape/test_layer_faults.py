"""Rasters and vectors that would give a wrong answer if they were taken as they come."""

import itertools
import re
import tempfile

import geopandas
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from helpers import CELL, CRS, LEFT, LIMIT, TOP, draws_of, refused, rows_of, run, said, select, write_raster
from walks import field, ssf_walk

import dmove


def smooth_and_ponds():
    """Return a smooth field, and classes: 1 and 2 by its sign, with scattered ponds of class 3."""
    rng = np.random.default_rng(0)
    smooth = field(60, 3, rng)
    return smooth, np.where(rng.random((60, 60)) < 0.05, 3, 1 + (smooth > 0))


SMOOTH, PONDS = smooth_and_ponds()
# So few draws serve to compare two runs, but not to converge.
SHORT = {"draws": 20, "warns": ["not-converged"]}


def cells_of(size, left=LEFT, top=TOP):
    """Return the transform of square cells."""
    return Affine(size, 0, left, 0, -size, top)


def grid_of(tmp_path, rasters, **options):
    """Return some rasters, ingested, as a Dataset."""
    address = dmove.ingest(rasters, tempfile.mkdtemp(dir=tmp_path), **options)
    return xr.open_zarr(address, consolidated=False).load()


@pytest.fixture
def ponds(tmp_path):
    """Animals that select ponds of one cell with a coefficient of 2, and elevation on cells five times as wide."""
    rng = np.random.default_rng(1)
    tracks = pd.concat([select(f"A{n}", 2.0 * (PONDS == 3), 400, rng) for n in range(4)])
    tracks.to_csv(tmp_path / "tracks.csv", index=False)
    elev = write_raster(tmp_path / "elev.tif", SMOOTH[::5, ::5], transform=cells_of(5 * CELL))
    return tracks, {"elev": elev, "cover": write_raster(tmp_path / "cover.tif", PONDS, dtype="uint8")}


def test_no_layer_is_coarsened_in_any_order(fit, ponds):
    tracks, rasters = ponds
    model = dmove.RSF("elev + C(cover, base=1)", domain="raster")
    first, second = (fit(tracks, dict(order), model) for order in itertools.permutations(rasters.items()))
    assert np.array_equal(draws_of(first), draws_of(second))
    pond = rows_of(first, "beta").loc["cover[3]"]
    assert (pond["mean"] - 2).abs().max() < LIMIT * pond["sd"].max() < 1
    assert first.warnings == []


def test_classes_keep_their_edges_beside_finer_numbers_on_another_lattice(fit, ponds, tmp_path):
    tracks, rasters = ponds
    elevation = field(170, 9, np.random.default_rng(4))
    fine = write_raster(tmp_path / "fine.tif", elevation, transform=cells_of(37, LEFT - 55, TOP + 21))
    result = fit(tracks, {"elev": fine, "cover": rasters["cover"]}, dmove.RSF("elev + C(cover)"), **SHORT)
    grid = xr.open_zarr(f"{result.address}/{result.record['grid']}", consolidated=False)
    assert np.array_equal(grid["cover"], PONDS.repeat(3, axis=0).repeat(3, axis=1))


def test_a_wide_fine_layer_is_cropped_to_the_others(fit, ponds, tmp_path):
    wide = write_raster(
        tmp_path / "wide.tif", np.pad(PONDS, 100, mode="wrap"), transform=cells_of(CELL, LEFT - 1e4, TOP + 1e4)
    )
    model = dmove.RSF("elev + C(cover)", domain="raster")
    tracks, rasters = ponds
    cropped = fit(tracks, rasters | {"cover": wide}, model, **SHORT)
    assert np.array_equal(draws_of(cropped), draws_of(fit(tracks, rasters, model, **SHORT)))
    assert cropped.record["inputs"]["cells"]["rows"] == 60


def test_step_selection_does_not_depend_on_the_order_either(fit, ponds, tmp_path):
    rng = np.random.default_rng(2)
    tracks = pd.concat([ssf_walk(animal, np.tanh(SMOOTH), 80, rng, 2, 0.15, 0.2, 1) for animal in "AB"])
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(tracks["x"], tracks["y"])
    tracks = tracks.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)
    world = write_raster(tmp_path / "wide.tif", field(90, 2, rng), "EPSG:4326", cells_of(0.01, 14.6, 45.6))
    rasters = {"elev": world, "cover": ponds[1]["cover"]}
    model = dmove.SSF("elev + I(cover == 2)")
    options = {"draws": 20, "warns": ["few-animals", "not-converged"]}
    first, second = (fit(tracks, dict(order), model, **options) for order in itertools.permutations(rasters.items()))
    assert np.array_equal(draws_of(first), draws_of(second))
    assert first.record["inputs"]["cells"]["width"] == CELL


def test_the_fixes_that_change_class_on_coarser_cells_are_counted(ponds, tmp_path):
    tracks, rasters = ponds
    sources = []
    for name, path in rasters.items():
        sources += ["--raster", f"{name}={path}"]
    run("ingest", *sources, "--out", tmp_path / "grid", warns=["classes-coarsened"])
    coarse = xr.open_zarr(tmp_path / "grid", consolidated=False)["cover"].to_numpy()
    row = ((TOP - tracks["y"]) // CELL).astype(int)
    column = ((tracks["x"] - LEFT) // CELL).astype(int)
    changed = (coarse[row // 5, column // 5] != PONDS[row, column]).sum()
    in_ponds = (PONDS[row, column] == 3).sum()

    def stored_warning(code, *covariates):
        options = ["--formula", "elev + C(cover)", "--out", tmp_path / "run", "--overwrite"]
        run("fit", "rsf", tmp_path / "tracks.csv", *covariates, *options, warns=[code])
        return said(dmove.open(tmp_path / "run"))[code]

    for covariates in (["--grid", tmp_path / "grid"], [*sources, "--cell-size", 5 * CELL]):
        warning = stored_warning("classes-blurred", *covariates)
        assert f"{changed:,} of 1,600 fixes" in warning
        assert f"class 3 loses {in_ponds} of {in_ponds}" in warning
    (tmp_path / "cover.tif").unlink()
    assert "cover.tif" in stored_warning("coarsened-classes-unchecked", "--grid", tmp_path / "grid")


@pytest.mark.parametrize(("low", "turn"), [(0, 360), (-180, 360), (0, 2 * np.pi)])
@pytest.mark.parametrize("size", [0.8 * CELL, 3 * CELL])
def test_angles_are_never_averaged(tmp_path, low, turn, size):
    angles = (0.1 * turn * np.tanh(SMOOTH)) % turn + low  # All lie within a tenth of a turn of the seam.
    resampled = grid_of(tmp_path, write_raster(tmp_path / "a.tif", angles), cell_size=size)["a"].to_numpy()
    assert np.abs((resampled - low) / turn - 0.5).min() >= 0.4


@pytest.mark.parametrize(("name", "unit"), [("a", 1), ("aspect", 100)])
def test_a_code_for_flat_ground_does_not_hide_that_they_are_angles(tmp_path, name, unit):
    angles = np.where(SMOOTH > 1.5, 361, (36 * np.tanh(SMOOTH)) % 360) * unit
    resampled = grid_of(tmp_path, {name: write_raster(tmp_path / "a.tif", angles)}, cell_size=0.8 * CELL)[name]
    assert np.abs(resampled / unit - 180).min() >= 144


CANOPY = np.round(50 + 50 * np.tanh(SMOOTH))


def test_a_percentage_is_coarsened_by_its_mean(tmp_path):
    canopy = np.where(PONDS == 1, 0, np.resize(np.arange(101), PONDS.shape))
    coarse = grid_of(tmp_path, write_raster(tmp_path / "z.tif", canopy, dtype="uint8"), cell_size=10 * CELL)["z"]
    assert coarse.to_numpy() == pytest.approx(canopy.reshape(6, 10, 6, 10).mean(axis=(1, 3)), abs=1e-3)


def test_classes_on_two_lattices_cannot_both_be_kept_in_silence(fit, ponds, tmp_path):
    tracks, rasters = ponds
    rasters = {
        "cover": rasters["cover"],
        "burn": write_raster(tmp_path / "b.tif", SMOOTH > 0, transform=cells_of(CELL, LEFT - 40, TOP + 40)),
    }
    tracks[["x", "y"]] += np.random.default_rng(3).uniform(-CELL / 2, CELL / 2, (len(tracks), 2))
    model = dmove.RSF("C(cover) + C(burn)")
    (warning,) = fit(tracks, rasters, model, draws=20, warns=["classes-misaligned", "not-converged"]).warnings
    assert "class 3 loses" in warning
    assert "cell_size=20`" in warning
    finer = dmove.ingest(rasters, tmp_path / "grid", cell_size=20)
    assert fit(tracks, finer, model, **SHORT).warnings == []


def test_tiles_that_name_different_values_alike_keep_them_all(fit, ponds, tmp_path):
    tiles = []
    for left, names in [(0, ["", "Forest", "Forest", "Water"]), (30, ["", "Forest"])]:
        tile = write_raster(
            tmp_path / f"{left}.tif", PONDS[:, left : left + 30], transform=cells_of(CELL, LEFT + left * CELL)
        )
        categories = "".join(f"<Category>{name}</Category>" for name in names)
        tiles.append(with_sidecar(tile, f"<CategoryNames>{categories}</CategoryNames>"))
    named = fit(ponds[0], {"c": tiles}, dmove.RSF("I(c == 'Forest')"), **SHORT)
    valued = fit(ponds[0], {"c": tiles}, dmove.RSF("I(c < 3)"), **SHORT)
    assert np.array_equal(draws_of(named), draws_of(valued))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (CANOPY, [255]),
        (CANOPY, [253, 254, 255]),
        (900 + 100 * SMOOTH, [0]),
        (SMOOTH, [-88]),
        (PONDS, [255]),
        (5 * np.round(CANOPY / 5), [250]),
        (SMOOTH, [9.97e36]),
    ],
)
def test_an_isolated_extreme_is_pointed_out_and_can_be_declared(tmp_path, values, codes):
    coded = values.astype(float)
    coded[:3] = np.resize(codes, (3, 60))
    raster = write_raster(tmp_path / "z.tif", coded)
    first = run("ingest", "--raster", raster, "--out", tmp_path / "first", warns=["undeclared-nodata"])
    advice = re.search(r"(--nodata \S+)\.(\s|$)", first.said["undeclared-nodata"])[1]
    assert run("ingest", "--raster", raster, *advice.split(), "--out", tmp_path / "second").stderr == ""
    for grid in (xr.open_zarr(tmp_path / "second", consolidated=False), grid_of(tmp_path, raster, nodata={"z": codes})):
        assert np.array_equal(grid["z"].isnull(), np.isin(coded, codes))


def ordinary_layers():
    """Return layers without no-data codes, whose values have gaps, long tails or heaps at one end."""
    rng = np.random.default_rng(5)
    return [
        CANOPY,
        np.where(CANOPY < 10, 0, CANOPY),
        np.exp(3 * rng.standard_normal((60, 60))),
        np.round(np.exp(2 * rng.standard_normal((60, 60)))),
        np.round(127.5 + 127.5 * np.tanh(2 * SMOOTH)),
        rng.choice([42, 52, 71], (60, 60)),
        rng.choice([0, 255], (60, 60)),
        np.maximum(SMOOTH, 0),
        np.where(SMOOTH > 0, rng.uniform(5, 30, (60, 60)), 0),
        np.linspace(-999, 0, 3600).reshape(60, 60),
        rng.choice([11, 12, 21, 22, 31, *range(3001, 3040)], (60, 60)),
    ]


@pytest.mark.parametrize("values", ordinary_layers())
def test_ordinary_layers_get_no_such_warning(tmp_path, values):
    assert run("ingest", "--raster", write_raster(tmp_path / "z.tif", values), "--out", tmp_path / "grid").stderr == ""


def test_declarations_are_checked_and_recorded(study):
    assert "'elev'?" in run(*study.command("--nodata", "elve=3"), error="unknown-layer").said["unknown-layer"]
    run(*study.command("--nodata", "elev=x"), error="nodata-not-a-number")
    run(*study.command(formula="elev + C(cover)"))
    without_a_class = study.command("--nodata", "cover=30", formula="elev + C(cover)")
    run(*without_a_class, error="would-replace-run", warns=["fixes-off-raster"])


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_vector_without_a_crs_is_not_placed_in_silence(study):
    road = geopandas.GeoSeries([shapely.LineString([(LEFT, TOP), (LEFT + 900, TOP - 1500)])], crs=CRS)
    path = study.folder / "road.shp"
    road.to_crs(32632).set_crs(None, allow_override=True).to_file(path)
    command = study.command("--distance", f"road={path}", "--overwrite", formula="I(road/1000)")
    misplaced = run(*command, warns=["layer-crs-assumed", "features-far-from-fixes"])
    assert str(path) in misplaced.said["layer-crs-assumed"]
    assert str(path) in misplaced.said["features-far-from-fixes"]
    run(*command, "--raster-crs", "road=EPSG:32632")
    grid = xr.open_zarr(f"{study.out}/{dmove.open(study.out).record['grid']}", consolidated=False)
    expected = shapely.distance(shapely.points(*np.meshgrid(grid["x"], grid["y"])), road[0])
    assert grid["road"].to_numpy() == pytest.approx(expected, abs=0.5)


def test_a_projection_that_cannot_be_read_is_named_and_can_be_given(study):
    with rasterio.open(study.raster) as source:
        rasterio.shutil.copy(source, study.folder / "r.grd", driver="RRASTER")
    header = study.folder / "r.grd"
    lines = [line for line in header.read_text().splitlines() if not line.startswith("wkt=")]
    header.write_text("\n".join(lines).replace("+zone=33", "+zone=33T"))
    (study.folder / "r.grd.aux.xml").unlink(missing_ok=True)
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(study.fixes["x"], study.fixes["y"])
    run(*study.command())
    expected = draws_of(dmove.open(study.out))
    study.raster = header
    command = study.command("--overwrite", tracks=study.write(study.fixes[["id"]].assign(lon=lon, lat=lat), "ll.csv"))
    message = run(*command, error="layer-without-crs").said["layer-without-crs"]
    assert "+zone=33T" in message
    assert "--raster-crs" in message
    run(*command, "--raster-crs", "+proj=utm +zone=33 +datum=WGS84")
    assert draws_of(dmove.open(study.out)).mean(axis=(0, 1)) == pytest.approx(expected.mean(axis=(0, 1)), abs=0.02)


def test_tiles_are_one_layer(tmp_path):
    parts = {"w": np.s_[0:, 0:31], "ne": np.s_[0:20, 30:], "se": np.s_[20:, 30:]}  # The first overlaps by a column.
    tiles = []
    for name, (rows, columns) in parts.items():
        affine = cells_of(CELL, LEFT + CELL * columns.start, TOP - CELL * rows.start)
        tiles.append(write_raster(tmp_path / f"t_{name}.tif", SMOOTH[rows, columns], transform=affine))
    whole = grid_of(tmp_path, {"z": write_raster(tmp_path / "whole.tif", SMOOTH)})
    for rasters in ({"z": tiles}, [{"z": tile} for tile in reversed(tiles)], {"z": tmp_path / "t_*.tif"}):
        xr.testing.assert_identical(grid_of(tmp_path, rasters)["z"], whole["z"])
    assert grid_of(tmp_path, {"z": tiles[:2]})["z"].isnull().sum() == 40 * 29
    with refused("conflicting-tiles", "whole.tif", "next-year.tif"):
        grid_of(tmp_path, {"z": [tmp_path / "whole.tif", write_raster(tmp_path / "next-year.tif", SMOOTH + 1)]})


def test_tiles_in_two_utm_zones(tmp_path):
    """Each cell holds its longitude."""
    tiles = []
    for zone, lon in [(32632, 11.9), (32633, 12.1)]:
        there = pyproj.Transformer.from_crs(4326, zone, always_xy=True)
        left, top = np.round(there.transform(lon, 46), -2) + (-8000, 8000)  # noqa: RUF005
        x, y = np.meshgrid(left + CELL * (np.arange(160) + 0.5), top - CELL * (np.arange(160) + 0.5))
        lons = there.transform(x, y, direction="INVERSE")[0]
        tiles.append(write_raster(tmp_path / f"{zone}.tif", lons, f"EPSG:{zone}", cells_of(CELL, left, top), "float64"))
    grid = grid_of(tmp_path, {"lon": tiles})
    lon = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(*np.meshgrid(grid["x"], grid["y"]))[0]
    assert np.nanmax(np.abs(grid["lon"] - lon)) < 0.001
    assert np.nanmax(grid["lon"]) - np.nanmin(grid["lon"]) > 0.4


NAMES = {1: "Open", 2: "Mixed forest", 3: "Water"}


def with_attribute_table(path):
    """Name a raster's classes in GDAL's attribute table."""
    fields = "".join(
        f'<FieldDefn index="{n}"><Name>{name}</Name><Type>{2 * n}</Type><Usage>0</Usage></FieldDefn>'
        for n, name in enumerate(["Value", "Cover"])
    )
    rows = "".join(f'<Row index="{value - 1}"><F>{value}</F><F>{name}</F></Row>' for value, name in NAMES.items())
    return with_sidecar(path, f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>")


def with_categories(path):
    """Name a raster's classes as GDAL's categories."""
    names = "".join(f"<Category>{name}</Category>" for name in ["", *NAMES.values()])
    return with_sidecar(path, f"<CategoryNames>{names}</CategoryNames>")


def with_sidecar(path, content):
    """Write XML that describes a raster's band beside it."""
    with open(f"{path}.aux.xml", "w") as file:  # noqa: PTH123
        file.write(f'<PAMDataset><PAMRasterBand band="1">{content}</PAMRasterBand></PAMDataset>')
    return path


def with_arcgis_table(path):
    """Name a raster's classes as ArcGIS does."""
    columns = [np.array(list(NAMES)), np.array(list(NAMES.values()), dtype=object)]
    pyogrio.raw.write(f"{path}.vat.dbf", None, columns, ["VALUE", "CLASS"], driver="ESRI Shapefile")
    return path


def with_cf_flags(path):
    """Return the ponds as a DataArray, with their classes named as in the CF conventions."""
    centres = CELL * (np.arange(60) + 0.5)
    attributes = {"flag_values": list(NAMES), "flag_meanings": "Open Mixed Water", "crs": CRS}
    return xr.DataArray(PONDS, {"y": TOP - centres, "x": LEFT + centres}, attrs=attributes)


@pytest.mark.parametrize("named", [with_attribute_table, with_categories, with_arcgis_table, with_cf_flags])
def test_classes_can_be_called_by_their_names(fit, ponds, tmp_path, named):
    tracks = ponds[0]
    rasters = {"cover": named(ponds[1]["cover"])}
    grid = dmove.ingest(rasters, tmp_path / "grid")
    for by_name, by_value in [('C(cover, base="water")', "C(cover, base=3)"), ("I(cover != 'Open')", "I(cover != 1)")]:
        result = fit(tracks, grid, dmove.RSF(by_name), **SHORT)
        assert np.array_equal(draws_of(result), draws_of(fit(tracks, rasters, dmove.RSF(by_value), **SHORT)))
    assert result.relative_selection({"cover": 3}, {"cover": 1})["q50"][0] > 1
    with refused("unknown-class", "'Water'?"):
        fit(tracks, grid, dmove.RSF('C(cover, base="Watr")'))
