"""A term that says yes or no is a class, however it is written."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, rows_of, select, worst_error, write_raster
from walks import field, ssf_walk

import dmove

COVER = np.random.default_rng(0).choice([11, 41, 52], (40, 40), p=[0.9, 0.01, 0.09])


@pytest.fixture
def rare(tmp_path):
    rng = np.random.default_rng(1)
    tracks = pd.concat([select(f"A{n}", -1.0 * (COVER == 41), 300, rng) for n in range(5)])
    return tracks, write_raster(tmp_path / "r.tif", {"cover": COVER, "marsh": COVER == 41}, dtype="uint8")


@pytest.mark.parametrize(
    "formula",
    [
        "I(cover == 41)",
        "marsh",
        "I(cover > 40 & cover < 50)",
        "I(1 - (cover != 41))",
        "I((cover == 41) + (cover == 7))",
    ],
)
def test_it_has_the_posterior_of_a_class(fit, rare, formula):
    expected = fit(*rare, dmove.RSF("C(cover == 41, base=0)", domain="raster"))
    result = fit(*rare, dmove.RSF(formula, domain="raster"))
    reference = {name: np.concatenate(draws_of(expected, name)) for name in ("mu", "sigma", "beta")}
    assert worst_error(result, reference, reference_size=expected.summary()["ess_bulk"].min()) < LIMIT
    if formula == "marsh":
        as_number = fit(*rare, dmove.RSF("I(1.0001 * marsh)", domain="raster"))
        assert worst_error(as_number, reference, reference_size=1000) > LIMIT


@pytest.mark.parametrize(("formula", "label"), [("I(cover == 41)", "41"), ("marsh", "1")])
def test_its_curve_finding_and_calibration_are_those_of_a_class(fit, rare, tmp_path, client, formula, label):
    result = fit(*rare, dmove.RSF(formula, domain="raster"))
    mu = rows_of(result, "mu").iloc[0]
    assert abs(mu["mean"] + 1) < LIMIT * mu["sd"]
    axes = result.plot("response").axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["other", label]
    assert axes.lines[-2].get_ydata() == pytest.approx([1, np.exp(mu["q50"])])
    page = Path(result.report(tmp_path / "report.html")).read_text()
    assert f"a cell of class {label} is {np.exp(mu['q50']):.2f} times" in page
    result.validate(client=client)
    labels = result.plot("calibration").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in labels] == ["elsewhere", "in this class"]


def test_or_binds_as_it_does_in_r(fit, rare):
    def draws(formula):
        return draws_of(fit(*rare, dmove.RSF(formula), draws=20, warns=["not-converged"]))

    meant = draws("I((cover == 41) | (cover == 52))")
    for typed in ("I(cover==41|cover==52)", "I(cover==52 | marsh)", "I(cover == 41 or cover == 52)"):
        assert np.array_equal(draws(typed), meant)


@pytest.mark.parametrize(
    ("never_in", "code", "flagged"),
    [("day", "base-class-never-used", [True, True]), ("night", "never-used", [False, True])],
)
def test_an_interaction_with_it_that_is_never_used_is_flagged(fit, tmp_path, never_in, code, flagged):
    rng = np.random.default_rng(2)
    marsh = (field(80, 1, rng) > 0.5).astype(float)
    periods = np.resize(["day", "night"], 151)
    walks = [ssf_walk(n, marsh, 150, rng, 2, 0.15, 0.2, 0) for n in "ABC"]
    for walk in walks:
        row = ((5e6 - walk["y"]) // 100).astype(int)
        column = ((walk["x"] - 5e5) // 100).astype(int)
        walk["tod"] = np.where(marsh[row, column], {"day": "night", "night": "day"}[never_in], periods)
    model = dmove.SSF("I(marsh == 1) + I(marsh == 1):C(tod, base='day')")
    raster = write_raster(tmp_path / "marsh.tif", marsh)
    result = fit(pd.concat(walks), raster, model, draws=100, max_sweeps=200, warns=[code, "not-converged"])
    assert list(rows_of(result, "mu")["flag"][:2] != "") == flagged
