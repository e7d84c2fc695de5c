"""Named classes, maps of polygons, chosen features, and studies without a raster."""

import re
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from helpers import CELL, CRS, LEFT, LIMIT, TOP, draws_of, rows_of, run, write_raster

import dmove

X, Y = np.meshgrid(LEFT + CELL * (np.arange(15) + 0.5), TOP - CELL * (np.arange(15) + 0.5))
LEGEND = pd.DataFrame({"Value": [10, 20, 30], "fine": ["Pine", "Meadow", "Oak"], "broad": ["Wood", "Open", "wood"]})


def terms(result):
    """Return the names of a result's terms."""
    return list(rows_of(result, "mu").index)


def mapped(result, tmp_path, client, covariates=None):
    """Return the first band of a result's map."""
    path = result.predict(tmp_path / "map.tif", covariates, client=client, overwrite=True)
    with rasterio.open(path) as written:
        return written.read(1)


def test_a_legend_names_and_merges_classes(fit, client, study):
    legend = study.folder / "legend.csv"
    LEGEND.to_csv(legend, index=False)
    merged = write_raster(study.folder / "cover.tif", np.where(study.layers["cover"] == 20, 20, 10))
    expected = fit(study.tracks, merged, dmove.RSF("C(cover, base=20)", domain="raster"))
    run(*study.command("--legend", f"cover={legend}:broad", formula="C(cover, base='open')"))
    result = dmove.open(study.out)
    assert terms(result) == ["cover[Wood]"]
    np.testing.assert_allclose(draws_of(result).mean(axis=(0, 1)), draws_of(expected).mean(axis=(0, 1)), atol=0.02)
    by_name = result.relative_selection({"cover": "Wood"}, {"cover": "Open"})
    by_value = result.relative_selection({"cover": 30}, {"cover": 20})
    pd.testing.assert_frame_equal(by_name, by_value)
    values = mapped(result, study.folder, client)
    assert len(np.unique(values)) == 2
    assert len(np.unique(values[study.layers["cover"] != 20])) == 1
    assert "Against class Open" in Path(result.report(study.folder / "report.html")).read_text()
    again = study.command("--legend", f"cover={legend}:fine", formula="C(cover, base='open')")
    assert "has no class 'open'" in run(*again, status=2).stderr


def test_a_legend_from_python_and_in_a_grid(fit, study):
    model = dmove.RSF("C(cover, base=30) + focal(cover == 'Open', 200)")
    names = {10: "Pine", 20: "Open"}
    direct = fit(study.tracks, study.raster, model, legend={"cover": names}, draws=20)
    assert terms(direct) == ["cover[Pine]", "cover[Open]", "focal(cover == 'Open', 200)"]
    assert "no name for 30" in direct.warnings[0]
    table = LEGEND[["Value"]].assign(name=["Pine", "Open", ""])
    grid = dmove.ingest(study.raster, study.folder / "grid", legend={"cover": table})
    assert np.array_equal(draws_of(fit(study.tracks, grid, model, draws=20)), draws_of(direct))


def with_table(path, table):
    """Give a raster an attribute table, whose first column holds its values and whose others hold text."""
    fields = ""
    for index, name in enumerate(table):
        gdal_type = 0 if index == 0 else 2
        fields += f'<FieldDefn index="{index}"><Name>{name}</Name><Type>{gdal_type}</Type><Usage>0</Usage></FieldDefn>'
    rows = ""
    for index, *values in table.itertuples():
        cells = "".join(f"<F>{value}</F>" for value in values)
        rows += f'<Row index="{index}">{cells}</Row>'
    content = f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>"
    path.with_suffix(".tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{content}</PAMRasterBand></PAMDataset>'
    )


def test_an_attribute_table_is_the_legend_if_there_is_no_choice(fit, study):
    path = study.folder / "cover.tif"
    write_raster(path, study.layers["cover"], dtype="uint8")
    model = dmove.RSF("C(cover, base=20)")
    with_table(path, LEGEND[["Value", "broad"]])
    assert terms(fit(study.tracks, path, model, draws=20)) == ["cover[Wood]"]
    with_table(path, LEGEND)
    assert terms(fit(study.tracks, path, model, draws=20)) == ["cover[10]", "cover[30]"]
    chosen = fit(study.tracks, path, model, legend={"cover": f"{path}:fine"}, draws=20)
    assert terms(chosen) == ["cover[Pine]", "cover[Oak]"]


@pytest.mark.filterwarnings("ignore::dmove.DmoveWarning")
def test_the_runs_legend_holds_for_another_raster_that_has_names_of_its_own(fit, client, study):
    path = study.folder / "cover.tif"
    write_raster(path, study.layers["cover"], dtype="uint8")
    with_table(path, LEGEND[["Value", "fine"]])
    model = dmove.RSF("C(cover) + focal(cover == 'Wood', 200)")
    result = fit(study.tracks, path, model, legend={"cover": LEGEND[["Value", "broad"]]}, draws=20)
    expected = mapped(result, study.folder, client)
    for covariates in (path, dmove.ingest(path, study.folder / "grid")):
        assert np.array_equal(mapped(result, study.folder, client, covariates), expected)


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (LEGEND.to_csv(index=False), "", "several columns of names: fine, broad"),
        (LEGEND.to_csv(index=False), ":brod", "Did you mean 'broad'"),
        ("value,name\n10,a\n10,b\n", "", "several names to 10"),
        ("10,a\n20,b\n", "", "no row of headings"),
        ("a,b\nx,y\n", "", "heading `value`"),
    ],
)
def test_a_bad_legend_is_explained(study, text, suffix, message):
    (study.folder / "l.csv").write_text(text)
    assert message in run(*study.command("--legend", f"cover={study.folder}/l.csv{suffix}"), status=2).stderr


def test_another_raster_with_other_codes_is_matched_by_name_or_refused(fit, client, study):
    cover = study.layers["cover"]
    names = LEGEND[["Value", "fine"]]
    for name, values, legend in [("a", cover, names), ("b", 40 - cover, names.assign(Value=40 - names["Value"]))]:
        write_raster(study.folder / f"{name}.tif", values, dtype="uint8")
        with_table(study.folder / f"{name}.tif", legend)
    fitted = {"cover": study.folder / "a.tif"}
    other = {"cover": study.folder / "b.tif"}
    declared = fit(study.tracks, fitted, dmove.RSF("C(cover)"), legend={"cover": names}, draws=20)
    by_code = fit(study.tracks, fitted, dmove.RSF("focal(cover == 10, 200)"), draws=20)
    for result, covariates in [
        (declared, other),
        (declared, dmove.ingest(other, study.folder / "g")),
        (by_code, other),
    ]:
        with pytest.raises(dmove.InputError, match="has other values for"):
            mapped(result, study.folder, client, covariates)
    named = dmove.ingest(other, study.folder / "named", legend={"cover": f"{other['cover']}:fine"})
    assert np.array_equal(mapped(declared, study.folder, client, named), mapped(declared, study.folder, client))


def test_polygons_that_coarse_cells_blur_get_a_warning_with_a_size_that_would_do(study):
    path = study.folder / "habitat.gpkg"
    polygons().to_file(path)
    study.write(study.fixes.assign(x=study.fixes["x"] + np.random.default_rng(0).uniform(-49, 49, 600)))
    command = study.command("--raster", f"{path}:kind", "--draws", 20, "--overwrite", formula="elev + C(kind)")
    said = run(*command, status=3).stderr
    size = re.search(r"another polygon's value of kind .* --cell-size ([\d.]+),", said)[1]
    assert "another polygon's" not in run(*command, "--cell-size", size, status=3).stderr


def test_codes_that_are_equal_only_as_numbers_stay_apart(fit, study):
    coded = dmove.Classes(polygons().assign(kind=["1.1", "1.10", "2"]), "kind")
    result = fit(study.tracks, [study.raster, coded], dmove.RSF("C(kind, base='2')"), draws=20)
    assert terms(result) == ["kind[1.1]", "kind[1.10]"]


def polygons():
    """Return a map of open ground with a ring of wood, and a pond that overlaps the open ground inside it."""
    middle = shapely.Point(LEFT + 730, TOP - 710)
    whole = shapely.box(LEFT, TOP - 1500, LEFT + 1500, TOP)
    ring = middle.buffer(520) - middle.buffer(210)
    attributes = {"kind": ["Open", "Wood", "Water"], "age": [0, 80.5, 0]}
    return geopandas.GeoDataFrame(attributes, geometry=[whole - ring, ring, middle.buffer(150)], crs=CRS)


def test_classes_and_distances_from_a_map_of_polygons(study):
    shapes = polygons()
    path = study.folder / "habitat.gpkg"
    shapes.segmentize(50).to_crs(4326).to_frame("geometry").join(shapes[["kind", "age"]]).to_file(path)
    layers = ["--raster", f"{path}:kind", "--raster", f"years={path}:age", "--distance", "a=kind:water"]
    layers += ["--distance", f"b={path}:kind=Water,wood", "--distance", f"d={path}:age == 80.5"]
    run("ingest", "--raster", study.raster, *layers, "--out", study.folder / "grid")
    grid = xr.open_zarr(study.folder / "grid", consolidated=False)
    in_wood = shapely.contains_xy(shapes.geometry[1], X, Y)
    in_water = shapely.contains_xy(shapes.geometry[2], X, Y)
    assert np.array_equal(grid["kind"], np.select([in_water, in_wood], [2, 3], 1))
    assert np.array_equal(grid["years"], 80.5 * in_wood)
    for name, chosen in [("a", [2]), ("b", [1, 2]), ("d", [1])]:
        expected = shapely.distance(shapely.points(X, Y), shapes.geometry[chosen].union_all())
        np.testing.assert_allclose(grid[name], expected, atol=0.5)
    for source, message in [("kind=Wod", "Did you mean 'Wood'"), ("knd=Wood", "Did you mean 'kind'"), ("1", "COLUMN=")]:
        assert message in run(*study.command("--distance", f"d={path}:{source}"), status=2).stderr


@pytest.mark.filterwarnings("ignore::dmove.DmoveWarning")
def test_another_map_of_polygons_is_matched_by_its_names(fit, client, study):
    shapes = polygons()
    result = fit(
        study.tracks, [study.raster, dmove.Classes(shapes, "kind")], dmove.RSF("C(kind, base='Open')"), draws=20
    )
    assert terms(result) == ["kind[Water]", "kind[Wood]"]
    renamed = dmove.Classes(shapes.assign(kind=["Open", "Wood", "Bog"]), "kind")
    original = mapped(result, study.folder, client)
    other = mapped(result, study.folder, client, [study.raster, renamed])
    in_bog = shapely.contains_xy(shapes.geometry[2], X, Y)
    assert np.array_equal(other, np.where(in_bog, np.nan, original), equal_nan=True)


def test_without_a_raster_the_cells_cover_a_study_area_or_a_map_of_polygons(study):
    shapes = polygons()
    area = shapely.box(LEFT - 9000, TOP - 2000, LEFT + 2000, TOP)
    study.raster = study.folder / "habitat.gpkg"
    shapes.to_file(study.raster)
    geopandas.GeoSeries([area], crs=CRS).to_file(study.folder / "area.gpkg")
    for layer, formula, domain, cells in [
        (["--distance", f"pond={study.raster}:kind=Water"], "pond", study.folder / "area.gpkg", 110 * 20),
        (["--raster", f"{study.raster}:kind"], "C(kind)", "raster", 15 * 15),
    ]:
        options = ["--formula", formula, "--domain", domain, "--cell-size", CELL, "--out", study.out, "--overwrite"]
        run("fit", "rsf", study.write(study.fixes.query("id == 'A1'")), *layer, *options)
        assert dmove.open(study.out).animals()["cells"].item() == cells


@pytest.mark.slow
def test_resource_selection_with_vectors_and_no_raster(tmp_path):
    rng = np.random.default_rng(0)
    x = LEFT + rng.exponential(500, 1500)
    y = TOP + rng.uniform(0, 2000, 1500)
    fixes = geopandas.GeoSeries.from_xy(x, y, crs=CRS).to_crs(4326)
    pd.DataFrame({"id": "A", "lon": fixes.x, "lat": fixes.y}).to_csv(tmp_path / "t.csv", index=False)
    road = geopandas.GeoSeries([shapely.LineString([(LEFT, TOP - 9000), (LEFT, TOP + 9000)])], crs=CRS)
    road.to_crs(4326).to_file(tmp_path / "road.geojson")
    command = ["fit", "rsf", tmp_path / "t.csv", "--out", tmp_path / "run"]
    command += ["--distance", f"road={tmp_path}/road.geojson"]
    command += ["--formula", "I(road/1000)", "--dependence", "none"]
    assert "needs a raster" in run(*command, "--domain", "raster", status=2).stderr
    assert "There is no raster, so the cells are of 2 m" in run(*command, "--domain", "bbox").stderr
    slope = rows_of(dmove.open(tmp_path / "run"), "beta").iloc[0]
    assert abs(slope["mean"] + 2) < LIMIT * slope["sd"] < 0.3
