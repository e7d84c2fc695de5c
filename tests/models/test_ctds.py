"""CTDS with known and imputed paths: its stays and rows, its estimates, and the mixture over paths."""

from collections import Counter

import exact
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from affine import Affine
from helpers import (
    LIMIT,
    draws_of,
    fixes_at,
    quantile_errors,
    refused,
    rows_of,
    run,
    said,
    warning_of,
    worst_error,
    write_raster,
)
from scipy import special, stats
from walks import START, ctds_walk, field, observe

import dmove
from dmove.geography.geometry import Geometry
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.imputation import PathRows, fit_paths
from dmove.inference.stage_two.hierarchy import Hierarchy, Predictors
from dmove.inference.stage_two.sampling import Sampling, pool_animals
from dmove.models.ctds import walker
from dmove.models.ctds.known_path import find_stays
from dmove.models.ctds.terms import DIRECTIONS, EAST, NO_MOVE, NORTH, SOUTH
from dmove.models.fitted import walking
from dmove.models.record import Details
from dmove.results.simulation import tallies, use_map
from dmove.runs.animal_group import read_animal

UNIT_CELLS = Geometry(None, 0, 0, 1, 1, 100, 100)


def at_hours(hours):
    """Return the times that are these numbers of hours after the start."""
    return START + pd.to_timedelta(hours, unit="h")


def test_stays_come_from_exact_crossings_and_corners_take_two_moves():
    time = np.array([0.0, 4, 6, 50, 54])
    points = np.array([(0.5, -0.5), (2.5, -0.5), (3.5, -1.5), (9.5, -9.5), (9.5, -8.5)])
    stays = find_stays(time, points, np.array([True, True, False, True]), UNIT_CELLS)

    cells = list(zip(stays.row, stays.column, strict=True))
    assert cells == [(0, 0), (0, 1), (0, 2), (1, 2), (1, 3), (9, 9), (8, 9)]
    assert stays.ended - stays.began == pytest.approx([1, 2, 2, 0, 1, 2, 2])
    assert list(stays.left) == [EAST, EAST, SOUTH, EAST, NO_MOVE, NORTH, NO_MOVE]
    assert list(stays.entered) == [NO_MOVE, EAST, EAST, SOUTH, EAST, NO_MOVE, NORTH]


def test_any_path_moves_between_edge_neighbours_and_keeps_its_time():
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.random(2000))
    is_followed = rng.random(1999) < 0.9
    points = np.cumsum(rng.normal(0, 2, (2000, 2)), axis=0).round(0) / 2  # Many lie on lines and corners.
    stays = find_stays(time, points, is_followed, UNIT_CELLS)

    moved = np.flatnonzero(stays.left != NO_MOVE)
    cells = np.column_stack([stays.row, stays.column])
    assert np.array_equal(cells[moved + 1] - cells[moved], DIRECTIONS[stays.left[moved]])
    assert (stays.ended - stays.began).sum() == pytest.approx(np.diff(time)[is_followed].sum())


def test_gaps_barriers_and_the_last_stay_follow_the_conventions(fit, tmp_path):
    """The animal goes along the top row of two, with column 3 unusable. Each crossing is midway between two fixes."""
    values = np.ones((2, 6))
    values[0, 3] = np.nan
    values[1] = 2
    tracks = fixes_at("A", np.zeros(8), [0, 1, 2, 3, 4, 5, 5, 4])
    tracks = tracks.assign(time=at_hours([0, 2, 4, 6, 8, 10, 30, 32]))
    model = dmove.CTDS("grad(z)", path="linear", max_gap="5h")
    warns = ["much-time-in-gaps", "time-on-unusable-cells", "few-moves", "never-left", "not-converged"]
    result = fit(tracks, write_raster(tmp_path / "z.tif", values), model, draws=20, warns=warns)

    facts = result.animals().iloc[0]
    assert facts["moves"] == 4
    assert facts["time_in_gaps"] == 20 / 32
    assert facts["time_left_out"] == 22 / 32
    for fact in ("62%", "max_gap='20.1h'", "100%"):
        assert fact in said(result)["much-time-in-gaps"]

    stored = read_animal(f"{result.address}/animals/{result.record['animals']['A']}", Details)
    likelihood = stored.stage_one.components[0].likelihood
    hours = np.exp(likelihood.log_weight)
    gain = likelihood.nodes[1]
    # Hours by column are 1, 2, 2, -, 3 and 2. All can go south, and only column 1 has two neighbours in its row.
    assert hours[gain == 0].sum() == pytest.approx(12)
    assert hours[gain == 1].sum() == pytest.approx(10)


@pytest.mark.parametrize("path", ["linear", "spline"])
def test_dense_walks_give_back_their_coefficients(fit, tmp_path, path):
    rng = np.random.default_rng(0)
    habitat = field(40, 1.5, rng)
    habitat[10:14, 5:30] = np.nan
    truth = {"Intercept": -1.0, "z": 0.4, "grad(z)": 0.5, "persistence": 0.6}
    hours, cells = ctds_walk(habitat, 700, rng, *truth.values())
    interval = 1 / 40 if path == "spline" else 1 / 200
    tracks = observe("A", hours, cells, np.arange(0, hours[-1], interval)).assign(sd=1.0)
    raster = write_raster(tmp_path / "z.tif", habitat)
    result = fit(tracks, raster, dmove.CTDS("z + grad(z) + persistence", path=path))

    beta = rows_of(result, "beta")
    errors = (beta["mean"] - pd.Series(truth)) / beta["sd"]
    assert not result.problems
    assert (errors**2).sum() < stats.chi2.ppf(0.999, 4)
    assert (beta["mean"].abs() / beta["sd"]).min() > LIMIT  # A wrong sign, or no effect, would be far off.


def test_with_static_terms_time_is_spent_as_exp_of_minus_xb(fit, tmp_path):
    """So resource selection, on fixes far apart, finds the same slope with the opposite sign."""
    rng = np.random.default_rng(1)
    habitat = field(5, 0.5, rng)
    hours, cells = ctds_walk(habitat, 12_000, rng, static=0.7)
    raster = write_raster(tmp_path / "z.tif", habitat)
    dense = observe("A", hours, cells, np.arange(0, hours[800], 0.005))
    sparse = observe("A", hours, cells, np.arange(0, hours[-1], 40))
    movement = fit(dense, raster, dmove.CTDS("z", path="linear"))
    selection = fit(sparse, raster, dmove.RSF("z", domain="raster"))

    rate = rows_of(movement, "beta").loc["z"]
    use = rows_of(selection, "beta").loc["z"]
    assert abs(rate["mean"] + use["mean"]) < 3 * np.hypot(rate["sd"], use["sd"]) < rate["mean"]


# The moves made in 100 hours, as animals by paths.
MOVES = np.array([[30, 55, 100, 180], [60, 90, 150, 300], [20, 25, 70, 110]])


def fit_rate_only(moves, rng):
    """Return the fit of an intercept alone to paths with these numbers of moves."""
    exposed = Rows(np.ones((1, 1)), np.array([100.0]))
    paths = [PathRows(Rows(np.ones((1, count)), np.ones(count)), exposed) for count in moves]
    return fit_paths(("Intercept",), np.array([True]), paths, 20_000, rng)


def largest_quantile_error(draws, effective_size, reference, weights):
    """Return the largest error of the draws' quantiles against a weighted reference, in Monte Carlo SEs."""
    reference_size = 1 / np.square(weights).sum()
    return np.abs(quantile_errors(draws, effective_size, reference, weights, reference_size)).max()


@pytest.mark.parametrize("route", ["resample", "joint"])
@pytest.mark.slow
def test_both_routes_sample_the_mixture_where_path_variance_dominates(route):
    rng = np.random.default_rng(0)
    fits = [fit_rate_only(moves, rng) for moves in MOVES]
    animals, shares = zip(*fits, strict=True)
    assert np.min(shares) > 0.9
    prior = dmove.Prior(mu_sd=1, sigma_scale=0.3, standardize=False)
    model = Hierarchy(animals, ["Intercept"], prior, Predictors(np.zeros((3, 0))))
    result = pool_animals(model, Sampling(route=route), rng)

    # The reference is importance sampling from the prior.
    size = 1_000_000
    mu = rng.normal(0, 1, size)
    sigma = np.abs(0.3 * rng.standard_t(2, size))
    beta = (mu + sigma * rng.standard_normal((3, size))).clip(-30, 30)
    by_path = MOVES[:, :, None] * (beta[:, None] + np.log(100)) - 100 * np.exp(beta[:, None])
    references = [("mu", (0,), mu), ("sigma", (0,), sigma)]
    references += [("beta", (animal, 0), beta[animal]) for animal in range(3)]

    def error(log_likelihood):
        weights = special.softmax(log_likelihood.sum(axis=0))
        errors = []
        for name, index, reference in references:
            draws = result.quantities[name].draws[:, :, *index]
            errors.append(largest_quantile_error(draws, result.effective_size(name)[index], reference, weights))
        return max(errors)

    # Under a flat prior, each path's likelihood integrates to Gamma(moves).
    log_evidence = special.gammaln(MOVES)[..., None]
    assert error(special.logsumexp(by_path - log_evidence, axis=1)) < LIMIT
    assert error(by_path.mean(axis=1)) > LIMIT
    assert error(special.logsumexp(by_path, axis=1)) > LIMIT


# For each path of two animals: hours and moves in the common class, then in a rare one that some paths never meet.
VISITS = np.array(
    [
        [[10, 4, 0, 0], [10, 12, 2, 0], [8, 7, 1, 4], [10, 20, 0, 0]],
        [[10, 9, 0, 0], [9, 5, 3, 1], [10, 16, 0.5, 5], [7, 10, 4, 0]],
    ]
)


def two_class_rows(hours, moves, rare_hours, rare_moves):
    """Return the rows of one of the paths in VISITS."""
    classes = np.array([[1.0, 1], [0, 1]])
    exposure = np.array([hours, rare_hours])
    used = classes.repeat([int(moves), int(rare_moves)], axis=1)
    is_met = exposure > 0
    return PathRows(Rows(used, np.ones(used.shape[1])), Rows(classes[:, is_met], exposure[is_met]))


def two_class_log_likelihood(b, hours, moves, rare_hours, rare_moves):
    """Return the log-likelihood of one of the paths in VISITS, at each row of b."""
    log_rates = np.minimum([b[:, 0], b.sum(axis=1)], 50)
    return np.array([moves, rare_moves]) @ log_rates - np.array([hours, rare_hours]) @ np.exp(log_rates)


def test_the_joint_route_weighs_paths_that_inform_different_terms():
    rng = np.random.default_rng(0)
    terms = ("Intercept", "rare")
    animals = []
    for visits in VISITS:
        paths = [two_class_rows(*path) for path in visits]
        animals.append(fit_paths(terms, np.ones(2, dtype=bool), paths, 80_000, rng)[0])
    model = Hierarchy(animals, terms, dmove.Prior(mu_sd=1, sigma_scale=0.5), Predictors(np.zeros((2, 0))))
    result = pool_animals(model, Sampling(route="joint", draws=2500), rng)

    # The reference is importance sampling from the prior, with each path's evidence summed on a lattice.
    from_prior = exact.reported(exact.from_prior(1_000_000, 2, 2, rng, half_t=0.5))
    axes = np.meshgrid(np.linspace(-4, 3, 200), np.linspace(-60, 60, 1500))
    lattice = np.stack(axes, axis=-1).reshape(-1, 2)

    def log_mixture(animal, divide_by_evidence):
        log_prior = animals[animal].working_prior(lattice)
        by_path = []
        for path in VISITS[animal]:
            log_likelihood = two_class_log_likelihood(from_prior["beta"][:, animal], *path)
            if divide_by_evidence:
                log_likelihood -= special.logsumexp(two_class_log_likelihood(lattice, *path) + log_prior)
            by_path.append(log_likelihood)
        return special.logsumexp(by_path, axis=0)

    def error(divide_by_evidence):
        weights = special.softmax(log_mixture(0, divide_by_evidence) + log_mixture(1, divide_by_evidence))
        errors = []
        for name in ("mu", "sigma", "beta"):
            draws = result.quantities[name].draws.reshape(10_000, -1)
            reference = from_prior[name].reshape(1_000_000, -1)
            for index, size in enumerate(result.effective_size(name).ravel()):
                errors.append(largest_quantile_error(draws[:, index], size, reference[:, index], weights))
        return max(errors)

    assert result.converged
    assert error(divide_by_evidence=True) < LIMIT < error(divide_by_evidence=False)


@pytest.mark.parametrize("unit", [1e-8, 1e12])
def test_scant_paths_in_extreme_units_give_finite_draws(unit):
    """Such paths leave terms free or collinear, and the prior, which is not standardized, is far from their scale."""
    terms = ("Intercept", "size", "rare", "rarer")
    indicator = np.array([True, False, True, True])

    def scant_path(rng):
        cells = rng.choice([1, 2, 3, 20])
        moves = rng.choice([0, 3, 150])
        kind = rng.integers(3, size=cells)
        rows = np.array([np.ones(cells), unit * rng.lognormal(0, 1, cells), kind == 1, kind == 2])
        used = rows[:, rng.integers(cells, size=moves)]
        return PathRows(Rows(used, np.ones(moves)), Rows(rows, np.ones(cells)))

    for rng in np.random.default_rng(0).spawn(12):
        animals = []
        for _ in range(3):
            paths = [scant_path(rng) for _ in range(3)]
            animals.append(fit_paths(terms, indicator, paths, 300, rng)[0])
        model = Hierarchy(animals, terms, dmove.Prior(standardize=False), Predictors(np.zeros((3, 0))))
        result = pool_animals(model, Sampling(chains=2, draws=20, route="joint"), rng)
        assert np.isfinite(result.quantities["beta"].draws).all()


def noisy_study(tmp_path):
    """Return the tracks of three animals, with errors of half a cell, and their raster."""
    rng = np.random.default_rng(2)
    habitat = field(60, 2, rng)
    tracks = []
    for animal in "ABC":
        hours, cells = ctds_walk(habitat, 150, rng, static=0.5)
        fixes = observe(animal, hours, cells, np.arange(0, hours[-1], 0.5))
        x = fixes["x"] + rng.normal(0, 50, len(fixes))
        y = fixes["y"] + rng.normal(0, 50, len(fixes))
        tracks.append(fixes.assign(x=x, y=y, sd=50))
    return pd.concat(tracks), write_raster(tmp_path / "z.tif", habitat)


def test_the_routes_agree_on_imputed_paths_whose_share_is_reported(fit, tmp_path):
    tracks, raster = noisy_study(tmp_path)
    model = dmove.CTDS("z", path="spline")
    resampled = fit(tracks, raster, model, stage_two="resample", warns=["cells-too-small"])
    joint = fit(tracks, raster, model, stage_two="joint", warns=["cells-too-small"])

    animals = joint.animals()
    assert animals["path_share[Intercept]"].between(0.2, 0.9).all()
    assert (animals["path_error"] < 0.15).all()
    reference = {name: draws_of(joint, name).reshape(4000, -1) for name in ("mu", "sigma", "beta")}
    assert worst_error(resampled, reference, reference_size=joint.summary()["ess_bulk"].min()) < LIMIT


def test_a_class_that_is_never_left_is_not_called_unused(fit, tmp_path):
    tracks = fixes_at("A", np.zeros(8), [0, 1, 0, 1, 2, 3, 3, 3]).assign(time=at_hours(np.arange(8)))
    raster = write_raster(tmp_path / "cover.tif", [[1, 1, 1, 2]] * 2)
    result = fit(
        tracks, raster, dmove.CTDS("C(cover, base=1)", path="linear"), draws=20, warns=["never-left", "not-converged"]
    )
    assert rows_of(result, "beta").loc["cover[2]", "flag"] == "never left"


def test_small_cells_and_few_paths_get_warnings(tmp_path):
    tracks, raster = noisy_study(tmp_path)
    tracks.to_csv(tmp_path / "tracks.csv", index=False)
    options = ["--formula", "z", "--cell-size", "20", "--imputations", "2", "--draws", "20", "--out", tmp_path / "run"]
    warns = ["cells-too-small", "few-imputations", "not-converged"]
    result = run("fit", "ctds", tmp_path / "tracks.csv", "--raster", raster, *options, status=3, warns=warns)

    for cause in ("location error", "distance between fixes"):
        assert f"{cause} for A" in result.said["cells-too-small"]
    assert result.stderr.count("--cell-size") == 1
    assert "Time left out" in result.stdout


@pytest.mark.parametrize("as_grid", [False, True])
def test_a_long_track_over_the_antimeridian_gets_a_metric_grid(fit, tmp_path, as_grid):
    """The animal sets out eastwards from 165 E, 50 N, and goes 20 km in each of 100 hours."""
    hours = np.arange(101)
    start_lon, start_lat, bearing = np.array([[165.0, 50, 90]] * len(hours)).T
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(start_lon, start_lat, bearing, hours * 20_000)
    tracks = pd.DataFrame({"id": "A", "lon": lon, "lat": lat, "time": at_hours(hours)})
    longitudes = np.tile(np.arange(150.25, 210, 0.5), (60, 1))
    covariates = write_raster(tmp_path / "lon.tif", longitudes, "EPSG:4326", Affine(0.5, 0, 150, 0, -0.5, 65))
    if as_grid:
        covariates = dmove.ingest(covariates, tmp_path / "grid")
    result = fit(tracks, covariates, dmove.CTDS("grad(lon)", path="linear"), draws=20, warns=["not-converged"])

    facts = result.animals().iloc[0]
    cells = result.record["inputs"]["cells"]
    assert lon.min() < -160
    assert cells["width"] == cells["height"] == 45_000
    assert facts["time_left_out"] == 0
    assert 2000 / 45 - 1 <= facts["moves"] <= 1.42 * 2000 / 45
    assert rows_of(result, "beta").loc["grad(lon)", "q25"] > 0


def test_a_huge_map_of_use_is_cut_to_its_paths_and_keeps_their_values(fit, tmp_path, client, monkeypatch):
    rng = np.random.default_rng(3)
    habitat = field(80, 2, rng)
    habitat[37:39, 35:45] = np.nan
    hours, cells = ctds_walk(habitat, 60, rng, static=0.5)
    tracks = observe("A", hours, cells, np.arange(0, hours[-1], 0.2))
    raster = write_raster(tmp_path / "z.tif", habitat)
    result = fit(tracks, raster, dmove.CTDS("z", path="linear"), draws=20, warns=["not-converged"])

    options = {"steps": 30, "paths": 36, "client": client}
    with warning_of("map-mostly-noise"):
        whole_path = result.simulate(tmp_path / "whole.tif", **options)
    monkeypatch.setattr(use_map, "MAX_WHOLE_MAP_CELLS", 0)
    with warning_of("map-mostly-noise"):
        cut_path = result.simulate(tmp_path / "cut.tif", **options)

    with rasterio.open(whole_path) as whole, rasterio.open(cut_path) as cut:
        assert cut.width < whole.width
        assert cut.height < whole.height
        assert cut.descriptions == whole.descriptions
        values = cut.read()
        window = whole.window(*cut.bounds).round_offsets().round_lengths()
        assert np.array_equal(values, whole.read(window=window), equal_nan=True)
    assert np.isnan(values).any()
    assert np.nansum(values[0]) == pytest.approx(1)


def test_each_event_of_a_simulation_is_told_under_its_own_code():
    events = [walker.TOO_FAST, walker.STUCK, walker.ENDED_BESIDE[walking.EDGE], tallies.OUTSIDE_FITTED_RANGE]
    counts = Counter(dict(zip(events, [10, 20, 30, 40], strict=True)))
    codes = ["simulated-rate-capped", "steps-without-exit", "steps-at-edge", "extrapolation"]
    with warning_of(*codes) as messages:
        tallies.report_events([tallies.LandscapeTally(counts, steps=100)], paths=5)
    assert [messages[code].split()[0] for code in codes] == ["10%", "20%", "30%", "40%"]


@pytest.mark.parametrize("count", ["abc", [3], 0, 2.5, float("nan")])
def test_imputations_must_be_a_whole_number(count):
    with refused("number-out-of-range", "`imputations`", repr(count)):
        dmove.CTDS("z", imputations=count)


@pytest.mark.parametrize(
    ("more", "code", "fact"),
    [
        ([], "times-needed", "CTDS"),
        (["--path", "linear", "--imputations", "5"], "imputations-need-spline", "--path linear"),
        (["--path", "hidden", "--imputations", "5"], "imputations-need-spline", "--path hidden"),
        (["--max-gap", "12"], "bad-duration", "--max-gap"),
        (["--formula", "C(grad(elev))"], "gradient-as-classes", "grad(cover == 41)"),
    ],
)
def test_bad_input_is_explained(study, more, code, fact):
    arguments = [study.tracks, "--raster", study.raster, "--formula", "elev", "--out", study.out, *more]
    assert fact in run("fit", "ctds", *arguments, error=code).said[code]
