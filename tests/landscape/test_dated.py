"""Layers that change: how their dates are read and matched, and that they carry through a whole study."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from dated import choose, nearest_week, weekly, write_weekly
from helpers import CELL, CRS, LEFT, TOP, draws_of, fixes_at, refused, run, warning_of, write_raster
from walks import START

import dmove
from dmove.geography.geometry import Window
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.date_names import dates_in_names
from dmove.landscape.timeline import Match, Timeline, date_text

WEEKS = 6
SIDE = 12
VALUES = weekly(WEEKS, SIDE, np.random.default_rng(0))
DATES = pd.date_range(START, periods=WEEKS, freq="7D")


def seconds(*texts):
    """Return some times in UTC as seconds since 1970."""
    return np.array([pd.Timestamp(text, tz="UTC").timestamp() for text in texts])


@pytest.mark.parametrize(
    ("names", "dates"),
    [
        ("ndvi_2005-01-03.tif ndvi_2005-01-10.tif", "2005-01-03,2005-01-10"),
        ("X2005.01.03 X2005.01.10", "2005-01-03,2005-01-10"),
        ("v2020/snow20051231.tif v2020/snow20060101.tif", "2005-12-31,2006-01-01"),
        ("t_20050103T0600.nc t_20050103T1200.nc", "2005-01-03 06:00:00,2005-01-03 12:00:00"),
        ("cover_2001_land.img cover_2006_land.img", "2001-01-01,2006-01-01"),
        (
            "MOD13Q1.A2004353.h18v04.061.2020212033452.tif MOD13Q1.A2005003.h18v04.061.2020213000000.tif",
            "2004-12-18,2005-01-03",
        ),
        ("MOD13Q1.061_NDVI_doy2005001_aid0001.tif MOD13Q1.061_NDVI_doy2005017_aid0001.tif", "2005-01-01,2005-01-17"),
        (
            "LC08_L2SP_192028_20150701_20200909_02_T1.tif LC08_L2SP_192028_20150717_20200908_02_T1.tif",
            "2015-07-01,2015-07-17",
        ),
        ("made_2021-06-01_rain_2005-01.tif made_2021-06-01_rain_2005-02.tif", "2005-01-01,2005-02-01"),
        ("ndvi_2005-01-03_10m.tif ndvi_2005-01-10_10m.tif", "2005-01-03,2005-01-10"),
        ("ndvi_20050103_01.tif ndvi_20050103_02.tif ndvi_20050110_01.tif", "2005-01-03,2005-01-03,2005-01-10"),
        ("ndvi_2019_10m.tif ndvi_2020_10m.tif", "2019-01-01,2020-01-01"),
        ("ndvi_2019_01_250m.tif ndvi_2019_02_250m.tif", "2019-01-01,2019-02-01"),
        ("nlcd_2019_cover_l48_20210604.img nlcd_2021_cover_l48_20230630.img", "2019-01-01,2021-01-01"),
        ("2019_a_20190103.tif 2019_a_20190110.tif 2020_a_20200102.tif", "2019-01-03,2019-01-10,2020-01-02"),
        ("n_2020-01-01_2020-01-16.tif n_2020-01-17_2020-02-01.tif", "2020-01-01,2020-01-17"),
        ("2005/crops.tif 2006/crops.tif", "2005-01-01,2006-01-01"),
        ("dem_N46E011.tif dem_N46E012.tif", None),
        ("ndvi_2005.tif ndvi_mean.tif", None),
    ],
)
def test_dates_in_names(names, dates):
    parsed = dates_in_names(names.split())
    if dates is None:
        assert parsed is None
    else:
        assert ",".join(map(date_text, parsed.dates)) == dates
        assert parsed.are_starts == names.startswith("n_")


@pytest.mark.parametrize(
    ("dates", "match", "matched"),
    [
        # A week is missing, and a fix may be up to a week from a date.
        (
            "01-01 01-08 01-15 01-22 02-12",
            None,
            {"01-04T11": "01-01", "01-04T13": "01-08", "01-29": "01-22", "02-01": None},
        ),
        ("01-01 01-08 01-15", "period", {"01-07T23": "01-01", "01-08": "01-08", "01-21T23": "01-15", "01-22": None}),
        ("01-01 01-08 01-15", "nearest:1d", {"01-02": "01-01", "01-03": None, "01-16": "01-15"}),
        ("01-01 01-02 01-03", None, {"01-01T23": "01-01", "01-03T23": "01-03", "01-04": None}),
        ("01-01 02-01 03-01", None, {"01-31T23": "01-01", "03-31T23": "03-01", "04-01": None}),
    ],
)
def test_a_time_takes_its_date(dates, match, matched):
    def in_2005(texts):
        return seconds(*(f"2005-{text}" for text in texts))

    rule = Match.of(match) if match else Match()
    timeline = Timeline(tuple(in_2005(dates.split())), "", rule)
    taken = timeline.at(in_2005(matched))
    assert [None if np.isnan(date) else date_text(date)[5:] for date in taken] == list(matched.values())


def test_a_yearly_map_holds_for_its_year():
    timeline = Timeline(tuple(seconds("2003", "2004", "2005")), "")
    times = seconds("2002-12-31", "2004-12-31T23", "2005-12-31T23", "2006-01-01")
    taken = timeline.at(np.append(times, np.nan))
    assert np.array_equal(taken, [np.nan, *seconds("2004", "2005"), np.nan, np.nan], equal_nan=True)


def cube(values=VALUES, dates=DATES):
    """Return weekly layers as a DataArray with an axis of time."""
    centres = {"y": TOP - CELL * (np.arange(SIDE) + 0.5), "x": LEFT + CELL * (np.arange(SIDE) + 0.5)}
    return xr.DataArray(values.astype("float32"), {"time": dates, **centres}, name="ndvi", attrs={"crs": CRS})


def tiled(folder):
    """Write each date as two tiles, and return the pattern of their names."""
    for date, values in zip(DATES, VALUES, strict=True):
        for left in (0, 6):
            affine = Affine(CELL, 0, LEFT + left * CELL, 0, -CELL, TOP)
            write_raster(folder / f"N.A{date:%Y%j}.h{left}.tif", values[:, left : left + 6], transform=affine)
    return str(folder / "N.*.tif")


def saved(folder, *parts, first=0):
    """Write arrays as NetCDF files that are numbered from `first`, and return the pattern of their names."""
    for number, part in enumerate(parts, first):
        part.to_netcdf(folder / f"part{number}.nc")
    return str(folder / "part*.nc")


def as_zarr(folder):
    """Write the weekly layers as a Zarr store, and return its path."""
    cube().to_zarr(folder / "cube.zarr", consolidated=False)
    return str(folder / "cube.zarr")


FORMS = {
    "files": lambda folder: write_weekly(folder / "ndvi", VALUES),
    "tiles": tiled,
    "bands": lambda folder: write_raster(
        folder / "s.tif", dict(zip(DATES.strftime("%Y_%m_%d_NDVI"), VALUES, strict=True))
    ),
    "netcdf": lambda folder: saved(folder, cube()),
    "netcdf in parts": lambda folder: saved(folder, cube()[4:5], cube()[:4], cube()[5:]),
    "netcdf by year": lambda folder: saved(folder, cube()[:1], cube()[1:], first=2019),
    "zarr": as_zarr,
    "xarray out of order": lambda folder: cube()[::-1].transpose("x", "time", "y"),
    "grid": lambda folder: dmove.ingest({"ndvi": cube()}, folder / "first.zarr"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_layer(tmp_path, form):
    grid = Grid(dmove.ingest({"ndvi": FORMS[form](tmp_path)}, tmp_path / "grid.zarr"))
    assert grid.layers["ndvi"].dates == tuple(seconds(*map(str, DATES)))
    by_date = [grid.read("ndvi", grid.geometry.window, date) for date in grid.layers["ndvi"].dates]
    assert np.array_equal(by_date, VALUES)
    stored = xr.open_zarr(grid.address, consolidated=False)["ndvi"]
    assert np.array_equal(stored, VALUES)
    assert np.array_equal(stored[stored.dims[0]], DATES)


def test_tiles_with_dates_of_survey_stay_tiles(tmp_path):
    for left, date in [(0, 20190301), (6, 20230602)]:
        affine = Affine(CELL, 0, LEFT + left * CELL, 0, -CELL, TOP)
        write_raster(tmp_path / f"dem_{left}_{date}.tif", VALUES[0, :, left : left + 6], transform=affine)
    grid = Grid(dmove.ingest({"dem": str(tmp_path / "dem_*.tif")}, tmp_path / "grid.zarr"))
    assert np.array_equal(grid.read("dem", Window(0, SIDE, 0, SIDE)), VALUES[0])


def test_classes_are_named_by_all_dates_and_must_agree(tmp_path):
    def ingested(*names):
        for year, classes in enumerate(names, 2019):
            values = np.arange(16).reshape(4, 4) % len(classes)
            path = write_raster(tmp_path / f"cover_{year}.tif", values, dtype="uint8")
            listed = "".join(f"<Category>{name}</Category>" for name in classes)
            band = f'<PAMRasterBand band="1"><CategoryNames>{listed}</CategoryNames></PAMRasterBand>'
            Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
        rasters = {"cover": str(tmp_path / "cover_*.tif"), "to_burn": dmove.Distance("cover", classes="burn")}
        return Grid(dmove.ingest(rasters, tmp_path / "grid.zarr", overwrite=True))

    grid = ingested(["forest", "grass"], ["forest", "grass", "burn"])
    assert grid.layers["cover"].legend == {"forest": [0], "grass": [1], "burn": [2]}
    before, after = (grid.read("to_burn", grid.geometry.window, date) for date in grid.layers["to_burn"].dates)
    assert np.isnan(before).all()
    assert after[0].tolist() == [pytest.approx(CELL * cells) for cells in (2**0.5, 1, 0, 1)]
    with refused("classes-differ-by-date", "0 is 'grass'", "cover_2020.tif", "'forest'"):
        ingested(["forest", "grass"], ["grass", "forest", "burn"])


def test_an_animal_may_meet_only_the_base_class(fit):
    rng = np.random.default_rng(1)
    time = pd.date_range(START, periods=60, freq="13h")
    cover = np.where((VALUES > 0) & (np.arange(SIDE) > 4), 2, 1)
    tracks = []
    for animal, columns in {"west": 4, "all": SIDE}.items():
        row, column = rng.integers([[SIDE], [columns]], size=(2, 60))
        tracks.append(fixes_at(animal, row, column).assign(time=time))
    fixes = pd.concat(tracks)
    model = dmove.RSF("C(cover, base=1) * tod")
    result = fit(fixes, {"cover": cube(cover)}, model, draws=100, warns=["few-animals", "not-converged"])
    assert result.summary().query("parameter == 'beta' and animal == 'west'")["flag"].tolist() == ["not available"] * 2


def test_the_last_days_of_months_are_warned_of(tmp_path):
    with warning_of("dates-end-months"):
        dmove.ingest(cube(dates=pd.date_range(START, periods=WEEKS, freq="ME")), tmp_path / "grid.zarr")


def test_a_map_beyond_the_days_of_the_fixes_says_so(fit, study, tmp_path):
    model = dmove.RSF("ndvi + ndvi:center(doy)", domain="raster")
    result = fit(*study, model, draws=100, warns=["not-converged"])
    with warning_of("extrapolation", "doubtful-map-cells", "map-mean-unreliable") as messages:
        result.predict(tmp_path / "map.tif", date="2020-02-05")
    assert "doy" in messages["extrapolation"]
    assert " 36 " in messages["extrapolation"]
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.read(6).all()


def test_derived_layers_and_distances_follow_the_date(fit, tmp_path):
    wet = (VALUES > 0.5).astype(int)
    rasters = {"wet": write_weekly(tmp_path / "wet", wet), "z": write_weekly(tmp_path / "z", VALUES)}
    names = ["focal(wet == 1, 250)", "slope(z)", "water"]
    seen = tmp_path / "seen.npy"

    def function(animal):
        np.save(seen, animal.fixes[names].to_numpy())
        return dmove.Draws(animal.rng.normal(size=(400, 1)), terms=["b"], working_prior="normal(0, 10)")

    def values_at(fixes, rasters):
        fit(
            fixes,
            rasters | {"water": dmove.Distance("wet", classes=1)},
            dmove.Custom(function, covariates=names),
            draws=50,
            warns=["not-converged"],
        )
        return np.load(seen)

    fixes = fixes_at("A", [3, 5, 8], [4, 6, 7]).assign(time=DATES[[0, 2, 5]])
    together = values_at(fixes, rasters)
    for row, week in [(1, 2), (2, 5)]:
        alone = {
            "wet": write_raster(tmp_path / "wet.tif", wet[week]),
            "z": write_raster(tmp_path / "z.tif", VALUES[week]),
        }
        assert np.array_equal(values_at(fixes, alone)[row], together[row])


@pytest.fixture
def study(tmp_path):
    """Return the fixes of four animals that select weekly NDVI, and its rasters."""
    rng = np.random.default_rng(1)
    time = pd.date_range(START, periods=150, freq="3h")
    fixes = pd.concat([choose(f"A{n}", time, VALUES[nearest_week(time)], rng) for n in range(4)])
    return fixes, {"ndvi": write_weekly(tmp_path / "ndvi", VALUES)}


def test_a_study_reads_only_its_dates_and_carries_them_through(fit, client, study, tmp_path):
    fixes, rasters = study
    out = tmp_path / "run.zarr"
    (tmp_path / "ndvi" / f"ndvi_{DATES[4]:%Y-%m-%d}.tif").write_text("never read")
    stray = fixes.iloc[:2].assign(time=START - pd.Timedelta(days=8))
    model = dmove.RSF("ndvi + ndvi:tod", domain="raster")
    first = fit(pd.concat([fixes, stray]).query("id != 'A3'"), rasters, model, out=out, draws=200)
    assert first.record["dropped"]["A0"] == {"too far from any date of ndvi": 2}
    before = first.record["animals"]

    # A collar and a week are added.
    write_raster(tmp_path / "ndvi" / "ndvi_2020-02-12.tif", VALUES[0])
    result = fit(pd.concat([fixes, stray]), rasters, model, out=out, draws=200)
    assert before.items() < result.record["animals"].items()
    assert "7 dates from 2020-01-01 to 2020-02-12, read from the names of its files" in run("summary", out).stdout
    assert (result.validate(client=client)["boyce"] > 0.5).all()
    page = Path(result.report(tmp_path / "report.html")).read_text()
    assert "matched to the nearest date, within 7d" in page
    assert "0.833 degrees" in page

    with refused("map-needs-date"):
        result.predict(tmp_path / "none.tif")
    with refused("date-outside-layer"):
        result.predict(tmp_path / "none.tif", date="2021-01-01")
    # No animal needed this date.
    meaning = run("predict", out, "--out", tmp_path / "map.tif", "--date", "2020-02-04 23:00").said["map-meaning"]
    assert "tod = night" in meaning
    assert "ndvi of 2020-02-05" in meaning
    with rasterio.open(tmp_path / "map.tif") as raster:
        slope = np.polyfit(VALUES[5].ravel(), np.log(raster.read(4)).ravel(), 1)[0]
    terms = list(result.to_datatree()["posterior"]["term"].to_numpy())
    at_night = draws_of(result, "mu") @ [term in ("ndvi", "ndvi:tod[night]") for term in terms]
    assert slope == pytest.approx(np.median(at_night), abs=0.3 * at_night.std())


def test_match_is_part_of_a_run(fit, study, tmp_path):
    fixes, rasters = study
    grid = dmove.ingest(rasters, tmp_path / "grid.zarr")
    model = dmove.RSF("focal(ndvi, 100)", domain="raster")
    fixes.to_csv(tmp_path / "tracks.csv", index=False)
    command = ["fit", "rsf", tmp_path / "tracks.csv", "--formula", model.formula, "--domain", "raster", "--draws", 200]
    nearest = draws_of(fit(fixes, grid, model, draws=200))
    period = draws_of(fit(fixes, rasters, model, draws=200, match={"ndvi": "period"}))
    assert period.mean() < 0.85 * nearest.mean()
    run(*command, "--grid", grid, "--match", "ndvi=period", "--out", tmp_path / "run.zarr")
    assert np.array_equal(draws_of(dmove.open(tmp_path / "run.zarr")), period)
    run(*command, "--grid", grid, "--out", tmp_path / "run.zarr", error="would-replace-run")


def test_what_is_wrong_with_dates_is_explained(fit, study, tmp_path):
    fixes, rasters = study
    model = dmove.RSF("ndvi", domain="raster")

    with refused("fixes-without-layer-date", "ndvi"):
        fit(fixes.assign(time=fixes["time"] + pd.Timedelta(days=400)), rasters, model)
    with refused("times-needed"):
        fit(fixes.drop(columns="time"), rasters, model)
    with refused("match-without-dates", "'ndvi'?"):
        fit(fixes, rasters, model, match={"ndiv": "period"})
    with refused("unknown-match-rule", "nearest", "period"):
        fit(fixes, rasters, model, match="closest")
    with refused("repeated-raster-date", "2020-01-08"):
        fit(fixes, cube(dates=DATES[[0, 1, 1, 2, 3, 4]]), model)
    with refused("layer-dates-differ"):
        fit(fixes, {"a": cube(), "b": cube()[1:]}, dmove.RSF("focal(a * b, 200)"))
    shutil.copy(tmp_path / "ndvi" / "ndvi_2020-01-08.tif", tmp_path / "ndvi" / "ndvi_mean.tif")
    with refused("conflicting-tiles", "ndvi_2005-01-31.tif"):  # The remedy is a date in each name.
        fit(fixes, rasters, model)


def test_a_run_of_format_4_with_dates_and_periods_opens_whole(tmp_path, client):
    """The archive is as that format first wrote it. Never write it again."""
    shutil.unpack_archive(Path(__file__).parents[1] / "runs/stores/format-4-dated.zip", tmp_path)
    result = dmove.open(tmp_path / "run.zarr")
    grid = result._run.grid_address
    assert result.summary()["mean"].to_numpy() == pytest.approx(
        pd.read_csv(tmp_path / "summary.csv")["mean"].to_numpy()
    )
    assert np.array_equal(Grid(grid).read("ndvi", Window(0, SIDE, 0, SIDE), seconds("2020-01-15")[0]), VALUES[2])
    assert Path(result.predict(tmp_path / "map.tif", date="2020-01-15", client=client)).exists()
