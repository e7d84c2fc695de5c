"""Domains, dropped fixes, and what is found before any fitting."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from helpers import CELL, CRS, LEFT, LIMIT, TOP, draws_of, fixes_at, refused, rows_of, run, said, write_raster

import dmove

TRIANGLE = fixes_at("A", [2, 2, 6, 3, 3], [2, 6, 2, 3, 4])
SHORT = "not-converged"  # Twenty draws show a domain's cells, and cannot converge.


def cells(fit, study, tracks=TRIANGLE, warns=(), **options):
    """Return the number of cells in each animal's domain."""
    result = fit(tracks, study.raster, dmove.RSF("elev", **options), draws=20, warns=[SHORT, *warns])
    return list(result.animals()["cells"])


def box(top, left, size):
    return shapely.box(LEFT + left * CELL, TOP - (top + size) * CELL, LEFT + (left + size) * CELL, TOP - top * CELL)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 15),
        ({"domain": "bbox"}, 25),
        ({"domain": "bbox", "buffer": "0.1km"}, 49),
        ({"domain": "bbox", "buffer": 500}, 144),
        ({"buffer": 101}, 15 + 5 + 5 + 6),
        ({"domain": "raster"}, 225),
    ],
)
def test_built_in_domains_have_the_right_cells(fit, study, options, count):
    assert cells(fit, study, **options) == [count]


@pytest.mark.parametrize("name", ["area.gpkg", "area.geojson", "area.shp"])
def test_polygons_in_any_crs_serve_all_animals_or_one_each(fit, study, name):
    tracks = pd.concat([TRIANGLE, fixes_at("B", [10, 11, 12], [10, 12, 11])])
    polygons = geopandas.GeoDataFrame({"who": ["B", "A"]}, geometry=[box(9, 9, 4), box(0, 0, 8)], crs=CRS).to_crs(4326)
    polygons.to_file(study.folder / name)
    tiny_study = ["few-fixes", "few-animals"]
    assert cells(fit, study, tracks, tiny_study, domain=study.folder / name) == [64, 16]
    assert cells(fit, study, tracks, tiny_study, domain=polygons.drop(columns="who")) == [80, 80]
    with refused("animals-without-polygons", "not B"):
        cells(fit, study, tracks, domain=polygons[1:])


def test_a_cell_with_a_fix_always_belongs(fit, study):
    model = dmove.RSF("elev", domain=box(0, 0, 5))
    result = fit(TRIANGLE, study.raster, model, draws=20, warns=["fixes-outside-domain", SHORT])
    assert result.animals()["cells"].item() == 27
    assert "A (2 of 5)" in said(result)["fixes-outside-domain"]


def test_fixes_on_no_data_are_counted_and_do_not_shape_the_domain(fit, study):
    study.layers["elev"][6, 2] = study.layers["elev"][3, 5] = -9999
    study.layers["cover"][2, 2] = -9999  # The formula does not name this layer.
    write_raster(study.raster, study.layers, nodata=-9999)
    tracks = pd.concat([TRIANGLE, fixes_at("A", [-1], [3])])
    model = dmove.RSF("elev", domain="bbox")
    result = fit(tracks, study.raster, model, draws=20, warns=["fixes-off-raster", "few-fixes", SHORT])
    assert result.record["dropped"] == {"A": {"off the raster": 1, "on no-data": 1}}
    assert result.animals()[["fixes", "cells"]].to_numpy().tolist() == [[4, 9]]


def test_lon_lat_fixes_give_the_same_draws(fit, study):
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(study.fixes["x"], study.fixes["y"])
    points = geopandas.GeoDataFrame(study.fixes[["id"]], geometry=geopandas.points_from_xy(lon, lat), crs=4326)
    model = dmove.RSF("elev", domain="raster")
    expected = draws_of(fit(study.tracks, study.raster, model))
    for tracks in (study.fixes[["id"]].assign(lon=lon, lat=lat), study.fixes.assign(x=lon, y=lat), points.to_crs(3035)):
        assert draws_of(fit(tracks, study.raster, model)) == pytest.approx(expected)


def test_cells_in_degrees_count_by_their_area(fit, tmp_path):
    """Fixes spread evenly over the globe select nothing, though most lie in the large cells near the equator."""
    rng = np.random.default_rng(0)
    raster = write_raster(
        tmp_path / "lat.tif", np.tile(np.arange(79.5, 0, -1)[:, None], 10), "EPSG:4326", Affine(1, 0, 175, 0, -1, 80)
    )
    lat = np.degrees(np.arcsin(rng.uniform(0, np.sin(np.radians(80)), 3000)))
    tracks = pd.DataFrame({"id": "A", "lon": (rng.uniform(175, 185, 3000) + 180) % 360 - 180, "lat": lat})
    result = fit(tracks, raster, dmove.RSF("lat", domain="raster"))
    beta = rows_of(result, "beta").loc["lat"]
    assert result.animals()["fixes"].item() == 3000
    assert abs(beta["mean"]) < LIMIT * beta["sd"] < 0.005  # Counting cells alike would give -0.016.


@pytest.mark.parametrize(
    ("crs", "left", "top", "size", "count"),
    [("EPSG:2263", 1e6, 2e5, 100, 121), ("EPSG:4326", 10, 60.01, 0.0005, 7 * 11)],
)
def test_a_buffer_is_in_metres_whatever_the_rasters_unit(fit, tmp_path, crs, left, top, size, count):
    values = np.random.default_rng(0).normal(size=(21, 21))
    raster = write_raster(tmp_path / "z.tif", values, crs, Affine(size, 0, left, 0, -size, top))
    tracks = pd.DataFrame({"id": ["A"], "x": left + 10.5 * size, "y": top - 10.5 * size})
    buffer = 160 if crs == "EPSG:2263" else 167.3  # 525 ft; or 3 rows of 55.7 m and 5 columns of 27.9 m
    result = fit(tracks, raster, dmove.RSF("z", domain="bbox", buffer=buffer), draws=20, warns=["few-fixes", SHORT])
    assert result.animals()["cells"].item() == count


@pytest.mark.parametrize(
    ("formula", "more", "code", "fact"),
    [
        ("elevation", [], "unknown-variable", "Did you mean 'elev'"),
        ("log(elev)", [], "term-not-finite", "log(elev)"),
        ("elev + I(2 * elev + 1)", [], "term-not-estimable", "elev, I(2 * elev + 1) are collinear"),
        ("cover + C(cover)", [], "term-not-estimable", "collinear"),
        ("elev + I(cover > 0)", [], "term-not-estimable", "I(cover > 0) is constant"),
        ("C(cover, base=11)", [], "unknown-base-class", "10, 20, 30"),
        ("C(elev)", [], "too-many-classes", "elev"),
        ("elev", ["--crs", "EPSG:32632"], "no-fix-on-raster", "(EPSG:32633); if that is right, leave out --crs"),
        ("elev", ["--crs", "utm"], "unknown-crs", "utm"),
        ("elev", ["--x-col", "y", "--y-col", "x"], "no-fix-on-raster", "swapped"),
        ("elev", ["--buffer", "far"], "bad-distance", "--buffer"),
        ("elev", ["--domain", "akde"], "unknown-domain", "mcp, bbox, raster"),
        ("elev", ["--thin", "6h"], "times-needed", "--thin"),
        ("elev", ["--exclude", "A9"], "unknown-animal", "'A9'"),
        ("elev", ["--chains", "0"], "too-few-draws", "--chains"),
        ("elev", ["--seed", "-1"], "bad-seed", "--seed"),
        ("elev", ["--scheduler", "dask"], "bad-scheduler", "threads, processes"),
        ("elev", ["--detach"], "detach-needs-cluster", "--scheduler ADDRESS"),
        ("elev", ["--raster", "absent.tif"], "missing-raster", "absent.tif"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(study, formula, more, code, fact):
    warns = ["classes-as-numbers"] if formula.startswith("cover") else []
    assert fact in run(*study.command(*more, formula=formula), error=code, warns=warns).said[code]
    assert not Path(study.out).exists()


def test_animals_that_cannot_be_fitted_are_named_first_and_never_skipped_silently(study):
    study.write(pd.concat([study.fixes, fixes_at("far", [99] * 3, [1, 2, 3]), fixes_at("pair", [1, 2], [1, 2])]))
    refusal = run(*study.command("--domain", "mcp"), error="animals-refused").said["animals-refused"]
    assert "far: no usable fix (3 off the raster)" in refusal
    assert "pair: its 2 fixes enclose no area" in refusal
    assert not Path(study.out).exists()
    run(*study.command("--domain", "mcp", "--skip-failed"), warns=["animals-left-out"])
    left_out = run("summary", study.out, warns=["animals-left-out"]).said["animals-left-out"]
    assert "far (" in left_out
    assert "pair (" in left_out


def test_autocorrelated_fixes_get_a_warning_if_taken_as_independent(fit, tmp_path):
    rng = np.random.default_rng(0)
    position = np.full((3000, 2), 30.0)
    for step in range(1, 3000):
        position[step] = 30 + 0.9 * (position[step - 1] - 30) + rng.normal(0, 2.5, 2)
    tracks = fixes_at("A", *position.T).assign(time=pd.date_range("2020", periods=3000, freq="h"))
    raster = write_raster(tmp_path / "east.tif", np.tile(np.arange(60), (60, 1)))
    independent = fit(tracks, raster, dmove.RSF("east", dependence="none"), warns=["autocorrelated-fixes"])
    assert "`dependence='spatial'`" in said(independent)["autocorrelated-fixes"]
    allowed = fit(tracks, raster, dmove.RSF("east"))
    assert not allowed.warnings
    assert allowed.animals().at[0, "widened[east]"] > 2


def test_classes_used_as_numbers_and_stray_fixes_get_warnings(fit, study):
    as_number = fit(study.tracks, study.raster, dmove.RSF("cover"), draws=20, warns=["classes-as-numbers", SHORT])
    assert "C(cover)" in said(as_number)["classes-as-numbers"]
    huddle = fixes_at("A", [0, 0, 1, 1] * 10 + [14], [0, 1, 0, 1] * 10 + [14])
    with_stray = fit(huddle, study.raster, dmove.RSF("elev"), draws=20, warns=["stray-fix", SHORT])
    assert "table, row 40" in said(with_stray)["stray-fix"]


def test_a_continuous_layer_is_not_taken_for_one_of_zeros_and_ones(fit, study):
    """The mean of a share does not follow from how often it is zero."""
    share = study.layers["elev"].clip(0, 1)
    rasters = {"share": write_raster(study.folder / "share.tif", share)}
    with refused("habitat-not-derivable", "share"):
        fit(study.tracks, rasters, dmove.RSF("I(share == 0)"), by="available(share)")
