"""Small simulated studies against joint NUTS fits, which `tests/references/make.py` made without dmove."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import LEFT, LIMIT, TOP, write_raster

import dmove

REFERENCES = Path(__file__).parents[1] / "references"
RSF = dmove.RSF("elev + forest", domain="raster", dependence="none")
# The name of each reference, with its tracks, its model and its prior.
CASES = {
    "rsf": ("rsf", RSF, "default"),
    "rsf_paper": ("rsf", dmove.RSF("elev + forest", domain="raster", intercept="pooled", dependence="none"), "paper"),
    "ssf": ("ssf", dmove.SSF("forest", controls=1000, dependence="none"), "default"),
    "ctds": ("ctds", dmove.CTDS("elev", path="linear", max_gap="2d"), "default"),
}


@pytest.fixture
def raster(tmp_path):
    layers = {name: np.loadtxt(REFERENCES / f"{name}.csv", delimiter=",") for name in ("elev", "forest")}
    return write_raster(tmp_path / "habitat.tif", layers)


def tracks(name):
    fixes = pd.read_csv(REFERENCES / f"{name}_tracks.csv")
    return fixes[["id", "time"]].assign(x=LEFT + fixes["east"], y=TOP - fixes["south"])


def worst_error(fit, name):
    """Return how far the share of draws below a reference quantile is from its level, in Monte Carlo errors."""
    reference = pd.read_csv(REFERENCES / f"{name}_posterior.csv", keep_default_na=False)
    posterior = fit.to_datatree()["posterior"]
    sizes = fit.summary().set_index(["parameter", "animal", "term"])["ess_bulk"].to_dict()
    errors = []
    for row in reference.itertuples():
        draws = posterior[row.parameter].sel(term=row.term)
        if row.animal:
            draws = draws.sel(animal=row.animal)
        variance = row.level * (1 - row.level) * (1 / sizes[row.parameter, row.animal, row.term] + 1 / row.ess)
        errors.append((float((draws <= row.quantile).mean()) - row.level) / np.sqrt(variance))
    return np.abs(errors).max()


@pytest.mark.parametrize("stage_two", ["auto", "joint"])
@pytest.mark.parametrize("name", CASES)
def test_the_two_stages_give_the_posterior_of_the_joint_model(fit, raster, name, stage_two):
    study, model, prior = CASES[name]
    result = fit(tracks(study), raster, model, prior=prior, stage_two=stage_two)
    assert worst_error(result, name) < LIMIT


def test_another_prior_is_told_from_the_reference(fit, raster):
    assert worst_error(fit(tracks("rsf"), raster, RSF, prior=dmove.Prior(sigma_scale=0.3)), "rsf") > LIMIT
