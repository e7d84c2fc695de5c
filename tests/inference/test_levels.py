"""Periods, groups and fixed terms against the exact posterior of a small hierarchy."""

import exact
import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, fixes_at, quantile_errors, rows_of, select, worst_error, write_raster
from scipy import linalg, special
from walks import field

import dmove
from dmove.inference.stage_two import joint, shared_error
from dmove.inference.stage_two.levels import stacked
from dmove.inference.stage_two.sampling import Sampling, pool_animals
from dmove.runs.finished import FinishedRun

ROWS = np.array([[-1.0, 0.2, 1.5, 0.4, -0.6, 0.9], [0, 0, 1, 1, 0, 1]])
# The animals of one herd are not next to each other.
ANIMAL, HERD = np.array([0, 0, 1, 2, 2, 3]), np.array([0, 1, 0, 1])
CELLS = [[2, 5, 2, 3], [2, 1, 5], [0, 4, 1], [5, 3, 1], [2, 2, 0], [4, 0, 0, 3]]
SNOW = np.array([0.0, 1, 0.5, -0.5, 0.75, 0.25])
SIZE = 200_000
PRIORS = {"half_t": ("sigma_scale", 0.5), "wishart": ("wishart_scale", 0.2)}
EVERY_LEVEL = {"split": "trip", "nest": "herd"}
# A trip has three or four fixes, so that the reference can sample the posterior from the prior.
TOY_WARNINGS = ["few-fixes", "mostly-prior"]


def fitted(fit, tmp_path, kind="half_t", covariance="full", cells=CELLS, rows=ROWS, formula="elev + wood", **options):
    tracks = pd.concat(
        fixes_at(f"A{animal}", [0] * len(own), own).assign(trip=trip, herd=f"H{HERD[animal]}", snow=SNOW[trip])
        for trip, (animal, own) in enumerate(zip(ANIMAL, cells, strict=True))
    )
    raster = write_raster(tmp_path / "habitat.tif", {"elev": rows[:1], "wood": rows[1:]})
    prior = dmove.Prior(mu_sd=1, standardize=False, covariance=covariance, **dict([PRIORS[kind]]))
    return fit(tracks, raster, dmove.RSF(formula, domain="raster", dependence="none"), prior=prior, **options)


def weights(of_trips, cells=CELLS, rows=ROWS):
    log_share = special.log_softmax(of_trips @ rows[: of_trips.shape[2]], axis=2)
    return exact.weights(sum(log_share[:, trip, own].sum(axis=1) for trip, own in enumerate(cells)))


def prior_draws(
    scale=1.0, kind="half_t", covariance="full", split=None, nest=None, fixed=None, by=None, terms=2, size=SIZE
):
    return exact.nested_prior(
        size,
        ANIMAL if split else np.arange(4),
        HERD if nest else None,
        terms,
        np.random.default_rng(0),
        varying=1 if fixed else terms,
        predictor=SNOW if by else None,
        diagonal=covariance == "diagonal",
        **{kind: scale * PRIORS[kind][1]},
    )


def case(route, slow=True, **options):
    name = " ".join([route, *options.values()])
    return pytest.param(route, options, id=name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("route", "options"),
    [
        case("resample", slow=False, **EVERY_LEVEL, kind="wishart", by="snow"),
        case("joint", slow=False, **EVERY_LEVEL, fixed="wood", by="snow"),
        case("joint", fixed="wood"),
        case("joint", **EVERY_LEVEL, kind="wishart", by="snow"),
        case("joint", **EVERY_LEVEL, by="snow"),
        *(case(route, nest="herd") for route in ("resample", "joint")),
        *(case(route, split="trip", covariance="diagonal") for route in ("resample", "joint")),
    ],
)
def test_the_exact_posterior_is_reached_and_a_wrong_one_is_caught(fit, tmp_path, route, options):
    """So few fixes deplete a pool of two terms, so resampling gets one."""
    terms = ["elev"] if route == "resample" else ["elev", "wood"]
    result = fitted(fit, tmp_path, stage_two=route, formula=" + ".join(terms), warns=TOY_WARNINGS, **options)

    def error(scale):
        draws = prior_draws(scale, terms=len(terms), **options)
        return worst_error(
            result, draws, weights(draws["beta_period"] if "split" in options else draws["beta"][:, ANIMAL])
        )

    assert (result.route, result.problems) == (route, [])
    assert error(1) < LIMIT < error(0.5)


def test_with_every_term_fixed_the_animals_are_one(fit, tmp_path):
    result = fitted(fit, tmp_path, fixed="elev + wood", split="trip", warns=TOY_WARNINGS)
    mu = np.random.default_rng(0).standard_normal((SIZE, 2))
    assert list(result.summary()["parameter"]) == ["mu", "mu"]
    known = weights(np.repeat(mu[:, None], 6, axis=1))
    assert worst_error(result, {"mu": mu}, known) < LIMIT < worst_error(result, {"mu": 1.3 * mu}, known)


@pytest.mark.slow
def test_rare_classes_shear_in_every_level(fit, tmp_path, monkeypatch):
    rows, cells = np.eye(3)[1:], [[0] * 4, [0, 1, 1], [0, 0, 0], [0, 0, 1], [0, 0, 2], [0] * 5]
    sheared, sweep = set(), joint.kernel.sweeps

    def watched(nodes, moves, *state):
        sheared.update(moves.level[moves.kind == joint.kernel.SHEAR].tolist())
        sweep(nodes, moves, *state)

    monkeypatch.setattr(joint.kernel, "sweeps", watched)
    result = fitted(
        fit, tmp_path, cells=cells, rows=rows, stage_two="joint", draws=2500, warns=TOY_WARNINGS, **EVERY_LEVEL
    )
    draws = prior_draws(**EVERY_LEVEL, size=1_000_000)
    assert sheared == {0, 1, 2}
    assert worst_error(result, draws, weights(draws["beta_period"], cells, rows)) < LIMIT


def with_known_errors(fit, tmp_path):
    """The nested model, with errors that an animal's periods and a herd's animals share."""
    brief = {"draws": 10, "max_sweeps": 10, "warns": [*TOY_WARNINGS, "not-converged"]}
    result = fitted(fit, tmp_path, kind="wishart", out=tmp_path / "run", **brief, **EVERY_LEVEL)
    run = FinishedRun.open(result.address)
    model = run.members.hierarchy({unit: run.animal_fit(unit).stage_one for unit in run.unit_ids}, ["elev", "wood"])
    shape = np.array([[1, 0.6], [0.6, 1]])
    errors = [np.multiply.outer([1.0, 0.1, 0.5, 0.02], shape), np.multiply.outer([0.05, 0.6], shape)]
    model.levels = stacked(model.nesting, errors)
    return model, errors


@pytest.mark.slow
@pytest.mark.parametrize("route", ["resample", "joint"])
def test_errors_shared_within_a_level_are_not_taken_for_its_spread(fit, tmp_path, route):
    (model, errors), rng = with_known_errors(fit, tmp_path), np.random.default_rng(1)
    result, draws = pool_animals(model, Sampling(route=route), rng), prior_draws(kind="wishart", **EVERY_LEVEL)
    of_animals, of_herds = (
        (np.linalg.cholesky(each) @ rng.standard_normal((SIZE, len(each), 2, 1)))[..., 0] for each in errors
    )

    def error(known):
        return max(
            np.abs(quantile_errors(own, size, values, known, known.sum() ** 2 / np.square(known).sum())).max()
            for name in draws
            for own, size, values in zip(
                result.quantities[name].draws.reshape(4000, -1).T,
                result.effective_size(name).ravel(),
                draws[name].reshape(SIZE, -1).T,
                strict=True,
            )
        )

    seen = draws["beta_period"] + (of_animals + of_herds[:, HERD])[:, ANIMAL]
    assert error(weights(seen)) < LIMIT < error(weights(draws["beta_period"]))


def test_the_covariance_of_all_levels_is_inverted_without_being_written_out(fit, tmp_path):
    (model, errors), rng = with_known_errors(fit, tmp_path), np.random.default_rng(0)
    sigmas = [each @ each.T for each in rng.standard_normal((3, 2, 2))]
    whole = linalg.block_diag(*(model.variances + sigmas[0]))
    for owner, sigma, known in zip([ANIMAL, HERD[ANIMAL]], sigmas[1:], errors, strict=True):
        repeat = np.kron(np.eye(len(known))[owner], np.eye(2))
        whole += repeat @ linalg.block_diag(*(known + sigma)) @ repeat.T
    right = rng.standard_normal((6, 2, 3))
    solved = shared_error._Covariance(model, sigmas).solve(right)
    assert solved.reshape(12, 3) == pytest.approx(np.linalg.solve(whole, right.reshape(12, 3)))


def test_periods_that_repeat_the_same_fixes_say_no_more_than_one(fit, tmp_path):
    """Their errors are all shared. Taken as independent, four periods would halve each animal's interval."""
    rng = np.random.default_rng(0)
    z = field(90, 1, rng)
    once = pd.concat([select(f"A{n}", rng.normal(0.5, 0.3) * z, 150, rng) for n in range(6)])
    raster, often = write_raster(tmp_path / "z.tif", z), once.iloc[np.repeat(np.arange(len(once)), 9)]
    tracks = pd.concat([often.assign(year=year) for year in range(4)])
    right = fit(once, raster, dmove.RSF("z", domain="raster", dependence="none"))
    nested = fit(tracks, raster, dmove.RSF("z", domain="raster"), split="year")
    ratio = rows_of(nested, "beta")["sd"].to_numpy() / rows_of(right, "beta")["sd"].to_numpy()
    assert 0.85 < np.median(ratio) < 1.3
    assert rows_of(nested, "sigma_within")["q50"].item() < rows_of(nested, "sigma")["q50"].item() / 5
