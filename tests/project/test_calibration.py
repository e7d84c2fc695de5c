"""A small run of benchmarks/calibration.py."""

import runpy
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

calibration = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "calibration.py"))


def verdict(studies, **options):
    ranks = pd.concat([calibration["ranks"](seed, most_animals=6, **options) for seed in range(studies)])
    return ranks, calibration["judge"](ranks).set_index("parameter").loc[["mu", "sigma", "beta"]]


def coverage_errors(table):
    # At worst, all values of one study are covered or missed together.
    return (table["coverage"] - 0.95) / (0.95 * 0.05 / table["studies"]) ** 0.5


def test_ranks_are_uniform_and_intervals_cover():
    ranks, table = verdict(30)
    assert set(ranks["route"]) == {"resample", "joint"}
    assert ranks["converged"].all()
    assert coverage_errors(table).abs().max() < 3
    assert table["uniformity p"].min() > 0.001


def test_the_wrong_prior_is_caught():
    _, table = verdict(6, prior=replace(calibration["PRIOR"], mu_sd=0.05))
    assert coverage_errors(table)["mu"] < -3


def test_periods_groups_and_fixed_terms_are_calibrated():
    ranks = pd.concat([calibration["ranks"](seed, most_animals=6, nested=True) for seed in range(20)])
    table = calibration["judge"](ranks).set_index("parameter").drop("effect", errors="ignore")
    assert {"sigma_within", "sigma_group", "mu, fixed"} < set(table.index)
    assert ranks["converged"].all()
    assert coverage_errors(table).abs().max() < 3
