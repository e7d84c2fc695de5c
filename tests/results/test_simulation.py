"""Simulated animals against the laws that they must follow, and against the models that made them."""

import logging
import shutil
from dataclasses import replace
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from dated import clock_at, write_weekly
from helpers import (
    CELL,
    CRS,
    LEFT,
    LIMIT,
    TOP,
    draws_of,
    quantile_errors,
    refused,
    rows_of,
    run,
    warning_of,
    write_raster,
)
from scipy import stats
from walks import START, ctds_walk, field, observe, ssf_walk

import dmove
from dmove.geography.segments import SegmentIndex
from dmove.models.fitted.walking import PathBatch, uniforms
from dmove.models.ssf import walker as step_walker
from dmove.models.ssf.variables import crosses
from dmove.results.simulation.animals import PopulationDraws
from dmove.results.simulation.landscapes import fitted_landscape
from dmove.results.simulation.likeness import likeness
from dmove.results.simulation.planning import walker_of
from dmove.results.simulation.starts import real_fixes
from dmove.tracks.clock import Clock

pytestmark = pytest.mark.xdist_group("simulation")

SIDE = 14
Z = np.tanh(field(SIDE, 1.2, np.random.default_rng(0)))
HOLED = Z.copy()
HOLED[3:5, 2:9] = np.nan
WIDE = np.tanh(field(150, 2, np.random.default_rng(1)))
SEASONS = "winter=12-01,spring=01-20"


def ssf(formula, **options):
    return dmove.SSF(formula, dependence="none", **options)


def cells_of(paths):
    return ((TOP - paths["y"]) // CELL).astype(int), ((paths["x"] - LEFT) // CELL).astype(int)


def bands(path):
    with rasterio.open(path) as raster:
        return dict(zip(raster.descriptions, raster.read().astype(float), strict=True))


def notes_in(caplog):
    """The logged notes, by their codes."""
    return {record.notice.code: str(record.notice) for record in caplog.records if hasattr(record, "notice")}


def walk(fitted, coefficients, start, steps, **changes):
    """Paths of one animal whose coefficients are known. `start` has rows of time, row and column."""
    finished = fitted._run
    start = np.array(start, dtype=float)
    start[:, 1:] = np.column_stack([LEFT + CELL * start[:, 2], TOP - CELL * start[:, 1]])
    assert coefficients.keys() == finished.verdict.order.keys()
    b = np.tile([coefficients[term] for term in finished.verdict.order], (len(start), 1))
    keys = np.random.default_rng(0).integers(2**64, size=len(start), dtype=np.uint64)
    clock = Clock(finished.plan.inputs.track_options.seasons)
    running = finished.model.choices.from_clock
    batch = PathBatch(keys, start, lambda who, _: (b[who], who >= 0), clock, running, {})
    walker = replace(walker_of(finished, real_fixes(finished)), **changes)
    landscape = fitted_landscape(finished, finished.model).raster_cache()
    walker = walker.tuned([landscape], batch)
    walked = walker.walk(landscape, batch, steps)
    time = pd.to_datetime((start[:, :1] + walker.interval * np.arange(steps + 1)).ravel(), unit="s")
    x, y = walked.points.reshape(-1, 2).T
    return SimpleNamespace(
        paths=pd.DataFrame({"id": "A", "time": time, "x": x, "y": y}), tally=walked.tally, walker=walker
    )


def misfit(counts, law):
    """Pearson's chi-square, in its own standard errors."""
    assert not counts[np.isnan(law)].any()
    counts = counts[~np.isnan(law)]
    law = law[~np.isnan(law)]
    chi_square = stats.chisquare(counts, law / law.sum() * counts.sum()).statistic
    return (chi_square - len(law) + 1) / np.sqrt(2 * len(law))


def counts_in_cells(paths):
    return np.histogram2d(*cells_of(paths), [np.arange(SIDE + 1)] * 2)[0]


def errors(fitted, truth):
    rows = rows_of(fitted, "beta")
    return (rows["mean"] - pd.Series(truth)) / rows["sd"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("simulation")


@pytest.fixture(scope="module")
def lone(folder, client):
    """One animal on a small landscape with a hole."""
    tracks = ssf_walk("A", HOLED, 400, np.random.default_rng(0), 2, 0.08, 0, 1)
    return dmove.fit(tracks, {"z": write_raster(folder / "holed.tif", HOLED)}, ssf("z"), client=client)


@pytest.fixture(scope="module")
def herd(folder, client):
    rng = np.random.default_rng(2)
    tracks = pd.concat([ssf_walk(f"A{n}", WIDE, 250, rng, 2, 0.08, 0.5, rng.normal(1, 0.3)) for n in range(5)])
    rasters = {"z": write_raster(folder / "wide.tif", WIDE)}
    return dmove.fit(tracks, rasters, ssf("z"), out=folder / "herd", client=client)


@pytest.fixture(scope="module")
def hopper(folder, client):
    hours, cells = ctds_walk(HOLED, 250, np.random.default_rng(0), -1, 0.4, 0.6)
    tracks = observe("A", hours, cells, np.arange(0, hours[-1], 0.05))
    rasters = {"z": write_raster(folder / "barred.tif", HOLED)}
    return dmove.fit(tracks, rasters, dmove.CTDS("z + grad(z)", path="linear"), client=client)


def test_steps_settle_on_the_known_stationary_law(lone):
    """With a symmetric kernel k, use is w(s) times the integral of k(s, u) w(u) (Barnett and Moorcroft 2008)."""
    rng = np.random.default_rng(0)
    w = np.exp(HOLED)
    starts = np.indices(w.shape)[..., None] + rng.random((2, *w.shape, 5000))
    length = rng.gamma(2, 1.5, starts.shape[1:])
    bearing = rng.uniform(0, 2 * np.pi, starts.shape[1:])
    ends = np.floor(starts + length * [np.sin(bearing), np.cos(bearing)]).astype(int).clip(-1, SIDE) + 1
    law = w * np.pad(np.nan_to_num(w), 1)[*ends].mean(axis=-1)
    b = {"z": 1, "step": -1 / 0.15, "log_step": 1, "cos_turn": 0}
    counts = counts_in_cells(walk(lone, b, [(0, 7, 7)] * 2500, 40, candidates=32).paths[40::41])
    assert abs(misfit(counts, law)) < LIMIT
    assert misfit(counts, w) > LIMIT
    assert misfit(counts, w**2) > LIMIT


def test_one_step_is_exact_under_strong_selection_and_too_few_candidates_are_noticed(lone, monkeypatch):
    rng = np.random.default_rng(0)
    b = {"z": 4, "step": -1 / 0.15, "log_step": 1, "cos_turn": 0}
    start = np.add(np.unravel_index(np.nanargmin(HOLED), Z.shape), 0.5)
    length = rng.gamma(2, 1.5, 2_000_000)
    bearing = rng.uniform(0, 2 * np.pi, 2_000_000)
    ends = np.floor(start[:, None] + length * [np.sin(bearing), np.cos(bearing)]).astype(int).clip(-1, SIDE) + 1
    met = np.pad(HOLED, 1, constant_values=np.nan)[*ends]
    exact = np.average(met[met == met], weights=np.exp(4 * met[met == met]))

    monkeypatch.setattr(step_walker, "TRIAL_STEPS", 1)  # The trial judges the step that is tested, and no easier ones.

    def error(candidates):
        # The first step is always a checked one, and would take the best of the check's many candidates.
        with monkeypatch.context() as patch:
            patch.setattr(step_walker, "CHECK_FACTOR", 1)
            chosen = HOLED[cells_of(walk(lone, b, [(0, *start)] * 5000, 1, candidates=candidates).paths[1::2])]
        return (chosen.mean() - exact) / stats.sem(chosen)

    assert abs(error(walk(lone, b, [(0, *start)] * 3072, 1).walker.candidates)) < LIMIT < -error(2)
    few = walk(lone, b, [(0, *start)] * 1000, 1, candidates=2)
    with warning_of("too-few-candidates"):
        few.walker.report(few.tally)


def test_a_ctds_map_has_the_known_law_and_tells_its_uncertainty_from_its_noise(hopper, tmp_path, client):
    """The rates exp(a + b z + g (z' - z)) are in detailed balance with exp((2g - b) z)."""
    options = {"start": "anywhere", "interval": "3h", "client": client}
    with warning_of("steps-at-edge", "extrapolation"):
        use_map = bands(hopper.simulate(tmp_path / "use.tif", steps=500, paths=400, **options))
    _, static, gradient = np.concatenate(draws_of(hopper))[:, 0].T

    def laws(slope):
        use = np.exp(slope[:, None, None] * HOLED)
        return use / np.nansum(use, axis=(1, 2), keepdims=True)

    def spread(law):
        return np.sqrt(np.nanmean(((use_map["mean"] - law.mean(axis=0)) / use_map["simulation_error"]) ** 2))

    assert np.array_equal(np.isnan(use_map["mean"]), np.isnan(HOLED))
    assert np.nansum(use_map["mean"]) == pytest.approx(1)
    assert 0.4 < spread(laws(2 * gradient - static)) < 2 < LIMIT < spread(laws(gradient - static))
    # The map rests on 20 posterior draws, so the log of its SD has a standard error of 1 / sqrt(2 * 19).
    exact = np.nansum(laws(2 * gradient - static).var(axis=0))
    assert abs(np.log(np.nansum(use_map["sd"] ** 2) / exact)) / 2 < 3 / np.sqrt(38)


def test_without_posterior_spread_all_error_is_called_noise(hopper, tmp_path, client, monkeypatch):
    monkeypatch.setattr(PopulationDraws, "possible_draws", lambda *_: np.array([0]))
    with warning_of("map-noise-exceeds-sd", "steps-at-edge"):
        use_map = bands(hopper.simulate(tmp_path / "a.tif", steps=20, paths=400, interval="1h", client=client))
    with warning_of("steps-at-edge"):
        other = bands(hopper.simulate(tmp_path / "b.tif", steps=20, paths=400, interval="1h", seed=1, client=client))
    noise = np.hypot(use_map["simulation_error"], other["simulation_error"])
    assert np.sqrt(np.nansum((use_map["mean"] - other["mean"]) ** 2) / np.nansum(noise**2)) == pytest.approx(1, abs=0.3)
    # One group's own noise is sqrt(20) times the mean's, and would be the SD if it were not taken out.
    assert np.nansum(use_map["sd"] ** 2) < 0.25 * 20 * np.nansum(use_map["simulation_error"] ** 2)


@pytest.mark.slow
def test_refitting_steps_returns_the_coefficients_as_time_runs_on(tmp_path, fit):
    rng = np.random.default_rng(3)
    weeks = np.array([np.tanh(field(150, 2, rng)) for _ in range(70)])
    lines = [shapely.LineString([(LEFT + x, TOP), (LEFT + x, TOP - 15_000)]) for x in range(450, 15_000, 900)]
    geopandas.GeoSeries(lines, crs=CRS).to_file(tmp_path / "fences.gpkg")
    rasters = {
        "z": write_raster(tmp_path / "z.tif", WIDE),
        "w": write_raster(tmp_path / "w.tif", np.tanh(field(150, 1, rng))),
        "ndvi": write_weekly(tmp_path / "ndvi", weeks),
        "fences": dmove.Distance(tmp_path / "fences.gpkg"),
    }
    times = "z:C(tod, base='day') + z:C(season, base='winter')"
    model = ssf(f"z + {times} + ndvi + along(w) + crosses(fences) + log_step:start(z) + step:sun")
    tracks = dmove.read_tracks(ssf_walk("A", WIDE, 400, rng, 2, 0.1, 0.5, 1), seasons=SEASONS, crs=CRS)
    truth = {"z": 1, "z:tod[night]": -1, "z:season[spring]": 0.6, "ndvi": 0.7, "along(w)": -0.8}
    truth |= {"crosses(fences)": -1, "log_step:start(z)": 0.4, "step:sun": 0.05, "step": -10, "log_step": 1}
    truth |= {"cos_turn": 0.7}
    start = [((START + pd.Timedelta(days=11 * n)).timestamp(), 75, 75) for n in range(40)]
    paths = walk(fit(tracks, rasters, model), truth, start, 120).paths
    again = fit(dmove.read_tracks(paths, seasons=SEASONS, crs=CRS), rasters, model)
    assert errors(again, truth).abs().max() < LIMIT
    assert (errors(again, dict.fromkeys(truth, 0)).abs() > LIMIT).all()


@pytest.mark.slow
def test_refitting_moves_returns_the_coefficients(tmp_path, fit):
    rng = np.random.default_rng(4)
    habitat = WIDE[:40, :40].copy()
    habitat[10:30:4, 8:32] = np.nan
    rasters = {"z": write_raster(tmp_path / "z.tif", habitat)}
    formula = "z + grad(z) + persistence + C(tod, base='day')"
    hours, cells = ctds_walk(habitat, 100, rng, start=(20, 20))
    first = observe("A", hours, cells, np.arange(0, hours[-1], 0.5))
    first = fit(dmove.read_tracks(first, crs=CRS), rasters, dmove.CTDS(formula, path="linear"))
    truth = {"Intercept": -2, "z": 0.5, "grad(z)": 0.8, "persistence": 0.6, "tod[night]": -0.7}
    start = [((START + pd.Timedelta(days=20 * n)).timestamp(), 20.5, 20.5) for n in range(12)]
    paths = walk(first, truth, start, 500).paths
    assert not np.isnan(habitat[cells_of(paths)]).any()
    again = fit(dmove.read_tracks(paths, crs=CRS), rasters, dmove.CTDS(formula), warns=["much-time-in-gaps"])
    assert errors(again, truth).abs().max() < LIMIT
    assert (errors(again, dict.fromkeys(truth, 0)).abs() > LIMIT).all()


@pytest.mark.parametrize("usual", [3.0, 300.0])
def test_crossings_are_those_of_the_fit(usual):
    """With small squares the table repeats many times, and a long step passes hundreds of them."""
    rng = np.random.default_rng(0)
    winding = shapely.linestrings(rng.uniform(-2000, 2000, (30, 1, 2)) + rng.normal(0, 40, (30, 20, 2)).cumsum(axis=1))
    ring = shapely.Point(500, 500).buffer(400) - shapely.Point(500, 500).buffer(200)
    others = [ring, shapely.Point(1, 1), shapely.LineString([(0, -1500), (0, 1500), (0, 1500), (1200, 1500)])]
    shapes = np.array([*winding[2:], shapely.multilinestrings(winding[:2]), *others])
    start = rng.uniform(-2000, 2000, (20_000, 2))
    end = start + rng.normal(0, 1, start.shape) * rng.exponential(150, (len(start), 1))
    segments = SegmentIndex(shapes, usual)
    expected = crosses(shapes, start, end)
    assert 0.1 < expected.mean() < 0.5
    assert 0 < segments.in_polygons(start).mean() < 0.1
    assert np.array_equal(segments.are_crossed(start, end) | segments.in_polygons(start), expected)
    assert not SegmentIndex(shapes[:0], usual).are_crossed(start, end).any()


def test_a_path_that_was_turned_aside_runs_beside_its_twin_again(herd):
    """Otherwise all that follows a change of landscape would be noise in a difference."""
    b = {"z": 0, "step": -1 / 0.08, "log_step": 1, "cos_turn": 0.5}
    start = [(0, 75, 75)] * 500
    last = []
    for first in (0, 0.25):
        with pytest.MonkeyPatch.context() as patch:  # The counter 0 sets the first heading.
            patch.setattr(step_walker, "uniforms", lambda keys, n, by=first: uniforms(keys, n) + by * np.all(n == 0))
            paths = walk(herd, b, start, 12, candidates=16).paths
        last.append(np.angle(np.diff((paths["x"] + 1j * paths["y"]).to_numpy().reshape(500, -1))[:, [0, -1]]))
    agreement = np.cos(last[0] - last[1]).mean(axis=0)
    assert agreement[0] < 0.95 < agreement[1]


@pytest.mark.slow
def test_the_commands_paths_can_be_fitted_again(herd, folder, tmp_path):
    run("simulate", herd.address, "--out", tmp_path / "paths.csv", "--paths", 8, "--steps", 150)
    paths = pd.read_csv(tmp_path / "paths.csv")
    assert list(paths) == ["animal", "time", "x", "y"]
    assert paths.groupby("animal").size().tolist() == [151] * 8
    files = [tmp_path / "paths.csv", "--raster", f"z={folder / 'wide.tif'}", "--out", tmp_path / "again"]
    run("fit", "ssf", *files, "--formula", "z", "--dependence", "none")
    before = rows_of(herd, "mu")
    after = rows_of(dmove.open(tmp_path / "again"), "mu")
    assert ((after["mean"] - before["mean"]).abs() < LIMIT * after["sd"]).all()
    # A new animal's spread is in mu's SD, so that the paths keep their heading is judged from their own turns.
    legs = np.diff((paths["x"] + 1j * paths["y"]).to_numpy().reshape(8, -1))
    cosines = np.cos(np.diff(np.angle(legs))).ravel()
    assert cosines.mean() > LIMIT * stats.sem(cosines)
    run("simulate", herd.address, "--out", tmp_path / "paths.csv", error="output-exists")


def new_animals(fitted, count, traits=(), changing=()):
    rng = np.random.default_rng(0)
    population = PopulationDraws.of(fitted._run, dict(traits), changing)
    draws = rng.integers(len(population.means), size=count)
    like = rng.integers(len(fitted._run.unit_ids), size=count)
    return population.animals(draws, like, lambda b: np.ones(len(b), dtype=bool), rng)


def test_each_path_is_a_new_animal_of_the_posterior(herd):
    b = new_animals(herd, 4000)(np.arange(4000), {})[0]
    reference = np.concatenate(draws_of(herd, "new_animal"))
    for mix in [*np.eye(4), np.array([0, 1, 4, 0])]:
        assert np.abs(quantile_errors(b @ mix, 4000, reference @ mix, reference_size=2000)).max() < LIMIT
    assert np.abs(quantile_errors(b[:, 0], 4000, draws_of(herd, "mu")[..., 0], reference_size=2000)).max() > LIMIT


@pytest.mark.slow
def test_periods_groups_traits_and_fixed_terms(folder, herd, fit, client):
    rng = np.random.default_rng(5)

    def animal(n):
        track = ssf_walk(f"A{n}", WIDE, 440, rng, 2, 0.08, 0, lambda step: (1.5 if step < 228 else -1.5) + n % 2)
        return track.assign(sex="fm"[n % 2], herd="abc"[n // 2])

    tracks = dmove.read_tracks(pd.concat(map(animal, range(6))), seasons=SEASONS, crs=CRS)
    options = {"split": "season", "by": "season + sex", "nest": "herd", "fixed": "cos_turn"}
    fitted = fit(tracks, {"z": str(folder / "wide.tif")}, ssf("z"), **options)
    animals = new_animals(fitted, 3000, {"sex": "m"}, ["season"])
    who = np.arange(3000)
    winter, spring, again = (
        animals(who, {"season": np.full(3000, season)})[0] for season in ("winter", "spring", "winter")
    )
    assert np.array_equal(winter, again)
    assert np.array_equal(winter[:, 3], spring[:, 3])
    assert np.median(winter[:, 0]) == pytest.approx(2.5, abs=0.5)
    assert np.median(spring[:, 0]) == pytest.approx(-0.5, abs=0.5)

    paths = fitted.simulate(paths=60, steps=200, date="2020-01-12", hold={"sex": "f", "herd": "b"}, client=client)
    met = pd.Series(WIDE[cells_of(paths)]).groupby(clock_at(paths, "season", seasons=SEASONS)["season"]).mean()
    assert met["winter"] > 0.2 > -0.2 > met["spring"]
    real = np.vstack(
        [fixes for unit, fixes in zip(fitted._run.unit_ids, real_fixes(fitted._run), strict=True) if unit[1] in "23"]
    )
    assert paths.groupby("animal")["x"].first().isin(real[:, 1]).all()
    held = fitted.simulate(paths=30, steps=100, date="2020-02-01", hold={"season": "winter"}, client=client)
    assert WIDE[cells_of(held)].mean() > 0.2


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(herd, tmp_path):
    other = write_raster(tmp_path / "other.tif", WIDE[::-1])
    for name, cluster in {"a": ["--workers", 1], "b": ["--scheduler", "processes", "--workers", 2]}.items():
        sizes = ["--paths", 1100, "--steps", 10, "--raster", f"z={other}", *cluster]
        out = ["--out", tmp_path / f"{name}.tif"]
        result = run("simulate", herd.address, *out, "--baseline", "own", *sizes, warns=["map-mostly-noise"])
        assert "simulated-on-client" not in result.said
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "b.tif").read_bytes()


def test_a_difference_shows_only_what_the_change_can_reach(herd, folder, tmp_path, client):
    options = {"paths": 400, "steps": 8, "start": "anywhere", "client": client, "baseline": "own"}
    same = bands(herd.simulate(tmp_path / "same.tif", {"z": str(folder / "wide.tif")}, **options))
    assert not same["mean"].any()
    assert same["baseline"].sum() == pytest.approx(1)
    spoilt = WIDE.copy()
    spoilt[:, :30] -= 3 * (np.arange(30) % 10 < 5)
    with warning_of("extrapolation", "map-mostly-noise"):
        change = bands(
            herd.simulate(tmp_path / "change.tif", {"z": write_raster(tmp_path / "z.tif", spoilt)}, **options)
        )
    assert np.array_equal(change["baseline"], same["baseline"])
    assert not change["mean"][:, 70:].any()
    assert change["mean"][spoilt < WIDE].sum() < -0.5 * change["baseline"][spoilt < WIDE].sum()
    with warning_of("extrapolation", "map-mostly-noise"):
        herd.simulate(tmp_path / "change.png", {"z": str(tmp_path / "z.tif")}, resolution="1km", **options)
    assert (tmp_path / "change.png").read_bytes().startswith(b"\x89PNG")


def test_starts_areas_and_another_region(herd, tmp_path, client, caplog):
    box = (LEFT + 3000, TOP - 4000, LEFT + 4000, TOP - 3000)
    with warning_of("steps-at-edge"):
        paths = herd.simulate(steps=30, area=box, start=(LEFT + 3500, TOP - 3500), date="2030-05-01", client=client)
    assert shapely.contains_xy(shapely.box(*box), paths["x"], paths["y"]).all()
    assert paths.groupby("animal").first().drop_duplicates().to_numpy().tolist() == [
        [pd.Timestamp("2030-05-01 12:00"), LEFT + 3500, TOP - 3500]
    ]
    far = write_raster(tmp_path / "far.tif", WIDE * 0, "EPSG:4326", Affine(0.002, 0, -70, 0, -0.001, -50))
    with caplog.at_level(logging.INFO, "dmove"):
        paths = herd.simulate(covariates={"z": far}, paths=200, steps=10, client=client)
    assert "starts-anywhere" in notes_in(caplog)
    assert paths["x"].between(-70.01, -69.69).all()
    legs = paths.groupby("animal")[["x", "y"]].diff().dropna() * [71.6, 111.2]
    kernel = rows_of(herd, "kernel").query("animal == ''")
    assert np.hypot(legs["x"], legs["y"]).mean() == pytest.approx(kernel.at["mean step (km)", "mean"], rel=0.1)


def test_classes_columns_intervals_and_dates_have_their_rules(tmp_path, fit, client, caplog):
    rng = np.random.default_rng(6)
    cover = 1.0 + (WIDE[:40, :40] > 0)
    cover[::5, ::5] = 3
    tracks = ssf_walk("A", np.where(cover == 3, np.nan, 0), 500, rng, 2, 0.1, 0, 0)
    tracks = tracks.assign(state=rng.choice(["rest", "feed"], len(tracks)))[rng.random(len(tracks)) < 0.8]
    rasters = {"cover": write_raster(tmp_path / "cover.tif", cover)}
    rasters["ndvi"] = write_weekly(tmp_path / "ndvi", [field(40, 2, rng) for _ in range(7)])
    fitted = fit(tracks, rasters, ssf("C(cover) + ndvi + ndvi:state", interval="2h,4h"), warns=["never-used"])
    cover[20:, 20:] = 9
    other = {"cover": write_raster(tmp_path / "other.tif", cover)}
    codes = ["track-column-held", "paths-without-layer-date", "steps-at-edge"]
    with caplog.at_level(logging.INFO, "dmove"), warning_of(*codes) as messages:
        paths = fitted.simulate(None, other, paths=40, steps=100, date="2020-02-10", interval="4h", client=client)
    assert set(cover[cells_of(paths)]) == {1, 2}
    assert paths["time"].max() <= pd.Timestamp("2020-02-19")
    assert set(paths.groupby("animal")["time"].diff().dropna()) == {pd.Timedelta(hours=4)}
    assert "40 of 40" in messages["paths-without-layer-date"]
    assert "state = " in messages["track-column-held"]
    assert {"steps-at-unused-class", "steps-at-unknown-class"} <= notes_in(caplog).keys()
    assert "As in the run: ndvi" in notes_in(caplog)["layers-replaced"]
    with warning_of("track-column-held"), refused("no-usable-start-time", "ndvi"):
        fitted.simulate(date="2021-01-01", client=client)
    with refused("class-not-met", "feed", "rest"):
        fitted.simulate(hold={"state": "fly"}, client=client)
    with refused("interval-not-fitted", "2h"):
        fitted.simulate(interval="3h", client=client)


def test_kernels_that_are_no_gamma(herd, lone):
    walker = walker_of(herd._run, real_fixes(herd._run))
    population = PopulationDraws.of(herd._run, {}, [])
    varied = replace(population, between=30 * population.between)
    for variant in (varied, replace(population, within=varied.between)):  # Between animals, and between their periods.
        animals = variant.animals(np.arange(500), np.zeros(500, int), walker.can_move, np.random.default_rng(0))
        b = animals(np.arange(500), {})[0]
        assert animals.redrawn.sum() > 50
        assert (b[:, 1] < 0).all()
        assert (b[:, 2] > -1).all()
    with refused("improper-step-lengths"):
        replace(population, means=-population.means).possible_draws(walker.can_move)
    endless = walk(lone, {"z": 0, "step": 1, "log_step": 0, "cos_turn": 0}, [(0, 7, 7)] * 20, 5)
    assert endless.tally[step_walker.NO_GAMMA] == 100
    assert endless.paths["x"].notna().all()
    assert endless.tally[step_walker.TOO_LONG] > 10
    assert endless.walker.candidates == step_walker.MIN_CANDIDATES


def test_what_cannot_be_simulated_is_refused_with_its_reason(herd, hopper, study, folder, tmp_path, fit):
    run(*study.command())
    result = run("simulate", study.out, "--out", tmp_path / "a.csv", error="model-cannot-simulate")
    assert "dmove predict" in result.stderr
    assert "--tracks-plot" in run("validate", study.out, "--tracks-plot", tmp_path / "a.png", status=2).stderr
    for out, options, code, fact in [
        ("a.txt", [], "bad-output-suffix", ".csv"),
        ("a.csv", ["--steps", 0], "number-out-of-range", "--steps is 0"),
        ("a.tif", ["--paths", 3], "number-out-of-range", "from 16"),
        ("a.csv", ["--baseline", "own"], "option-needs-map", "--baseline"),
        ("a.tif", ["--baseline", "own"], "baseline-without-change", "--raster"),
        ("a.tif", ["--resolution", 10], "resolution-too-fine", "100 m"),
        ("a.csv", ["--hold", "z=1"], "cannot-hold-layer", "z "),
        ("a.csv", ["--hold", "sex=f"], "unknown-variable", "'sex'"),
        ("a.csv", ["--start", "1,2"], "no-usable-start", "--start anywhere"),
        ("a.csv", ["--start", "1,2,3,4"], "area-off-landscape", "--start"),
        ("a.csv", ["--start", "home"], "bad-start", "'home'"),
        ("a.csv", ["--raster", f"elev={folder / 'wide.tif'}"], "no-layer-replaced", "elev"),
    ]:
        assert fact in run("simulate", herd.address, "--out", tmp_path / out, *options, error=code).said[code]
        assert not (tmp_path / out).exists()
    with refused("candidates-need-ssf"):
        hopper.simulate(candidates=5)
    with refused("bad-start", "('a', 'b')"):
        herd.simulate(start=("a", "b"))
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": "A", "case_": np.arange(200) % 5 == 0, "elev": rng.normal(size=200)})
    of_table = fit(rows, None, dmove.Table("elev"))
    with refused("model-cannot-simulate", "dmove.CTDS") as raised:
        of_table.simulate()
    assert "predict" not in str(raised.value)


@pytest.mark.slow
def test_validation_tells_free_animals_from_residents(herd, tmp_path, fit, client):
    scores = herd.validate(client=client)
    assert list(scores)[-4:] == ["r_hat", "step_ratio", "turn_difference", "displacement_ratio"]
    for name, ideal in {"step_ratio": 1, "turn_difference": 0, "displacement_ratio": 1}.items():
        assert scores[name].mean() == pytest.approx(ideal, abs=0.25 if name == "displacement_ratio" else 0.1)
    assert len(herd.plot("tracks").axes) == 3

    rng = np.random.default_rng(7)
    penned = np.pad(WIDE[73:77, 73:77], 73, constant_values=np.nan)
    tracks = pd.concat([ssf_walk(f"A{n}", penned, 150, rng, 2, 0.08, 0, 0) for n in range(3)])
    rasters = {"z": write_raster(tmp_path / "z.tif", WIDE)}
    residents = fit(tracks, rasters, ssf("z"), out=tmp_path / "run")
    assert residents.validate(client=client)["displacement_ratio"].min() > 1.5
    with warning_of("paths-roam-too-far"):
        residents.simulate(steps=40, paths=100, client=client)
    shutil.rmtree(residents._run.grid_address)
    result = run("validate", tmp_path / "run")
    assert "tracks-not-compared" in result.said
    assert "boyce" in result.stdout
    assert "step_ratio" not in result.stdout


def test_ctds_tracks_are_compared_at_the_coarseness_of_their_cells(hopper):
    """Real fixes are minutes apart and at cells' centres, so beside random points in cells they would hardly move."""
    draws = np.concatenate(draws_of(hopper))[:200, 0]
    step_ratio, turn_difference, _ = likeness(hopper._run, {"A": draws}).scores.loc["A"]
    assert step_ratio == pytest.approx(1, abs=0.2)
    assert turn_difference == pytest.approx(0, abs=0.15)
