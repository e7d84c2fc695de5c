import re

import exact
import numpy as np
import pandas as pd
import pyproj
import pytest
from affine import Affine
from helpers import LIMIT, draws_of, fixes_at, quantile_errors, rows_of, run, worst_error, write_raster
from scipy import special, stats
from walks import START, ctds_walk, field, observe

import dmove
from dmove.geography.geometry import Geometry
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.imputation import PathRows, fit_paths
from dmove.inference.stage_two.hierarchy import Hierarchy, Predictors
from dmove.inference.stage_two.sampling import Sampling, pool_animals
from dmove.models.ctds.crossings import DIRECTIONS, NO_MOVE, stays_of
from dmove.models.record import Details
from dmove.runs.animal_group import read_animal

UNIT = Geometry(None, 0, 0, 1, 1, 100, 100)


def test_stays_come_from_exact_crossings_and_corners_take_two_moves():
    points = np.array([(0.5, -0.5), (2.5, -0.5), (3.5, -1.5), (9.5, -9.5), (9.5, -8.5)])
    stays = stays_of(np.array([0.0, 4, 6, 50, 54]), points, np.array([True, True, False, True]), UNIT)
    assert list(zip(stays.row, stays.column, strict=True)) == [(0, 0), (0, 1), (0, 2), (1, 2), (1, 3), (9, 9), (8, 9)]
    assert stays.ended - stays.began == pytest.approx([1, 2, 2, 0, 1, 2, 2])
    assert list(stays.left) == [1, 1, 2, 1, NO_MOVE, 0, NO_MOVE]
    assert list(stays.entered) == [NO_MOVE, 1, 1, 2, 1, NO_MOVE, 0]


def test_any_path_moves_between_edge_neighbours_and_keeps_its_time():
    rng = np.random.default_rng(0)
    time, followed = np.cumsum(rng.random(2000)), rng.random(1999) < 0.9
    points = np.cumsum(rng.normal(0, 2, (2000, 2)), axis=0).round(0) / 2  # Many lie on lines and corners.
    stays = stays_of(time, points, followed, UNIT)
    moved = np.flatnonzero(stays.left != NO_MOVE)
    cells = np.column_stack([stays.row, stays.column])
    assert np.array_equal(cells[moved + 1] - cells[moved], DIRECTIONS[stays.left[moved]])
    assert (stays.ended - stays.began).sum() == pytest.approx(np.diff(time)[followed].sum())


def test_gaps_barriers_and_the_last_stay_follow_the_conventions(fit, tmp_path):
    """Along the top row of two, with column 3 unusable. Each crossing falls midway between two fixes."""
    values = np.ones((2, 6))
    values[0, 3] = np.nan
    hours, columns = np.array([0, 2, 4, 6, 8, 10, 30, 32]), [0, 1, 2, 3, 4, 5, 5, 4]
    tracks = fixes_at("A", np.zeros(8), columns).assign(time=START + pd.to_timedelta(hours, unit="h"))
    values[1] = 2
    model = dmove.CTDS("grad(z)", path="linear", max_gap="5h")
    result = fit(tracks, write_raster(tmp_path / "z.tif", values), model, draws=20)
    facts = result.animals().iloc[0]
    assert (facts["moves"], facts["time_in_gaps"], facts["time_left_out"]) == (4, 20 / 32, 22 / 32)
    assert any(re.search("leave out 62% .* --max-gap 20.1h would keep 100%", each) for each in result.warnings)
    likelihood = (
        read_animal(f"{result.address}/animals/{result.record['animals']['A']}", Details)
        .stage_one.components[0]
        .likelihood
    )
    exposure = {gain: np.exp(likelihood.log_weight[likelihood.nodes[1] == gain]).sum() for gain in (0, 1)}
    # Hours by column are 1, 2, 2, -, 3 and 2. All can go south, and only column 1 has two neighbours in its row.
    assert exposure == pytest.approx({0: 12, 1: 10})


@pytest.mark.parametrize("path", ["linear", "spline"])
def test_dense_walks_give_back_their_coefficients(fit, tmp_path, path):
    rng = np.random.default_rng(0)
    habitat = field(40, 1.5, rng)
    habitat[10:14, 5:30] = np.nan
    truth = {"Intercept": -1.0, "z": 0.4, "grad(z)": 0.5, "persistence": 0.6}
    hours, cells = ctds_walk(habitat, 700, rng, *truth.values())
    tracks = observe("A", hours, cells, np.arange(0, hours[-1], 1 / 40 if path == "spline" else 1 / 200)).assign(sd=1.0)
    result = fit(tracks, write_raster(tmp_path / "z.tif", habitat), dmove.CTDS("z + grad(z) + persistence", path=path))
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
    movement = fit(observe("A", hours, cells, np.arange(0, hours[800], 0.005)), raster, dmove.CTDS("z", path="linear"))
    selection = fit(observe("A", hours, cells, np.arange(0, hours[-1], 40)), raster, dmove.RSF("z", domain="raster"))
    rate, use = rows_of(movement, "beta").loc["z"], rows_of(selection, "beta").loc["z"]
    assert abs(rate["mean"] + use["mean"]) < 3 * np.hypot(rate["sd"], use["sd"]) < rate["mean"]


MOVES = np.array([[30, 55, 100, 180], [60, 90, 150, 300], [20, 25, 70, 110]])  # animals by paths, each in 100 hours


def rate_only(moves, rng):
    paths = [PathRows(Rows(np.ones((1, n)), np.ones(n)), Rows(np.ones((1, 1)), np.array([100.0]))) for n in moves]
    return fit_paths(("Intercept",), np.array([True]), paths, 20_000, rng)


@pytest.mark.parametrize("route", ["resample", "joint"])
@pytest.mark.slow
def test_both_routes_sample_the_mixture_where_path_variance_dominates(route):
    rng = np.random.default_rng(0)
    animals, shares = zip(*(rate_only(moves, rng) for moves in MOVES), strict=True)
    assert np.min(shares) > 0.9
    prior = dmove.Prior(mu_sd=1, sigma_scale=0.3, standardize=False)
    model = Hierarchy(animals, ["Intercept"], prior, Predictors(np.zeros((3, 0))))
    result = pool_animals(model, Sampling(route=route), rng)

    size = 1_000_000
    mu, sigma = rng.normal(0, 1, size), np.abs(0.3 * rng.standard_t(2, size))
    beta = (mu + sigma * rng.standard_normal((3, size))).clip(-30, 30)
    by_path = MOVES[:, :, None] * (beta[:, None] + np.log(100)) - 100 * np.exp(beta[:, None])

    def error(log_likelihood):
        weights = special.softmax(log_likelihood.sum(axis=0))
        pairs = [("mu", 0, mu), ("sigma", 0, sigma), *(("beta", (n, 0), beta[n]) for n in range(3))]
        return max(
            np.abs(
                quantile_errors(
                    result.quantities[name].draws[:, :, *np.atleast_1d(at)],
                    result.effective_size(name)[at],
                    known,
                    weights,
                    1 / np.square(weights).sum(),
                )
            ).max()
            for name, at, known in pairs
        )

    # Under a flat prior, each path's likelihood integrates to Gamma(moves).
    assert error(special.logsumexp(by_path - special.gammaln(MOVES)[..., None], axis=1)) < LIMIT
    assert error(by_path.mean(axis=1)) > LIMIT
    assert error(special.logsumexp(by_path, axis=1)) > LIMIT


# For each path of two animals: hours and moves in the common class, then in a rare one that some paths never meet.
VISITS = np.array(
    [
        [[10, 4, 0, 0], [10, 12, 2, 0], [8, 7, 1, 4], [10, 20, 0, 0]],
        [[10, 9, 0, 0], [9, 5, 3, 1], [10, 16, 0.5, 5], [7, 10, 4, 0]],
    ]
)


def visiting(hours, moves, rare_hours, rare_moves):
    classes, exposure = np.array([[1.0, 1], [0, 1]]), np.array([hours, rare_hours])
    used = classes.repeat([int(moves), int(rare_moves)], axis=1)
    return PathRows(Rows(used, np.ones(used.shape[1])), Rows(classes[:, exposure > 0], exposure[exposure > 0]))


def test_the_joint_route_weighs_paths_that_inform_different_terms():
    rng, terms = np.random.default_rng(0), ("Intercept", "rare")
    paths = [[visiting(*path) for path in animal] for animal in VISITS]
    animals = [fit_paths(terms, np.ones(2, dtype=bool), own, 80_000, rng)[0] for own in paths]
    model = Hierarchy(animals, terms, dmove.Prior(mu_sd=1, sigma_scale=0.5), Predictors(np.zeros((2, 0))))
    result = pool_animals(model, Sampling(route="joint", draws=2500), rng)

    def log_likelihood(b, hours, moves, rare_hours, rare_moves):
        rates = np.minimum([b[:, 0], b.sum(axis=1)], 50)
        return np.array([moves, rare_moves]) @ rates - np.array([hours, rare_hours]) @ np.exp(rates)

    known = exact.reported(exact.from_prior(1_000_000, 2, 2, rng, half_t=0.5))
    lattice = np.stack(np.meshgrid(np.linspace(-4, 3, 200), np.linspace(-60, 60, 1500)), axis=-1).reshape(-1, 2)

    def error(divided):
        total = 0
        for animal, visits, beta in zip(animals, VISITS, known["beta"].transpose(1, 0, 2), strict=True):
            log_prior = animal.working_prior(lattice)
            evidence = [special.logsumexp(log_likelihood(lattice, *path) + log_prior) for path in visits]
            by_path = np.array([log_likelihood(beta, *path) for path in visits]) - divided * np.c_[evidence]
            total += special.logsumexp(by_path, axis=0)
        weights = special.softmax(total)
        return max(
            np.abs(quantile_errors(own, size, values, weights, 1 / np.square(weights).sum())).max()
            for name in ("mu", "sigma", "beta")
            for own, size, values in zip(
                result.quantities[name].draws.reshape(10_000, -1).T,
                result.effective_size(name).ravel(),
                known[name].reshape(1_000_000, -1).T,
                strict=True,
            )
        )

    assert result.converged
    assert error(divided=True) < LIMIT < error(divided=False)


@pytest.mark.parametrize("unit", [1e-8, 1e12])
def test_scant_paths_in_extreme_units_give_finite_draws(unit):
    """Such paths leave terms free or collinear, and the prior, which is not standardized, is far from their scale."""
    terms, indicator = ("Intercept", "size", "rare", "rarer"), np.array([True, False, True, True])

    def scant(rng):
        cells, moves = rng.choice([1, 2, 3, 20]), rng.choice([0, 3, 150])
        kind = rng.integers(3, size=cells)
        rows = np.array([np.ones(cells), unit * rng.lognormal(0, 1, cells), kind == 1, kind == 2])
        return PathRows(Rows(rows[:, rng.integers(cells, size=moves)], np.ones(moves)), Rows(rows, np.ones(cells)))

    for rng in np.random.default_rng(0).spawn(12):
        animals = [fit_paths(terms, indicator, [scant(rng) for _ in range(3)], 300, rng)[0] for _ in range(3)]
        model = Hierarchy(animals, terms, dmove.Prior(standardize=False), Predictors(np.zeros((3, 0))))
        result = pool_animals(model, Sampling(chains=2, draws=20, route="joint"), rng)
        assert np.isfinite(result.quantities["beta"].draws).all()


def noisy_study(tmp_path):
    rng = np.random.default_rng(2)
    habitat, tracks = field(60, 2, rng), []
    for animal in "ABC":
        hours, cells = ctds_walk(habitat, 150, rng, static=0.5)
        fixes = observe(animal, hours, cells, np.arange(0, hours[-1], 0.5))
        tracks.append(
            fixes.assign(
                x=fixes["x"] + rng.normal(0, 50, len(fixes)), y=fixes["y"] + rng.normal(0, 50, len(fixes)), sd=50
            )
        )
    return pd.concat(tracks), write_raster(tmp_path / "z.tif", habitat)


def test_the_routes_agree_on_imputed_paths_whose_share_is_reported(fit, tmp_path):
    arguments = (*noisy_study(tmp_path), dmove.CTDS("z", path="spline"))
    resampled, joint = (fit(*arguments, stage_two=route) for route in ("resample", "joint"))
    animals = joint.animals()
    assert animals["path_share[Intercept]"].between(0.2, 0.9).all()
    assert (animals["path_error"] < 0.15).all()
    reference = {name: draws_of(joint, name).reshape(4000, -1) for name in ("mu", "sigma", "beta")}
    assert worst_error(resampled, reference, reference_size=joint.summary()["ess_bulk"].min()) < LIMIT


def test_a_class_that_is_never_left_is_not_called_unused(fit, tmp_path):
    tracks = fixes_at("A", np.zeros(8), [0, 1, 0, 1, 2, 3, 3, 3]).assign(
        time=START + pd.to_timedelta(np.arange(8), unit="h")
    )
    raster = write_raster(tmp_path / "cover.tif", [[1, 1, 1, 2]] * 2)
    result = fit(tracks, raster, dmove.CTDS("C(cover, base=1)", path="linear"), draws=20)
    assert rows_of(result, "beta").loc["cover[2]", "flag"] == "never left"


def test_small_cells_and_few_paths_get_warnings(tmp_path):
    tracks, raster = noisy_study(tmp_path)
    tracks.to_csv(tmp_path / "tracks.csv", index=False)
    options = ["--formula", "z", "--cell-size", "20", "--imputations", "2", "--draws", "20", "--out", tmp_path / "run"]
    result = run("fit", "ctds", tmp_path / "tracks.csv", "--raster", raster, *options, status=3)
    for expected in ("small beside the location error for A", "and the distance between fixes for A", "Too few paths"):
        assert expected in result.stderr
    assert result.stderr.count("--cell-size") == 1
    assert "Time left out" in result.stdout


@pytest.mark.parametrize("as_grid", [False, True])
def test_a_long_track_over_the_antimeridian_gets_a_metric_grid(fit, tmp_path, as_grid):
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(*np.array([[165.0, 50, 90]] * 101).T, np.arange(101) * 20_000)
    tracks = pd.DataFrame(
        {"id": "A", "lon": lon, "lat": lat, "time": START + pd.to_timedelta(np.arange(101), unit="h")}
    )
    raster = write_raster(
        tmp_path / "lon.tif",
        np.tile(np.arange(150.25, 210, 0.5), (60, 1)),
        "EPSG:4326",
        Affine(0.5, 0, 150, 0, -0.5, 65),
    )
    result = fit(
        tracks,
        dmove.ingest(raster, tmp_path / "grid") if as_grid else raster,
        dmove.CTDS("grad(lon)", path="linear"),
        draws=20,
    )
    facts, cells = result.animals().iloc[0], result.record["inputs"]["cells"]
    assert lon.min() < -160
    assert cells["width"] == cells["height"] == 45_000
    assert facts["time_left_out"] == 0
    assert 2000 / 45 - 1 <= facts["moves"] <= 1.42 * 2000 / 45
    assert rows_of(result, "beta").loc["grad(lon)", "q25"] > 0


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ([], "needs times"),
        (["--path", "linear", "--imputations", "5"], "one path only"),
        (["--path", "hidden", "--imputations", "5"], "imputes no paths"),
        (["--max-gap", "12"], "with its unit"),
        (["--formula", "C(grad(elev))"], "grad(cover == 41)"),
    ],
)
def test_bad_input_is_explained(study, more, message):
    arguments = [study.tracks, "--raster", study.raster, "--formula", "elev", "--out", study.out, *more]
    assert message in run("fit", "ctds", *arguments, status=2).stderr
