"""Whole fits against the exact posterior of a small hierarchy, on both routes and under every kind of prior."""

import importlib
import threading

import exact
import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, fixes_at, refused, rows_of, said, select, worst_error, write_raster
from scipy import special

import dmove
from dmove.common.progress import COMPILING
from dmove.inference.compiling import entry_point
from dmove.inference.stage_two import joint
from dmove.runs import cluster

ELEV = np.array([[310.0, 350, 420, 380], [330, 460, 400, 360]])
COVER = np.array([[1, 1, 1, 2], [1, 1, 2, 2]])
# The fixes of C lie in the two left columns, so its box lacks class 2. B never uses that class.
CELLS = {"A": [0, 2, 5, 6, 7, 5, 3], "B": [0, 4, 2, 1, 4], "C": [0, 5, 5, 1, 4], "D": [0, 7, 6, 5, 5, 2]}
DOMAINS = {"A": range(8), "B": [0, 1, 2, 4, 5, 6], "C": [0, 1, 4, 5], "D": range(8)}
TRACKS = pd.concat([fixes_at(animal, *np.divmod(cells, 4)) for animal, cells in CELLS.items()])
ROWS = np.array([ELEV.ravel(), COVER.ravel() == 2])
AT_FIXES = ELEV.ravel()[np.concatenate(list(CELLS.values()))]
AGE = np.array([1.0, 2, 4, 9])
SIZE = 400_000
# The eight values of ELEV are whole numbers, and the priors are narrow enough for the reference to sample them.
TOY_WARNINGS = ["classes-as-numbers", "mostly-prior"]
DEPLETION = ["depleted-draws", "not-converged"]


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "habitat.tif", {"elev": ELEV, "cover": COVER})


def reference(seed=0, **prior):
    draws = exact.reported(
        exact.from_prior(SIZE, 4, 2, np.random.default_rng(seed), **prior), np.diag([1 / AT_FIXES.std(), 1])
    )
    total = 0
    for beta, (animal, cells) in zip(draws["beta"].transpose(1, 0, 2), CELLS.items(), strict=True):
        eta = beta @ ROWS
        total += eta[:, cells].sum(axis=1) - len(cells) * special.logsumexp(eta[:, list(DOMAINS[animal])], axis=1)
    return draws, exact.weights(total)


PRIORS = {
    "half-t": ({"sigma_scale": 0.7}, {"half_t": 0.7}),
    "half-t diagonal": ({"sigma_scale": 0.7, "covariance": "diagonal"}, {"half_t": 0.7, "diagonal": True}),
    "Wishart": ({"wishart_scale": 0.3}, {"wishart": 0.3}),
    "Wishart diagonal": ({"wishart_scale": 0.3, "covariance": "diagonal"}, {"wishart": 0.3, "diagonal": True}),
}
MODEL = dmove.RSF("elev + C(cover, base=1)", domain="bbox")


@pytest.mark.parametrize("route", ["resample", "joint"])
@pytest.mark.parametrize("name", PRIORS)
def test_both_routes_reach_the_exact_posterior(fit, raster, name, route):
    ours, theirs = PRIORS[name]
    # Under a half-t prior, so few fixes deplete the draws for resampling. The comparison allows for their number.
    may_warn = DEPLETION if route == "resample" and "half_t" in theirs else []
    prior = dmove.Prior(mu_sd=1, **ours)
    result = fit(TRACKS, raster, MODEL, prior=prior, stage_two=route, draws=2500, warns=TOY_WARNINGS, may_warn=may_warn)
    assert result.route == route
    assert worst_error(result, *reference(**theirs)) < LIMIT


@pytest.mark.parametrize("route", ["resample", "joint"])
@pytest.mark.slow
def test_predictors_reach_the_exact_posterior_and_a_wrong_target_is_caught(fit, raster, route):
    animals = pd.DataFrame({"id": list(CELLS), "age": AGE})
    prior = dmove.Prior(mu_sd=1, sigma_scale=0.7)
    options = {"prior": prior, "by": "age", "animals": animals, "stage_two": route, "draws": 2500}
    may_warn = DEPLETION if route == "resample" else []
    result = fit(TRACKS, raster, MODEL, **options, warns=TOY_WARNINGS, may_warn=may_warn)

    def error(half_t):
        draws, weights = reference(half_t=half_t, predictor=AGE / AGE.std())
        return worst_error(result, draws | {"effect": draws["effect"] / AGE.std()}, weights)

    assert error(0.7) < LIMIT < error(0.4)


@pytest.mark.parametrize("route", ["resample", "joint"])
def test_the_pooled_intercept_is_centred_and_transformed_back(fit, raster, route):
    prior = dmove.Prior(mu_sd=0.5, wishart_scale=0.1)
    model = dmove.RSF("elev", domain="bbox", intercept="pooled")
    result = fit(TRACKS, raster, model, prior=prior, stage_two=route, draws=2500, warns=TOY_WARNINGS)

    def error(centre):
        to_typed = np.linalg.inv([[1, centre], [0, AT_FIXES.std()]])
        draws = exact.reported(exact.from_prior(SIZE, 4, 2, np.random.default_rng(0), mu_sd=0.5, wishart=0.1), to_typed)
        total = 0
        for beta, (animal, cells) in zip(draws["beta"].transpose(1, 0, 2), CELLS.items(), strict=True):
            eta = np.minimum(beta[:, :1] + beta[:, 1:] * ELEV.ravel(), 100)
            total += eta[:, cells].sum(axis=1) - np.exp(eta[:, list(DOMAINS[animal])]).sum(axis=1)
        return worst_error(result, draws, exact.weights(total))

    assert list(rows_of(result, "mu").index) == ["Intercept", "elev"]
    assert error(AT_FIXES.mean()) < LIMIT < error(AT_FIXES.mean() + 60)


SCALE_MATRIX = [[1.0, 0.6, -0.3], [0.6, 0.8, 0.1], [-0.3, 0.1, 0.5]]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({"sigma_scale": 1}, {"half_t": 1}), ({"wishart_scale": SCALE_MATRIX}, {"wishart": SCALE_MATRIX})],
    ids=["half-t", "Wishart"],
)
@pytest.mark.slow
def test_rare_classes_move_with_their_regression_on_the_others(fit, tmp_path, monkeypatch, ours, theirs):
    counts, shears, sweep = np.array([[2, 5, 0, 0], [3, 0, 1, 0], [1, 2, 3, 1]]), [], joint.kernel.sweeps

    def watched(nodes, moves, *state):
        shears.append((moves.kind == joint.kernel.SHEAR).sum())
        sweep(nodes, moves, *state)

    monkeypatch.setattr(joint.kernel, "sweeps", watched)
    tracks = pd.concat(
        [fixes_at(animal, [0] * own.sum(), np.repeat(range(4), own)) for animal, own in zip("ABC", counts, strict=True)]
    )
    raster, model = write_raster(tmp_path / "cover.tif", [[1, 2, 3, 4]]), dmove.RSF("C(cover, base=1)", domain="raster")
    prior = dmove.Prior(mu_mean=-0.5, mu_sd=1, **ours)
    result = fit(tracks, raster, model, prior=prior, stage_two="joint", draws=2500, warns=["few-fixes", "mostly-prior"])
    draws = exact.reported(exact.from_prior(1_500_000, 3, 3, np.random.default_rng(0), mu_mean=-0.5, **theirs))
    log_share = special.log_softmax(np.pad(draws["beta"], [(0, 0), (0, 0), (1, 0)]), axis=2)
    assert shears[-1] > 0
    assert worst_error(result, draws, exact.weights((counts * log_share).sum(axis=(1, 2)))) < LIMIT


@pytest.mark.slow
def test_an_animal_that_never_uses_the_base_class(fit, tmp_path):
    """Its other classes are known against each other and free together, so the joint route moves along that ridge."""
    counts = np.array([[0, 60, 60], [3, 2, 2]])
    tracks = pd.concat(
        [fixes_at(animal, [0] * own.sum(), np.repeat(range(3), own)) for animal, own in zip("AB", counts, strict=True)]
    )
    model, prior = dmove.RSF("C(cover, base=1)", domain="raster"), dmove.Prior(mu_sd=2, wishart_scale=1.5)
    raster = write_raster(tmp_path / "cover.tif", [[1, 2, 3]])
    result = fit(tracks, raster, model, prior=prior, stage_two="joint", warns=["mostly-prior"])
    draws = exact.reported(exact.from_prior(3_000_000, 2, 2, np.random.default_rng(0), mu_sd=2, wishart=1.5))
    log_share = special.log_softmax(np.pad(draws["beta"], [(0, 0), (0, 0), (1, 0)]), axis=2)
    assert worst_error(result, draws, exact.weights((counts * log_share).sum(axis=(1, 2)))) < LIMIT


@pytest.fixture
def sparse(tmp_path):
    """Alike animals with eight fixes for four terms."""
    rng = np.random.default_rng(0)
    layers = dict(zip("abcd", rng.standard_normal((4, 12, 12)), strict=True))
    tracks = pd.concat([select(f"A{n}", layers["a"] - layers["b"], 8, rng) for n in range(12)])
    return tracks, write_raster(tmp_path / "sparse.tif", layers), dmove.RSF("a + b + c + d", domain="raster")


def test_a_depleted_pool_is_cured_unasked(fit, sparse):
    result = fit(*sparse)
    summary = result.summary()
    assert (result.route, result.problems) == ("joint", [])
    assert result.animals()["distinct_draws"].min() < 400
    assert summary["ess_bulk"].min() >= 400
    assert summary["r_hat"].max() <= 1.01


def test_spare_threads_share_the_chains_and_change_no_draw(fit, sparse, monkeypatch):
    threads, sweep = set(), joint.kernel.sweeps
    monkeypatch.setattr(joint.kernel, "sweeps", lambda *state: (threads.add(threading.get_ident()), sweep(*state)))
    monkeypatch.setattr(joint, "WORTH_A_THREAD", -1)
    with cluster.connect("threads", 1) as one_thread:
        alone = fit(*sparse, draws=150, max_sweeps=300, client=one_thread, warns=["not-converged"])
    assert (alone.route, len(threads)) == ("joint", 1)
    threads.clear()
    shared = fit(*sparse, draws=150, max_sweeps=300, warns=["not-converged"])
    assert len(threads) == 2
    assert np.array_equal(draws_of(shared), draws_of(alone))
    assert shared.summary().equals(alone.summary())
    assert shared.animals().equals(alone.animals())


def test_only_a_run_that_compiles_says_so(fit, sparse, tmp_path, monkeypatch, capsys):
    """A small function stands beside the sweeps, which take long to compile. Each run loads it anew."""
    (tmp_path / "small.py").write_text("def small():\n    return 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    fit(*sparse, stage_two="joint", draws=10, warns=["not-converged"])
    sweeps, told = joint.kernel.sweeps, []
    for _ in range(2):
        capsys.readouterr()
        small = entry_point(importlib.import_module("small").small)
        monkeypatch.setattr(joint.kernel, "sweeps", lambda *state, small=small: (small(), sweeps(*state)))
        fit(*sparse, stage_two="joint", draws=10, warns=["not-converged"])
        told.append(capsys.readouterr().err.count(COMPILING))
    assert told == [1, 0]


def test_a_depleted_pool_is_reported_when_resampling_is_forced(fit, sparse):
    result = fit(*sparse, stage_two="resample", warns=DEPLETION)
    animals = result.animals().set_index("animal")
    assert result.notices[0].code == "depleted-draws"
    assert f"{animals['distinct_draws'].idxmin()} (" in result.problems[0]
    beta = result.summary().query("parameter == 'beta'")
    assert (beta["ess_bulk"].to_numpy() <= animals.loc[beta["animal"], "distinct_draws"].to_numpy() + 0.05).all()


def test_a_spent_budget_names_what_has_not_converged(fit, sparse):
    result = fit(*sparse, stage_two="joint", draws=150, max_sweeps=150, warns=["not-converged"])
    worst = result.summary().sort_values("ess_bulk").iloc[0]
    assert "150 sweeps" in result.problems[0]
    assert worst["term"] in result.problems[0]


def test_classes_that_the_data_barely_inform_are_flagged(fit, tmp_path):
    rng = np.random.default_rng(0)
    cover = np.repeat([1, 2, 3], [60, 30, 10]).reshape(10, 10)
    tracks = pd.concat([select(f"A{n}", np.array([0, 0, 0.5, -99])[cover], 60, rng) for n in range(4)])
    rasters = {"cover": write_raster(tmp_path / "cover.tif", cover)}
    result = fit(tracks, rasters, dmove.RSF("C(cover, base=1)", domain="raster"), warns=["never-used"])
    assert not result.problems
    assert dict(rows_of(result, "mu")["flag"]) == {"cover[2]": "", "cover[3]": "never used"}
    assert "cover[3]" in said(result)["never-used"]


def test_a_prior_on_the_wrong_scale_is_flagged(fit, study):
    model = dmove.RSF("I(elev / 1e4)", domain="raster")
    result = fit(study.tracks, study.raster, model, prior=dmove.Prior(standardize=False), warns=["mostly-prior"])
    assert rows_of(result, "mu")["flag"].item() == "mostly prior"


def test_one_animal_has_beta_rows_only(fit, study):
    result = fit(study.fixes.query("id == 'A5'"), study.raster, dmove.RSF("elev", domain="raster"))
    assert list(result.summary()["parameter"]) == ["beta"]
    assert not result.problems


def test_groups_and_effects_agree(fit, study):
    tracks = study.fixes.assign(sex=np.where(study.fixes["id"] < "A2", "f", "m"))
    posterior = fit(tracks, study.raster, dmove.RSF("elev", domain="raster"), by="sex").to_datatree()["posterior"]
    female, male = (posterior["group_mean"].sel(group=f"sex[{sex}]").to_numpy() for sex in "fm")
    assert male - female == pytest.approx(posterior["effect"].sel(predictor="sex[m]").to_numpy())
    assert (2 * female + 4 * male) / 6 == pytest.approx(posterior["mu"].to_numpy())


@pytest.mark.parametrize(
    ("by", "code", "fact"),
    [
        ("weight", "unknown-variable", "trait 'weight'"),
        ("dop", "trait-varies-within-animal", "dop"),
        ("site", "constant-predictor", "site"),
        ("age", "trait-missing", "A0"),
        ("rank + I(2 * rank)", "collinear-predictors", "rank"),
    ],
)
def test_bad_predictors_are_explained(fit, study, by, code, fact):
    rank = study.fixes["id"].str[1].astype(int)
    tracks = study.fixes.assign(dop=study.fixes["x"], site=1, age=rank.where(rank > 0), rank=rank)
    with refused(code, fact):
        fit(tracks, study.raster, dmove.RSF("elev"), by=by)


def test_an_uncentred_square_that_the_prior_holds_back_is_flagged(fit, tmp_path):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((20, 20))
    arguments = select("A", -0.5 * z**2, 80, rng), write_raster(tmp_path / "elev.tif", 3000 + 100 * z)
    raw = fit(*arguments, dmove.RSF("elev + I(elev**2)", domain="raster"), warns=["held-back-by-the-prior"])
    centred = fit(*arguments, dmove.RSF("elev + I((elev - 3000)**2)", domain="raster"))
    assert set(raw.summary()["flag"]) == {"held back by the prior"}
    assert set(centred.summary()["flag"]) == {""}


def test_a_group_that_never_meets_a_class_is_flagged_and_may_have_no_terms_at_all(fit, tmp_path):
    rng = np.random.default_rng(0)
    cover = np.ones((10, 20))
    cover[:, 10:15] = 2
    tracks = pd.concat(
        [select(f"A{n}", np.zeros((10, 20 if n < 3 else 10)), 60, rng).assign(sex="fm"[n // 3]) for n in range(6)]
    )
    raster = write_raster(tmp_path / "cover.tif", cover)
    result = fit(tracks, raster, dmove.RSF("C(cover, base=1)", domain="bbox"), by="sex", warns=["mostly-prior"])
    assert dict(rows_of(result, "group_mean")["flag"]) == {"cover[2]:sex[f]": "", "cover[2]:sex[m]": "mostly prior"}
    assert rows_of(result, "mu")["flag"].item() == "mostly prior"
    assert list(rows_of(result, "beta")["flag"]) == [""] * 3 + ["not available"] * 3
