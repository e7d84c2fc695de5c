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
from helpers import CELL, CRS, LEFT, LIMIT, TOP, draws_of, refused, rows_of, run, said, write_raster

import dmove

X, Y = np.meshgrid(LEFT + CELL * (np.arange(15) + 0.5), TOP - CELL * (np.arange(15) + 0.5))
LEGEND = pd.DataFrame({"Value": [10, 20, 30], "fine": ["Pine", "Meadow", "Oak"], "broad": ["Wood", "Open", "wood"]})
# So few draws serve to compare two runs, but not to converge.
SHORT = {"draws": 20, "warns": ["not-converged"]}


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
    assert "'open'" in run(*again, error="unknown-class").said["unknown-class"]


def test_a_legend_from_python_and_in_a_grid(fit, study):
    model = dmove.RSF("C(cover, base=30) + focal(cover == 'Open', 200)")
    names = {10: "Pine", 20: "Open"}
    warns = ["unnamed-class", "not-converged"]
    direct = fit(study.tracks, study.raster, model, legend={"cover": names}, draws=20, warns=warns)
    assert terms(direct) == ["cover[Pine]", "cover[Open]", "focal(cover == 'Open', 200)"]
    assert " 30." in said(direct)["unnamed-class"]
    table = LEGEND[["Value"]].assign(name=["Pine", "Open", ""])
    grid = dmove.ingest(study.raster, study.folder / "grid", legend={"cover": table})
    assert np.array_equal(draws_of(fit(study.tracks, grid, model, draws=20, warns=warns)), draws_of(direct))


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
    assert terms(fit(study.tracks, path, model, **SHORT)) == ["cover[Wood]"]
    with_table(path, LEGEND)
    assert terms(fit(study.tracks, path, model, **SHORT)) == ["cover[10]", "cover[30]"]
    chosen = fit(study.tracks, path, model, legend={"cover": f"{path}:fine"}, **SHORT)
    assert terms(chosen) == ["cover[Pine]", "cover[Oak]"]


def test_the_runs_legend_holds_for_another_raster_that_has_names_of_its_own(fit, client, study):
    path = study.folder / "cover.tif"
    write_raster(path, study.layers["cover"], dtype="uint8")
    with_table(path, LEGEND[["Value", "fine"]])
    model = dmove.RSF("C(cover) + focal(cover == 'Wood', 200)")
    result = fit(study.tracks, path, model, legend={"cover": LEGEND[["Value", "broad"]]}, **SHORT)
    expected = mapped(result, study.folder, client)
    for covariates in (path, dmove.ingest(path, study.folder / "grid")):
        assert np.array_equal(mapped(result, study.folder, client, covariates), expected)


@pytest.mark.parametrize(
    ("text", "suffix", "code", "fact"),
    [
        (LEGEND.to_csv(index=False), "", "ambiguous-legend-column", "fine, broad"),
        (LEGEND.to_csv(index=False), ":brod", "unknown-column", "'broad'?"),
        ("value,name\n10,a\n10,b\n", "", "value-named-twice", " 10."),
        ("10,a\n20,b\n", "", "legend-without-headings", "value,name"),
        ("a,b\nx,y\n", "", "legend-without-values", "`value`"),
    ],
)
def test_a_bad_legend_is_explained(study, text, suffix, code, fact):
    (study.folder / "l.csv").write_text(text)
    result = run(*study.command("--legend", f"cover={study.folder}/l.csv{suffix}"), error=code)
    assert fact in result.said[code]


def test_another_raster_with_other_codes_is_matched_by_name_or_refused(fit, client, study):
    cover = study.layers["cover"]
    names = LEGEND[["Value", "fine"]]
    for name, values, legend in [("a", cover, names), ("b", 40 - cover, names.assign(Value=40 - names["Value"]))]:
        write_raster(study.folder / f"{name}.tif", values, dtype="uint8")
        with_table(study.folder / f"{name}.tif", legend)
    fitted = {"cover": study.folder / "a.tif"}
    other = {"cover": study.folder / "b.tif"}
    declared = fit(study.tracks, fitted, dmove.RSF("C(cover)"), legend={"cover": names}, **SHORT)
    by_code = fit(study.tracks, fitted, dmove.RSF("focal(cover == 10, 200)"), **SHORT)
    for result, covariates in [
        (declared, other),
        (declared, dmove.ingest(other, study.folder / "g")),
        (by_code, other),
    ]:
        with refused("class-codes-differ"):
            mapped(result, study.folder, client, covariates)
    named = dmove.ingest(other, study.folder / "named", legend={"cover": f"{other['cover']}:fine"})
    assert np.array_equal(mapped(declared, study.folder, client, named), mapped(declared, study.folder, client))


def test_polygons_that_coarse_cells_blur_get_a_warning_with_a_size_that_would_do(study):
    path = study.folder / "habitat.gpkg"
    polygons().to_file(path)
    study.write(study.fixes.assign(x=study.fixes["x"] + np.random.default_rng(0).uniform(-49, 49, 600)))
    command = study.command("--raster", f"{path}:kind", "--draws", 20, "--overwrite", formula="elev + C(kind)")
    warning = run(*command, status=3, warns=["polygons-blurred", "not-converged"]).said["polygons-blurred"]
    assert "kind" in warning
    size = re.search(r"--cell-size ([\d.]+),", warning)[1]
    run(*command, "--cell-size", size, status=3, warns=["not-converged"])


def test_codes_that_are_equal_only_as_numbers_stay_apart(fit, study):
    coded = dmove.Classes(polygons().assign(kind=["1.1", "1.10", "2"]), "kind")
    result = fit(study.tracks, [study.raster, coded], dmove.RSF("C(kind, base='2')"), **SHORT)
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
    for source, code, remedy in [
        ("kind=Wod", "no-matching-feature", "'Wood'?"),
        ("knd=Wood", "unknown-column", "'kind'?"),
        ("1", "distance-without-column", "d=FILE:COLUMN=A,B"),
    ]:
        assert remedy in run(*study.command("--distance", f"d={path}:{source}"), error=code).said[code]


def test_the_remedy_for_a_distance_is_one_that_python_takes(study):
    with refused("distance-without-classes", "dmove.Distance(RASTER, classes=[41, 42])"):
        dmove.ingest({"d": dmove.Distance(study.raster)}, study.folder / "grid")
    with refused("distance-without-column", "dmove.Distance(FILE, where={'COLUMN': ['A', 'B']})"):
        dmove.ingest({"d": dmove.Distance(polygons(), classes="Wood")}, study.folder / "grid")


def test_another_map_of_polygons_is_matched_by_its_names(fit, client, study):
    shapes = polygons()
    layers = [study.raster, dmove.Classes(shapes, "kind")]
    result = fit(study.tracks, layers, dmove.RSF("C(kind, base='Open')"), **SHORT)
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
    run(*command, "--domain", "raster", error="domain-needs-raster")
    assert " 2 m," in run(*command, "--domain", "bbox").said["cell-size-chosen"]
    slope = rows_of(dmove.open(tmp_path / "run"), "beta").iloc[0]
    assert abs(slope["mean"] + 2) < LIMIT * slope["sd"] < 0.3
