"""The verdict on a fit whose surrogate likelihood is not accurate enough."""

import numpy as np
import pandas as pd
import pytest
from helpers import run, select, write_raster

import dmove
from dmove.common.notices import Severity
from dmove.inference.stage_one import compact
from dmove.runs.verdict import MAX_LIKELIHOOD_ERROR


@pytest.fixture
def command(tmp_path):
    """Return the command that fits three animals to six layers, on far more cells than quadrature points."""
    rng = np.random.default_rng(0)
    layers = {name: rng.standard_normal((70, 70)) for name in "abcdef"}
    raster = write_raster(tmp_path / "layers.tif", layers)
    animals = []
    for name in "ABC":
        log_intensity = sum(rng.normal(0, 0.7) * values for values in layers.values())
        animals.append(select(name, log_intensity, 40, rng))
    pd.concat(animals).to_csv(tmp_path / "tracks.csv", index=False)
    model = ["--formula", " + ".join(layers), "--domain", "raster", "--dependence", "none"]
    return ["fit", "rsf", tmp_path / "tracks.csv", "--raster", raster, *model]


def test_too_few_quadrature_points_are_a_problem_and_enough_are_none(command, tmp_path, monkeypatch):
    run(*command, "--out", tmp_path / "fine")
    fine = dmove.open(tmp_path / "fine")
    assert not fine.problems
    assert fine.animals()["likelihood_error"].max() < MAX_LIKELIHOOD_ERROR

    monkeypatch.setattr(compact, "FEWEST_NODES", 48)
    monkeypatch.setattr(compact, "MOST_NODES", 48)
    output = run(*command, "--out", tmp_path / "coarse", status=3, warns=["inaccurate-likelihood"]).stderr
    coarse = dmove.open(tmp_path / "coarse")
    (problem,) = [notice for notice in coarse.notices if notice.code == "inaccurate-likelihood"]
    assert problem.severity is Severity.PROBLEM
    assert problem.for_command in output

    errors = coarse.animals().set_index("animal")["likelihood_error"]
    assert errors.max() > MAX_LIKELIHOOD_ERROR
    for animal, error in errors.items():
        assert (f"{animal} (" in problem.template) == (error > MAX_LIKELIHOOD_ERROR)
    run("summary", tmp_path / "coarse", status=3, warns=["inaccurate-likelihood"])
