"""Pools that are drawn anew for outlying animals, against quadrature and the joint route."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, fixes_at, quantile_errors, select, worst_error, write_raster
from scipy import special, stats

import dmove
from dmove.inference.stage_two import renewal
from dmove.results.text import summary_text
from dmove.runs.finished import FinishedRun

MU, SIGMA, BETA = np.linspace(-6, 4, 501), np.geomspace(0.1, 25, 150), np.linspace(-60, 20, 3201)


def two_cells(counts, folder):
    """Each animal's uses of two classes."""
    tracks = pd.concat([fixes_at(f"A{n}", [0] * sum(own), np.repeat([0, 1], own)) for n, own in enumerate(counts)])
    return tracks, write_raster(folder / "cover.tif", [[1, 2]]), dmove.RSF("C(cover, base=1)", domain="raster")


def last_animals_posterior(counts, mu_sd, sigma_density):
    """Given mu and sigma the animals are independent, so three sums give it, as weights on BETA."""
    likelihoods = np.exp(special.log_expit(np.column_stack([-BETA, BETA])) @ np.transpose(counts))
    likelihoods /= likelihoods.max(axis=0)
    weights, prior = np.zeros(len(BETA)), sigma_density * SIGMA
    for mu in MU:
        density = np.exp(-0.5 * np.square((BETA - mu) / SIGMA[:, None])) / SIGMA[:, None]
        weights += stats.norm.pdf(mu, 0, mu_sd) * prior * (density @ likelihoods[:, :-1]).prod(axis=1) @ density
    return weights * likelihoods[:, -1]


def last_animal(result):
    return draws_of(result)[:, :, -1], result.summary().query("parameter == 'beta'")["ess_bulk"].iloc[-1]


def renewed_animals(result):
    """Return the animals whose draws were renewed, which are the only ones that the summary's last line names."""
    run = FinishedRun.open(result.address)
    words = re.findall(r"\w+", summary_text(run).splitlines()[-1])
    return [animal for animal in run.animal_ids if animal in words]


def test_an_animal_that_a_tight_population_pulls_back_needs_no_joint_route(fit, tmp_path):
    counts = [[20, 20]] * 4 + [[17, 23], [23, 17], [19, 21], [12, 0]]
    arguments, prior = two_cells(counts, tmp_path), dmove.Prior(mu_sd=1, wishart_scale=0.25, wishart_df=30)
    result = fit(*arguments, prior=prior)

    def error(scale):
        exact = last_animals_posterior(counts, 1, stats.invgamma(15, scale=15 * scale).pdf(SIGMA**2) * SIGMA)
        return np.abs(quantile_errors(*last_animal(result), BETA, exact)).max()

    assert (result.route, result.problems) == ("resample", [])
    assert "A7" in renewed_animals(result)
    assert error(0.25) < LIMIT < error(0.4)
    not_renewed = fit(*arguments, prior=prior, stage_two="resample", warns=["depleted-draws", "not-converged"])
    assert not_renewed.animals()["distinct_draws"].iloc[-1] < 400


def test_the_bridge_finds_the_ratio_of_two_normal_evidences():
    """Draws of exp(-b^2 / 2) and of exp(-2 (b - 1)^2), whose integrals are as 2 to 1."""
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        b = np.concatenate([rng.normal(1, 0.5, 2000), rng.normal(0, 1, 2000)])
        found.append(renewal._log_evidence_ratio(b**2 / 2 - 2 * (b - 1) ** 2, 2000))
    assert abs(np.mean(found) - np.log(2)) < LIMIT * stats.sem(found) < 0.03


def test_the_flat_tail_of_an_unused_class_survives(fit, tmp_path):
    """With few animals sigma has a heavy tail, which draws from near the usual population would never reach."""
    counts = [[30, 30], [45, 15], [15, 45], [50, 10], [22, 38], [38, 22], [30, 0]]
    exact = last_animals_posterior(counts, 10, stats.t(2).pdf(SIGMA))
    cut = np.interp(0.005, (np.cumsum(exact) - exact / 2) / exact.sum(), BETA)
    results = [fit(*two_cells(counts, tmp_path), seed=seed) for seed in range(12)]
    draws, sizes = zip(*(last_animal(result) for result in results if renewed_animals(result)), strict=True)
    error = np.sqrt(0.005 * np.mean(1 / np.array(sizes)) / len(sizes))
    assert abs(np.mean(np.array(draws) < cut) - 0.005) < LIMIT * error
    assert LIMIT * error < 0.005, "too few runs were renewed to notice a missing tail"


@pytest.mark.parametrize("intercept", ["conditioned", "pooled"])
def test_with_predictors_and_a_class_that_the_outlier_never_met(fit, tmp_path, intercept):
    rng = np.random.default_rng(0)
    z, cover = rng.standard_normal((10, 20)), np.repeat([[1, 2]], 10, axis=0).repeat(10, axis=1)
    tracks = [select(f"A{n:02}", rng.normal(0, 0.7) * z + rng.normal(0, 0.7) * cover, 200, rng) for n in range(15)]
    tracks = pd.concat([*tracks, select("B", 3 * z[:, :10], 8, rng)])
    arguments = tracks, write_raster(tmp_path / "habitat.tif", {"z": z, "cover": cover})
    model = dmove.RSF("z + C(cover, base=1)", domain="bbox", buffer=50, intercept=intercept)
    traits = pd.DataFrame({"id": tracks["id"].unique(), "age": np.arange(16) % 4})
    options = {"by": "age", "animals": traits, "prior": dmove.Prior(wishart_scale=0.5, wishart_df=20)}
    result, joint = (fit(*arguments, model, **options, stage_two=route) for route in ("auto", "joint"))
    assert "B" in renewed_animals(result)
    reference = {name: np.concatenate(draws_of(joint, name)) for name in ("mu", "sigma", "effect", "beta")}
    assert worst_error(result, reference, reference_size=joint.summary()["ess_bulk"].min()) < LIMIT
