"""Intervals for fixes that are not independent."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, fixes_at, rows_of, run, select, write_raster
from walks import field, ssf_walk

import dmove
from dmove.inference.dependence.widening import widened
from dmove.inference.posterior import Posterior
from dmove.runs.finished import FinishedRun

ROOT = Path(__file__).parents[2]
SIDE, REPEATS = 90, 9


@pytest.fixture(scope="module")
def landscape(tmp_path_factory):
    rng = np.random.default_rng(0)
    layers = {"z": field(SIDE, 1, rng), "cover": np.digitize(field(SIDE, 1, rng), [0, 1])}
    layers["cover"][:30, :30][rng.random((30, 30)) < 0.6] = 3  # A marsh that no animal enters.
    return layers, write_raster(tmp_path_factory.mktemp("landscape") / "layers.tif", layers)


def independent_fixes(layers, animals, count, seed):
    rng = np.random.default_rng(seed)
    liking = np.array([0, 0.5, -0.5, -np.inf])[layers["cover"]]
    return pd.concat([select(f"A{n}", liking + rng.normal(0.5, 0.3) * layers["z"], count, rng) for n in range(animals)])


def repeated(fixes):
    """Nine copies of each fix say no more than one does, so the right factor on every interval is three."""
    return fixes.iloc[np.repeat(np.arange(len(fixes)), REPEATS)]


def factors(result):
    table = result.animals().filter(like="widened[")
    return table.rename(columns=lambda name: name[8:-1])


def assert_factors_are(expected, found):
    logs = np.log(found / expected)
    assert (logs.mean().abs() < LIMIT * logs.sem() + 0.03).all()  # The allowance for doubt adds up to 3%.
    assert logs.sem().max() < 0.05


def test_independent_fixes_are_left_alone(fit, landscape):
    layers, raster = landscape
    arguments = independent_fixes(layers, 8, 200, 1), raster
    ours, plain = (fit(*arguments, dmove.RSF("z", domain="raster", dependence=each)) for each in (None, "none"))
    assert np.array_equal(draws_of(ours), draws_of(plain))
    assert "no interval was widened" in run("summary", ours.address).stdout
    assert "taken as independent" in run("summary", plain.address).stdout


@pytest.mark.parametrize("intercept", ["conditioned", "pooled"])
def test_copies_of_fixes_add_nothing(fit, landscape, intercept):
    """With classes, an interaction, and a class that is never used."""
    (layers, raster), formula = landscape, "I(z + 5) + C(cover, base=0) + z:I(cover == 1)"
    fixes = independent_fixes(layers, 10, 150, 2)

    def fitted(tracks, dependence):
        model = dmove.RSF(formula, domain="raster", intercept=intercept, dependence=dependence)
        return fit(tracks, raster, model, draws=250, warns=["never-used"])

    ours, once = fitted(repeated(fixes), "spatial"), fitted(fixes, "none")
    terms = ["I(z + 5)", "cover[1]", "cover[2]", "z:I(cover == 1)"]
    assert_factors_are(3, factors(ours)[terms])
    for parameter in ("mu", "beta"):
        found, right = (rows_of(each, parameter).loc[terms] for each in (ours, once))
        assert np.exp(np.log(found["sd"] / right["sd"].to_numpy()).mean()) == pytest.approx(1, abs=0.15)
        assert ((found["mean"] - right["mean"].to_numpy()) / found["sd"]).abs().max() < 0.6
    assert rows_of(ours, "mu").at["cover[3]", "flag"] == "never used"

    # The bound on the marsh is that of the fixes without their copies, which is log 9 higher.
    def bounds(result):
        view = FinishedRun.open(result.address)
        alone = map(view.animal_alone, view.animal_ids)
        return np.array([np.quantile(one.draws[:, one.terms.index("cover[3]")], 0.95) for one in alone])

    assert (bounds(ours) - bounds(once)).mean() == pytest.approx(0, abs=0.4)


@pytest.mark.parametrize("intercept", ["conditioned", "pooled"])
def test_a_widened_likelihood_has_the_widened_draws(fit, landscape, intercept):
    """The two routes of stage two use one each."""
    layers, raster = landscape
    model = dmove.RSF("I(z + 5) + C(cover, base=3)", domain="raster", intercept=intercept)
    warns = ["base-class-unused", "base-class-never-used", "not-converged"]
    result = fit(independent_fixes(layers, 1, 300, 3), raster, model, draws=20, warns=warns)
    one = FinishedRun.open(result.address).animal_fit("A0").stage_one
    wide = widened(one, 4.0 + np.arange(len(one.terms)))
    before, after = (
        Posterior(each.components[0].likelihood, each.working_prior)(each.draws[:200]) for each in (one, wide)
    )
    assert after - after[0] == pytest.approx(before - before[0], abs=0.01)
    place = one.terms.index("I(z + 5)")
    assert wide.draws[:, place].std() == pytest.approx(np.sqrt(4 + place) * one.draws[:, place].std())
    # The base was never used, yet the differences between the other classes are known, and are widened alike.
    contrast = [np.diff(each.draws[:, -2:]).std() for each in (one, wide)]
    assert contrast[1] == pytest.approx(np.sqrt(3 + len(one.terms)) * contrast[0])


def test_animals_that_go_together_are_worth_one(fit, landscape):
    """A herd of eight with the same fixes. Its mean is known as well as one member's, and no better."""
    layers, raster = landscape
    leader = independent_fixes(layers, 1, 300, 4)
    herd = pd.concat([leader.assign(id=f"A{n}", sex="fm"[n % 2]) for n in range(8)])
    alone = rows_of(fit(leader, raster, dmove.RSF("z", domain="raster", dependence="none")), "beta")["sd"].iloc[0]
    plain, ours = (fit(herd, raster, dmove.RSF("z", domain="raster", dependence=each)) for each in ("none", None))
    assert rows_of(plain, "mu")["sd"].iloc[0] < 0.5 * alone
    assert rows_of(ours, "mu")["sd"].iloc[0] == pytest.approx(alone, rel=0.15)
    # The error is common to both sexes, so their difference does not have it.
    by_sex = [dmove.pool(each, by="sex") for each in (plain, ours)]
    assert rows_of(by_sex[1], "effect")["sd"].iloc[0] == pytest.approx(
        rows_of(by_sex[0], "effect")["sd"].iloc[0], rel=0.15
    )
    assert rows_of(by_sex[1], "group_mean")["sd"].min() > 0.9 * alone


@pytest.mark.parametrize(
    ("formula", "twin", "change", "twin_change"),
    [
        ("a + b", "a + I(b - a)", [1, 1], [1, 0]),
        ("C(c, base=0)", "C(c, base=1)", [-1, 1], [0, 1]),
    ],
)
def test_a_contrast_is_no_narrower_for_being_spread_over_two_terms(fit, tmp_path, formula, twin, change, twin_change):
    """Each term alone is known only from fine detail, where the fixes hardly cluster. The contrast is a broad trend."""
    rng = np.random.default_rng(8)
    broad = field(150, 8, rng)
    layers = {name: broad + 0.25 * rng.standard_normal(broad.shape) for name in "ab"}
    layers["c"] = np.where(rng.random(broad.shape) < 0.03, 0, 1 + (broad > 0))
    arguments = select("A", 1.5 * field(150, 6, rng), 500, rng), write_raster(tmp_path / "r.tif", layers)

    def sd(formula, change, dependence=None):
        return (draws_of(fit(*arguments, dmove.RSF(formula, domain="raster", dependence=dependence))) @ change).std()

    assert sd(twin, twin_change) > 2.5 * sd(twin, twin_change, "none")
    assert sd(formula, change) == pytest.approx(sd(twin, twin_change), rel=0.25)


def test_a_small_favourite_patch_in_a_large_domain_is_not_taken_for_clustering(fit, tmp_path):
    rng = np.random.default_rng(9)
    layers = {"z": field(1000, 3, rng), "pool": np.zeros((1000, 1000))}
    layers["pool"][400:404, 611:615] = 1
    fixes = pd.concat([select(f"A{n}", 8 * layers["pool"] + 0.3 * layers["z"], 200, rng) for n in range(4)])
    raster = write_raster(tmp_path / "r.tif", layers)
    result = fit(fixes, raster, dmove.RSF("z + pool", domain="raster"), draws=20, warns=["not-converged"])
    assert factors(result).empty


def test_an_animal_that_met_only_the_base_class_is_pooled_with_the_rest(fit, tmp_path):
    rng = np.random.default_rng(10)
    cover = rng.integers(2, size=(40, 40)) * (np.arange(40) < 20)
    fixes = [fixes_at(f"A{n}", rng.integers(40, size=60), rng.integers(20, size=60) + 20 * (n == 0)) for n in range(5)]
    raster = write_raster(tmp_path / "k.tif", cover)
    result = fit(repeated(pd.concat(fixes)), raster, dmove.RSF("C(k, base=0)"), draws=20, warns=["not-converged"])
    assert list(factors(result)["k[1]"].isna()) == [True, False, False, False, False]
    assert np.isfinite(draws_of(result)).all()


def test_steps_that_are_walked_again_add_nothing(fit, tmp_path):
    rng = np.random.default_rng(5)
    z = np.tanh(field(120, 1.5, rng))
    walks = []
    for number in range(8):
        walk = ssf_walk(f"A{number}", z, 250, rng, 2, 0.2, 0.2, 0.7)
        walk["tod"] = rng.choice(["day", "night"], len(walk))
        walks += [walk.assign(time=walk["time"] + pd.Timedelta(days=30 * n)) for n in range(4)]
    result = fit(
        pd.concat(walks), write_raster(tmp_path / "z.tif", z), dmove.SSF("z + z:tod + log_step:start(z)"), draws=250
    )
    assert_factors_are(2, factors(result))


def test_the_widening_is_stated_and_follows_into_every_result(landscape, tmp_path, client):
    (layers, raster), out = landscape, tmp_path / "run"
    repeated(independent_fixes(layers, 5, 100, 6)).to_csv(tmp_path / "tracks.csv", index=False)
    command = ["fit", "rsf", tmp_path / "tracks.csv", "--raster", raster, "--formula", "z", "--domain", "raster"]
    shown = run(*command, "--out", out)
    result = dmove.open(out)
    factor = f"{factors(result)['z'].median():.1f}"
    assert [line.split()[:2] for line in shown.stdout.splitlines()].count(["z", factor]) == 1
    assert "--thin" not in shown.stderr
    (stored,) = json.loads(run("summary", out, "--format", "json").stdout)["widening"]
    assert list(stored["animals"].values()) == list(factors(result)["z"])
    page = Path(result.report(tmp_path / "report.html")).read_text()
    assert f"by a factor of {factor} for z" in page
    assert "Chandler RE" in page
    ratio = result.relative_selection({"z": 1}, {"z": 0})
    assert ratio["log_sd"][0] == pytest.approx(rows_of(result, "mu")["sd"].iloc[0])
    assert np.array_equal(draws_of(dmove.pool(out, client=client)), draws_of(result))
    assert len(result.validate(client=client)) == 5
    refusal = run(*command, "--out", out, "--dependence", "none", error="would-replace-run")
    assert "dependence" in refusal.said["would-replace-run"].replace(str(out), "")


def test_validation_does_not_blame_a_right_model_for_clustered_fixes(fit, landscape, client):
    """All animals select alike, so nothing but their own clustering can widen the bands."""
    (layers, raster), rng = landscape, np.random.default_rng(7)
    fixes = pd.concat([select(f"A{n}", 0.5 * layers["z"], 100, rng) for n in range(12)])
    scores = fit(repeated(fixes), raster, dmove.RSF("z", domain="raster")).validate(client=client)["calibration"]
    assert 0.95 - scores.mean() < LIMIT * scores.sem() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rsf", "ssf"])
def test_a_known_truth_is_covered_where_the_plain_intervals_miss_it(kind):
    benchmark = runpy.run_path(str(ROOT / "benchmarks/dependence.py"))
    rows = pd.concat([benchmark["one_study"](seed, "truth", kind, domain="disc") for seed in range(8)])
    ours, plain = (benchmark["judge"](rows).loc[("beta", each)] for each in ("spatial", "none"))
    assert abs(ours["coverage"] - 0.95) < LIMIT * ours["se"] < 0.2
    assert 0.95 - plain["coverage"] > LIMIT * plain["se"]
