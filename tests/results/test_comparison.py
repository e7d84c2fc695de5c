"""Comparing runs, against refits without each animal and integrals that are written out here."""

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, quantile_errors, rows_of, run, select, table, warning_of, write_raster
from scipy import special
from walks import ctds_walk, field, observe, ssf_walk

import dmove
from dmove.inference.diagnostics import diagnose
from dmove.inference.likelihood import Likelihood
from dmove.inference.stage_two.again import pool_again
from dmove.inference.stage_two.new_animal import PredictiveDistribution, predictive_density
from dmove.results import folds

PRIOR = dmove.Prior(mu_sd=2, covariance="diagonal")


@pytest.mark.parametrize(("shared", "own"), [(0, 1.5), (1.0, 0.7), (0, 0)], ids=["flat", "periods", "fixed"])
def test_the_predictive_density_of_one_sided_likelihoods(shared, own):
    """Neither period uses its second class, so no quadratic describes the likelihood."""
    rng = np.random.default_rng(0)
    nodes = np.array([[0.0, 1, 0], [0, 0, 1]])
    likelihoods = [Likelihood(np.array([used, 0.0]), (30,), nodes, np.zeros(3)) for used in (12, 20)]
    scale = np.exp(rng.normal(0, 0.5, (500, 1, 1))) * np.array([[1, 0], [0.5, 2]])
    predictive = PredictiveDistribution(
        np.tile(rng.normal([0, -2], [0.5, 1], (500, 2)), (2, 1, 1)), shared * scale, own * scale
    )
    draws = predictive.draws(2_000_000, rng)
    values = np.exp(sum(each(b) for each, b in zip(likelihoods, draws, strict=True)))
    found = np.exp([predictive_density(likelihoods, predictive, rng).log for _ in range(12)])
    error = np.hypot(found.std(ddof=1) / np.sqrt(len(found)), values.std() / np.sqrt(len(values)))
    assert abs(found.mean() - values.mean()) < LIMIT * error < 0.1 * values.mean()


def small_study(tmp_path):
    rng = np.random.default_rng(0)
    layers = dict(zip("ab", rng.standard_normal((2, 6, 6)).astype("float32").astype(float), strict=True))
    tracks = pd.concat(
        select(f"A{n}", (slope + rng.normal(0, 0.2)) * layers["a"] + 0.5 * layers["b"], 20, rng).assign(
            year=year, herd=n % 2
        )
        for n, slope in enumerate(rng.normal(0.5, 0.4, 5))
        for year in (1, 2)
    )
    return tracks, write_raster(tmp_path / "habitat.tif", layers), layers


def by_refits(result, tracks, layers, client, with_spread=True):
    """Each animal's elpd from `pool` without it and plain Monte Carlo, and that estimate's variance."""
    rng = np.random.default_rng(1)
    terms = list(result.summary().query("parameter == 'mu'")["term"])
    found = []
    rows = np.array([layers[term].ravel() for term in terms])
    for animal, own in tracks.groupby("id"):
        others = dmove.pool(result, exclude=animal, client=client).to_datatree()["posterior"]

        def spread(name, others=others):
            return (
                others[name].to_numpy() * rng.standard_normal((100, *others["mu"].shape)) * with_spread
                if name in others
                else 0
            )

        centre = others["beta_group"].sel(nest=str(own["herd"].iloc[0])) if "nest" in others.dims else others["mu"]
        mean = centre.to_numpy() + spread("sigma")
        logs = 0
        for _, period in own.groupby("year"):
            cells = ((5_000_000 - period["y"]) // 100 * 6 + (period["x"] - 500_000) // 100).astype(int)
            logs = logs + special.log_softmax((mean + spread("sigma_within")) @ rows, axis=-1)[..., cells].sum(axis=-1)
        by_draw = np.exp(logs - logs.max()).mean(axis=0).ravel()
        # A fold has about 250 effective draws, and the refit 1,000.
        found.append((np.log(by_draw.mean()) + logs.max(), by_draw.var() / by_draw.mean() ** 2 * (1 / 250 + 1 / 1000)))
    return np.transpose(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "warns"),
    [({}, []), ({"split": "year", "nest": "herd"}, ["few-groups"]), ({"fixed": "a"}, ["fixed-term-varies"])],
    ids=["animals", "periods and groups", "fixed"],
)
def test_compare_matches_refits_without_each_animal(fit, client, tmp_path, options, warns):
    tracks, raster, layers = small_study(tmp_path)
    runs = {}
    for formula in ("a", "a + b"):
        model = dmove.RSF(formula, domain="raster", dependence="none")
        runs[formula] = fit(tracks, raster, model, prior=PRIOR, warns=warns, **options)
    with warning_of("comparison-assumes-independence"):
        found = dmove.compare(runs, client=client)
    assert list(found.columns) == ["run", "elpd", "difference", "se"]
    assert list(found["run"]) == ["a + b", "a"]
    with warning_of(*warns):
        small, small_variance = by_refits(runs["a"], tracks, layers, client)
        large, large_variance = by_refits(runs["a + b"], tracks, layers, client)
    errors = np.sqrt([large_variance.sum(), small_variance.sum()])
    assert (np.abs(found["elpd"] - [large.sum(), small.sum()]) < LIMIT * errors).all()
    assert list(found["difference"]) == pytest.approx([0, np.diff(found["elpd"]).item()])
    assert list(found["se"]) == pytest.approx(
        [0, np.sqrt(5) * np.std(small - large, ddof=1)], abs=LIMIT * np.hypot(*errors)
    )
    # An animal that helps to predict itself would score higher.
    own = draws_of(runs["a + b"]).mean(axis=(0, 1)) @ np.array([each.ravel() for each in layers.values()])
    cells = ((5_000_000 - tracks["y"]) // 100 * 6 + (tracks["x"] - 500_000) // 100).astype(int)
    assert (
        special.log_softmax(own, axis=1)[tracks["id"].str[1].astype(int), cells].sum()
        > found["elpd"][0] + LIMIT * errors[0]
    )


@pytest.mark.slow
def test_repeated_fixes_do_not_favour_noise_and_still_find_what_is_real(fit, client, tmp_path):
    rng = np.random.default_rng(0)
    layers = {name: field(90, 1, rng) for name in ("z", "real", "noise")}
    once = pd.concat(
        [select(f"A{n}", rng.normal(0.5, 0.3) * layers["z"] + 0.4 * layers["real"], 150, rng) for n in range(5)]
    )
    raster = write_raster(tmp_path / "layers.tif", layers)
    often = once.iloc[np.repeat(np.arange(len(once)), 25)]

    def gains(tracks, dependence, formulas=("z", "z + real", "z + real + noise")):
        of_fits = ["not-converged"]
        if tracks is often and dependence == "none":
            of_fits.append("autocorrelated-fixes")
        runs = {}
        for formula in formulas:
            model = dmove.RSF(formula, domain="raster", dependence=dependence)
            runs[formula] = fit(tracks, raster, model, draws=100, warns=of_fits)
        of_comparison = ["comparison-assumes-independence"] if dependence == "none" else []
        with warning_of("not-converged", *of_comparison):
            ranking = dmove.compare(runs, client=client)
        return np.diff(ranking.set_index("run").loc[list(formulas), "elpd"])

    right = gains(once, "none")
    allowed = gains(often, "spatial")
    naive = gains(often, "none")
    assert allowed[0] == pytest.approx(right[0], rel=0.35)
    assert allowed[1] == pytest.approx(right[1], abs=2)
    assert naive[1] > right[1] + 10
    respelt = gains(often, "spatial", ("I(1000 * z + 5 + 0 * noise) + real", "z + real + noise"))
    assert respelt[0] == pytest.approx(allowed[1], abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ssf", "linear", "hidden"])
def test_movement_models_gain_what_their_posteriors_imply(fit, client, tmp_path, kind):
    """With a fixed term that is nearly normal, the gain over all animals is about z^2 / 2."""
    rng = np.random.default_rng(0)
    z = field(120, 2, rng)
    layers = {"z": z, "other": field(120, 2, rng)}
    if kind == "ssf":
        tracks = pd.concat([ssf_walk(f"A{n}", z, 250, rng, 2, 0.1, 0.2, 0.5) for n in range(4)])
        models = [dmove.SSF(each, dependence="none") for each in ("other", "other + z")]
    else:
        walks = [ctds_walk(z, 250, rng, static=0.4) for _ in range(4)]
        tracks = pd.concat([observe(f"A{n}", *w, np.arange(0, w[0][-1], 0.5), rng) for n, w in enumerate(walks)])
        models = [dmove.CTDS(each, path=kind) for each in ("other", "other + z")]
    raster = write_raster(tmp_path / "layers.tif", layers)
    small = fit(tracks, raster, models[0])
    large = fit(tracks, raster, models[1], fixed="z")
    with warning_of("comparison-assumes-independence"):
        found = dmove.compare(small, large, client=client)
    slope = rows_of(large, "mu").loc["z"]
    assert found["run"][0] == large.address
    assert -found["difference"][1] == pytest.approx((slope["mean"] / slope["sd"]) ** 2 / 2, rel=0.3)


def test_the_command_ranks_runs_and_refuses_those_of_other_data(study, tmp_path):
    def fitted(name, *more, warns=(), **options):
        study.out = tmp_path / name
        command = study.command("--draws", "10", "--max-sweeps", "10", *more, **options)
        run(*command, status=3, warns=["not-converged", *warns])
        return study.out

    def refusal(*runs):
        return run("compare", *runs, error="runs-differ").said["runs-differ"]

    first = fitted("first")
    run("compare", first, first, error="too-few-runs")
    assert "their animals: A5" in refusal(first, fitted("fewer", "--exclude", "A5"))
    assert "their fixes, as for A0" in refusal(
        first, fitted("shorter", tracks=study.write(study.fixes[1:], "short.csv"))
    )
    assert "same --domain" in refusal(first, fitted("hull", "--domain", "mcp"))
    assert "--dependence" in refusal(first, fitted("independent", "--dependence", "none"))
    unused = (
        np.bincount(((5_000_000 - study.fixes["y"]) // 100 * 15 + (study.fixes["x"] - 500_000) // 100).astype(int)) == 0
    )
    holed = np.where(unused.reshape(15, 15), np.nan, study.layers["cover"])
    more = ["--raster", f"ndvi={write_raster(tmp_path / 'ndvi.tif', holed)}"]
    larger = fitted("larger", *more, formula="elev + ndvi", warns=["classes-as-numbers"])
    assert "I(elev + 0 * ndvi)" in refusal(first, larger)
    masked = fitted("masked", *more, formula="I(elev + 0 * ndvi)")
    found = table(run("compare", larger, masked, "--format", "csv", status=3, warns=["not-converged"]).stdout)
    assert (list(found["run"]), found["difference"][0]) == ([str(masked), str(larger)], 0)


@pytest.mark.parametrize("route", ["resample", "joint"])
def test_a_fold_forgets_the_animal_that_it_starts_with(fit, client, tmp_path, route):
    """The fit's states, from which a fold starts, are unlike its own, since one animal widens them."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((12, 12))
    tracks = pd.concat([select(f"A{n}", b * z, 150, rng) for n, b in enumerate([*rng.normal(0.5, 0.1, 9), -2])])
    whole = fit(tracks, write_raster(tmp_path / "z.tif", {"z": z}), dmove.RSF("z", domain="raster", dependence="none"))
    study = folds.FoldInputs.of(whole._run)
    model = study.run.members.hierarchy(dict(list(study.stage_ones.items())[:-1]), ["z"])
    trace = pool_again(model, study.start[:, :-1], route, rng).trace
    found = {"mu": trace.coefficients[:, :, 0, 0], "sigma": np.sqrt(trace.covariance[:, :, 0, 0, 0])}

    def error(reference):
        own = [(each, diagnose(each)[0], draws_of(reference, name)) for name, each in found.items()]
        assert min(size for _, size, _ in own) >= 30
        return np.abs([quantile_errors(*each, reference_size=1000) for each in own]).max()

    assert error(dmove.pool(whole, exclude="A9", client=client)) < LIMIT < error(whole)
