"""CTDS with hidden paths: its estimates under location error, its barriers, its drawn paths, and its stored runs."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from helpers import (
    CELL,
    CRS,
    LEFT,
    LIMIT,
    TOP,
    draws_of,
    fixes_at,
    refused,
    rows_of,
    run,
    said,
    table,
    warning_of,
    worst_error,
    write_raster,
)
from scipy import stats
from walks import START, blurred, ctds_walk, field, observe

import dmove
from dmove.landscape.reading.grid import Grid
from dmove.models.ctds.advice import MAX_ERROR_IN_CELLS
from dmove.results.validation.comparable import check_comparable

TRUTH = pd.Series({"Intercept": -1.0, "z": 0.6, "grad(z)": 0.5, "persistence": 0.6})
FORMULA = "z + grad(z) + persistence"
STORES = Path(__file__).parents[1] / "runs/stores"
NO_DATA = -9999
# The warnings of a fit with 20 draws, to a layer with a few whole values.
OF_A_TINY_FIT = ("not-converged", "classes-as-numbers")


def chi_square(fit):
    """Return the squared Mahalanobis distance of the one animal's estimates from the truth."""
    draws = draws_of(fit).reshape(-1, len(TRUTH))
    error = draws.mean(axis=0) - TRUTH.to_numpy()
    return error @ np.linalg.solve(np.cov(draws, rowvar=False), error)


def hourly(rows, columns):
    """Return one animal's fixes in these cells, an hour apart and with errors of a metre."""
    time = START + pd.to_timedelta(np.arange(len(rows)), unit="h")
    return fixes_at("A", rows, columns).assign(time=time, sd=1.0)


@pytest.mark.parametrize(("per_move", "sd", "anywhere"), [(2, 1.0, True), (0.4, 0.05, True), (2, 0.3, False)])
def test_noisy_or_sparse_fixes_give_back_what_imputed_paths_miss(fit, tmp_path, per_move, sd, anywhere):
    rng = np.random.default_rng(0)
    habitat = field(60, 2, rng)
    habitat[24:26, 15:45] = np.nan
    hours, cells = ctds_walk(habitat, 700, rng, *TRUTH)
    at = np.linspace(0, hours[-1], int(700 * per_move))
    fixes = blurred(observe("A", hours, cells, at, rng if anywhere else None), sd, rng)
    raster = write_raster(tmp_path / "z.tif", habitat)
    hidden = fit(fixes, raster, dmove.CTDS(FORMULA))
    warns = ["few-imputations"]
    if sd > MAX_ERROR_IN_CELLS:
        warns.append("cells-too-small")
    imputed = fit(fixes, raster, dmove.CTDS(FORMULA, imputations=10), warns=warns)

    assert hidden.record["model"]["path"] == "hidden"
    assert imputed.record["model"]["path"] == "spline"
    assert not hidden.problems
    assert chi_square(hidden) < stats.chi2.ppf(0.999, 4) < chi_square(imputed)


@pytest.fixture(scope="module")
def coast(tmp_path_factory, client):
    """Return a folder with a run of three animals about an island, whose shore cuts through cells.

    The formula has a class, and each track has a gap and a gross outlier.
    """
    rng = np.random.default_rng(1)
    folder = tmp_path_factory.mktemp("coast")
    z = field(24, 2, rng)
    z[6:10, 6:18] = np.nan
    cover = 1 + (field(24, 1, rng) > 0.3)
    log_rate = 0.4 * z + 0.8 * (cover == 2)

    animals = []
    for animal in "ABC":
        hours, cells = ctds_walk(log_rate, 200, rng, static=1)
        at = np.delete(np.linspace(0, hours[-1], 330), slice(100, 130))
        fixes = blurred(observe(animal, hours, cells, at, rng), 0.4, rng)
        fixes.loc[50, "x"] += 60 * CELL
        animals.append(fixes)
    pd.concat(animals).to_csv(folder / "tracks.csv", index=False)

    fine_z = np.kron(z, np.ones((4, 4)))
    fine_z[40:43, 24:72] = np.nan
    layers = {"z": np.nan_to_num(fine_z, nan=NO_DATA), "cover": np.kron(cover, np.ones((4, 4)))}
    transform = rasterio.Affine(CELL / 4, 0, LEFT, 0, -CELL / 4, TOP)
    raster = write_raster(folder / "fine.tif", layers, transform=transform)
    grid = dmove.ingest(raster, folder / "grid.zarr", cell_size=CELL, nodata={"z": NO_DATA})

    model = dmove.CTDS("z + C(cover, base=1)")
    dmove.fit(folder / "tracks.csv", grid, model, out=folder / "run.zarr", client=client)
    with warning_of("times-without-path"):
        dmove.paths(folder / "run.zarr", "1h", draws=1)
    return folder


def test_the_routes_agree_and_every_result_can_be_had(coast, client, tmp_path):
    result = dmove.open(coast / "run.zarr")
    # These animals are all alike, which resampling cannot serve unless the prior holds them apart, as the paper's does.
    resampled = dmove.pool(result, prior="paper", stage_two="resample", client=client)
    joint = dmove.pool(result, prior="paper", stage_two="joint", client=client)
    reference = {name: draws_of(joint, name).reshape(4000, -1) for name in ("mu", "sigma", "beta")}
    assert worst_error(resampled, reference, reference_size=joint.summary()["ess_bulk"].min()) < LIMIT

    beta = rows_of(result, "beta")
    truth = beta.index.map({"Intercept": -1, "z": 0.4, "cover[2]": 0.8})
    assert (np.abs(beta["mean"] - truth) < LIMIT * beta["sd"]).all()

    animals = result.animals()
    assert (animals["likelihood_error"] < 0.05).all()
    assert list(animals["outliers"]) == [1, 1, 1]
    assert list(animals["cuts_at_barriers"]) == [0, 0, 0]
    assert animals["time_left_out"].to_numpy() == pytest.approx(31 / 329, abs=1e-3)
    assert (result.validate(client=client)["rank_correlation"] > 0.5).all()
    assert "hidden state" in Path(result.report(tmp_path / "report.html")).read_text()


def test_a_runs_paths_keep_off_barriers_even_within_a_cell(coast, tmp_path):
    def draw_paths(source, *more, warns=()):
        out = tmp_path / "paths.csv"
        messages = run("paths", source, "--at", "20min", "--draws", 9, "--out", out, *more, warns=warns).said
        return table(out.read_text()), messages

    def share_on_land(drawn):
        with rasterio.open(coast / "fine.tif") as raster:
            cells = rasterio.transform.rowcol(raster.transform, drawn["x"], drawn["y"])
            row, column = np.clip(cells, 0, 95)
            return (raster.read(1)[row, column] == NO_DATA).mean()

    splines, _ = draw_paths(coast / "tracks.csv")
    assert share_on_land(splines) > 0.02

    options = ["--exclude", "C", "--plot", tmp_path / "paths.png"]
    drawn, messages = draw_paths(coast / "run.zarr", *options, warns=["times-without-path"])
    assert share_on_land(drawn) == 0
    assert set(drawn["animal"]) == {"A", "B"}
    assert set(drawn["draw"]) == set(range(9))
    assert set(pd.to_datetime(drawn["time"]).dt.minute) == {0, 20, 40}
    assert "A (1), B (1)" in messages["outlying-fixes"]
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")


def test_a_runs_paths_cover_the_true_cells(fit, tmp_path):
    rng = np.random.default_rng(2)
    habitat = field(40, 2, rng)
    hours, cells = ctds_walk(habitat, 400, rng, *TRUTH)
    at = np.linspace(0, hours[-1], 601)
    fixes = blurred(observe("A", hours, cells, at[::2], rng), 0.5, rng)
    truth = observe("A", hours, cells, at[1::2], rng)
    result = fit(fixes, write_raster(tmp_path / "z.tif", habitat), dmove.CTDS(FORMULA))
    paths = dmove.paths(result, truth[["id", "time"]], draws=200)

    drawn_column = np.floor(paths["x"].to_numpy() / CELL).reshape(200, -1)
    true_column = np.floor(truth["x"].to_numpy() / CELL)
    below = (drawn_column < true_column).mean(axis=0)
    tied = (drawn_column == true_column).mean(axis=0)
    ranks = below + rng.random(len(true_column)) * tied
    # Neighbouring times are correlated, so only every third counts.
    assert stats.kstest(ranks[::3], "uniform").pvalue > 0.001
    assert drawn_column.std(axis=0).mean() < 1


@pytest.mark.slow
def test_gaps_earn_persistence_nothing_in_a_comparison(fit, tmp_path, client):
    """The animals have no persistence, and each of their tracks is in 20 pieces."""
    rng = np.random.default_rng(0)
    habitat = field(60, 2, rng)
    tracks = []
    for animal in "ABCD":
        hours, cells = ctds_walk(habitat, 300, rng, static=0.4)
        at = np.linspace(0, hours[-1], 600)[np.arange(600) % 30 < 24]
        tracks.append(blurred(observe(animal, hours, cells, at, rng), 0.1, rng))
    raster = write_raster(tmp_path / "z.tif", habitat)
    models = [dmove.CTDS(formula, max_gap="1h") for formula in ("z", "z + persistence")]
    runs = [fit(pd.concat(tracks), raster, model, warns=["much-time-in-gaps"]) for model in models]

    with warning_of("comparison-assumes-independence"):
        elpd = dmove.compare(*runs, client=client).set_index("run")["elpd"]
    gain = elpd[runs[1].address] - elpd[runs[0].address]
    assert gain < 3

    # Format 4 did not store the number of pieces.
    older = [dmove.open(result.address)._run for result in runs]
    for run_of_format_4 in older:
        details = run_of_format_4.model.details
        details.update({unit: replace(details[unit], pieces=None) for unit in details})
    with refused("runs-differ", "persistence"):
        check_comparable(dict(zip("ab", older, strict=True)))
    check_comparable({"a": older[0], "b": runs[1]._run})
    check_comparable({"a": older[1], "b": older[1]})


def test_a_runs_paths_come_in_the_tracks_own_coordinates(fit, tmp_path):
    tracks = hourly([3, 3, 4, 5, 5, 6, 6, 5], [2, 3, 3, 3, 4, 4, 5, 5])
    to_degrees = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)
    lon, lat = to_degrees.transform(tracks.pop("x"), tracks.pop("y"))
    raster = write_raster(tmp_path / "z.tif", field(12, 1, np.random.default_rng(0)))
    result = fit(
        tracks.assign(lon=lon, lat=lat), raster, dmove.CTDS("focal(z, 150)"), draws=20, warns=["not-converged"]
    )

    drawn = dmove.paths(result, draws=10, summary=True)
    assert drawn[["x", "y"]].to_numpy() == pytest.approx(np.column_stack([lon, lat]), abs=5e-5)


def test_a_run_of_format_4_with_hidden_paths_opens_whole(tmp_path, client):
    """The archive has a run of two animals and its summary, as the release of format 4 wrote them."""
    shutil.unpack_archive(STORES / "format-4-ctds.zip", tmp_path)
    result = dmove.open(tmp_path / "run.zarr")
    expected = table((tmp_path / "summary.csv").read_text())
    assert result.summary()["mean"].to_numpy() == pytest.approx(expected["mean"].to_numpy())

    with warning_of("few-animals"):
        pooled = dmove.pool(result, stage_two="joint", draws=1000, client=client)
    assert not pooled.problems
    assert set(dmove.paths(pooled, draws=1)["animal"]) == {"A", "B"}


def test_what_a_run_cannot_give_is_refused(coast, study, tmp_path):
    def refusal(code, *arguments):
        return run("paths", *arguments, "--out", tmp_path / "paths.csv", error=code).said[code]

    run(*study.command())
    refusal("model-has-no-paths", study.out)
    refusal("run-with-track-options", coast / "run.zarr", "--thin", "2h")
    assert "'D'" in refusal("unknown-animal", coast / "run.zarr", "--exclude", "D")


@pytest.mark.parametrize("opening", [True, False])
def test_a_walk_goes_round_a_wall_and_is_cut_where_it_cannot(fit, tmp_path, opening):
    z = np.tile(np.arange(12.0) % 3, (14, 1))
    wall_length = 9 if opening else len(z)
    z[:wall_length, 5] = np.nan
    tracks = hourly([1, 2, 2, 1, 2, 2, 1, 2, 1, 2], [3, 3, 4, 4, 4, 6, 6, 7, 7, 6])
    warns = list(OF_A_TINY_FIT)
    if not opening:
        warns += ["track-cut-at-barrier", "time-on-unusable-cells"]
    result = fit(tracks, write_raster(tmp_path / "z.tif", z), dmove.CTDS("z"), draws=20, warns=warns)

    facts = result.animals().iloc[0]
    assert facts["cuts_at_barriers"] == (not opening)
    assert ("track-cut-at-barrier" in said(result)) == (not opening)
    assert (facts["moves"] > 16 + 8) == opening


def test_time_off_the_raster_is_left_out(fit, tmp_path):
    at_home = np.arange(20) % 4
    columns = np.concatenate([at_home, np.arange(4, 24), np.arange(24, 4, -1), at_home])
    raster = write_raster(tmp_path / "z.tif", np.tile(np.arange(6.0), (5, 1)))
    tracks = hourly(np.full(len(columns), 2), columns)
    result = fit(tracks, raster, dmove.CTDS("z"), draws=20, warns=[*OF_A_TINY_FIT, "time-on-unusable-cells"])

    assert result.animals()["time_left_out"][0] == pytest.approx((columns > 5).mean(), abs=0.02)
    assert "for A." in said(result)["time-on-unusable-cells"]


def test_a_haul_out_beside_the_water_is_left_out(fit, tmp_path):
    z = np.tile(np.arange(8.0), (8, 1))
    z[:, 0] = np.nan
    at_sea = 1 + np.arange(20) % 3
    columns = np.concatenate([at_sea, np.full(20, 0.2), at_sea])
    tracks = hourly(3 + np.arange(60) // 30, columns)
    warns = [*OF_A_TINY_FIT, "time-on-unusable-cells", "fixes-zigzag"]
    result = fit(tracks, write_raster(tmp_path / "z.tif", z), dmove.CTDS("z"), draws=20, warns=warns)

    facts = result.animals().iloc[0]
    assert facts["time_left_out"] == pytest.approx(21 / 59, abs=1e-4)
    assert facts["outliers"] == 0


def test_paths_keep_within_a_map_of_polygons(fit, tmp_path):
    spit = shapely.box(LEFT, TOP - 440, LEFT + 500, TOP - 360)
    sea = shapely.box(LEFT, TOP - 800, LEFT + 800, TOP) - spit
    halves = [sea & shapely.box(west, TOP - 800, west + 400, TOP) for west in (LEFT, LEFT + 400)]
    geopandas.GeoDataFrame({"z": [1.0, 2.0]}, geometry=halves, crs=CRS).to_file(tmp_path / "sea.gpkg")
    rng = np.random.default_rng(0)
    tracks = hourly(rng.integers(3, 5, 40), np.abs(np.arange(40) % 12 - 6)).assign(sd=60.0)
    grid = dmove.ingest({"z": dmove.Classes(tmp_path / "sea.gpkg", "z")}, tmp_path / "grid", cell_size=CELL)
    result = fit(tracks, grid, dmove.CTDS("z"), draws=20, warns=["cells-partly-barrier", "not-converged"])

    drawn = dmove.paths(result, draws=8)
    assert "cells-partly-barrier" in said(result)
    assert shapely.intersects_xy(sea, drawn["x"], drawn["y"]).all()


def test_too_costly_a_fit_is_refused_with_values_that_would_do(tmp_path):
    rng = np.random.default_rng(0)
    gap_hours = np.where(np.arange(3000) % 750 == 749, 200, 1)
    steps = rng.normal(0, 3.5, (2, 3000)) * np.sqrt(gap_hours)
    rows, columns = 750 + np.cumsum(steps, axis=1)
    tracks = fixes_at("A", rows, columns).assign(time=START + pd.to_timedelta(np.cumsum(gap_hours), unit="h"))
    tracks.to_csv(tmp_path / "tracks.csv", index=False)
    raster = write_raster(tmp_path / "z.tif", rng.random((1500, 1500)))

    options = ["--raster", raster, "--formula", "z + persistence", "--max-gap", "9d", "--out", tmp_path / "run"]
    result = run("fit", "ctds", tmp_path / "tracks.csv", *options, error="hidden-path-too-costly")
    remedies = r"--cell-size (\d+).* --max-gap (\S+), .* 21%"
    size, gap = re.search(remedies, result.said["hidden-path-too-costly"]).groups()
    assert not (tmp_path / "run").exists()

    trials = [(size, "9d", []), (None, gap, ["persistence-unseen", "much-time-in-gaps"])]
    for number, (cell_size, max_gap, codes) in enumerate(trials):
        grid = Grid(dmove.ingest(raster, tmp_path / f"grid{number}", cell_size=cell_size))
        model = dmove.CTDS("z + persistence", max_gap=max_gap)
        with warning_of(*codes):
            assert model.prepare(dmove.read_tracks(tracks), grid, None).jobs


def test_a_run_from_before_hidden_paths_goes_on_with_splines(tmp_path, monkeypatch):
    """The archive has the inputs of the command below, and the run that dmove made of them in format 1."""
    shutil.unpack_archive(STORES / "format-1-ctds.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    before = draws_of(dmove.open("run.zarr"))
    command = ["fit", "ctds", "tracks.csv", "--raster", "z.tif", "--formula", "z", "--draws", 20, "--out", "run.zarr"]
    for _ in range(2):
        messages = run(*command, status=3, warns=["earlier-release"]).said
        assert "2 of 2" in messages["animals-reused"]
        assert "--path spline" in messages["earlier-default-kept"]
    assert np.array_equal(draws_of(dmove.open("run.zarr")), before)
    refusal = run("paths", "run.zarr", "--out", "paths.csv", error="needs-hidden-path")
    assert "--path hidden" in refusal.said["needs-hidden-path"]

    run(*command, "--overwrite", status=3, warns=["few-animals", "not-converged"])
    assert dmove.open("run.zarr").record["model"]["path"] == "hidden"
