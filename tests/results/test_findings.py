"""What the report says of layers, animals and warnings."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio
from helpers import draws_of, findings_of, rows_of, run, select, write_raster
from scipy import stats

import dmove
from dmove.geography.crs import LON_LAT
from dmove.geography.geometry import Geometry, Window
from dmove.models.fitted.estimates import Estimate
from dmove.results.drawing.canvas import wrapped
from dmove.results.effects.kernels import kernel
from dmove.results.maps import classes as map_classes
from dmove.results.report.trust import LIMITS, trust


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    """Six animals that all keep away from roads alike, and four with two fixes each."""
    rng = np.random.default_rng(0)
    layer = rng.uniform(0, 5000, (20, 20))
    tracks = [select(f"A{n}", layer / 1500, 300 if n < 6 else 2, rng).assign(sex="fm"[n % 2]) for n in range(10)]
    return pd.concat(tracks), write_raster(tmp_path_factory.mktemp("roads") / "roads.tif", layer)


@pytest.mark.parametrize(
    ("formula", "term"), [("I(roads/1000)", lambda x: x / 1000), ("log(roads + 100)", lambda x: np.log(x + 100))]
)
def test_a_layer_is_told_in_its_own_units_and_only_animals_with_data_are_counted(fit, roads, formula, term):
    result = fit(*roads, dmove.RSF(formula, domain="raster"))
    text = findings_of(result)["roads"].text
    found = re.search(r"where roads is ([\d,]+), one where it is ([\d,]+) is ([\d.]+) times", text).groups()
    low, high, ratio = (float(each.replace(",", "")) for each in found)
    assert [low, high] == pytest.approx([500, 4500], abs=250)
    assert ratio == pytest.approx(np.exp(np.median(draws_of(result, "mu")) * (term(high) - term(low))), rel=0.04)
    assert (rows_of(result, "beta")["q2.5"] > 0).all(), "pooled, even those with two fixes seem clear"
    assert "clear in 6 of 6 animals, and the opposite in 0. Too few data leave 4 more uncounted" in text
    assert trust(result._run, []).state == "caution"


def test_a_trait_gets_its_own_findings_curves_and_plot(fit, roads):
    result = fit(*roads, dmove.RSF("I(roads > 2000)", domain="raster"), by="sex")
    means, finding = rows_of(result, "group_mean")["q50"].to_numpy(), findings_of(result)["roads: over 2,000"]
    assert [(row.situation, row.animals) for row in finding.rows] == [
        (f"sex = {s}", "selected in 3 of 3") for s in "fm"
    ]
    assert [float(row.value.split()[0]) for row in finding.rows] == pytest.approx(np.exp(means), abs=0.006)
    assert [line.get_ydata()[1] for line in result.plot("response").axes[0].lines[:2]] == pytest.approx(np.exp(means))
    assert result.plot("effects").axes[0].lines[0].get_ydata() == pytest.approx(means)


def test_a_warning_about_the_data_leads_the_verdict(fit, study):
    sound, doubtful = (fit(study.tracks, study.raster, dmove.RSF(each, domain="raster")) for each in ("elev", "cover"))
    assert trust(sound._run, []).state == "sound"
    assert not doubtful.problems
    assert trust(doubtful._run, []).headline == "Settle 1 warning before you use these results."


def test_with_one_animal_nothing_speaks_of_a_population(fit, roads, tmp_path):
    result = fit(roads[0].query("id == 'A0'"), roads[1], dmove.RSF("roads", domain="raster"))
    page = Path(result.report(tmp_path / "report.html")).read_text()
    assert "The animal selects" in page
    assert not re.search("Orange|Grey|another animal|population", " ".join(re.findall("<figcaption>.*", page)))
    (legend,) = result.plot("response").legends
    assert [each.get_text() for each in legend.get_texts()] == ["estimate, 50% and 95% intervals"]


def test_equal_areas_allow_for_latitude_on_a_map_too_large_to_hold(monkeypatch):
    monkeypatch.setattr(map_classes, "MOST_SAMPLED", 40_000)
    cells = Geometry(LON_LAT.to_wkt(), 0, 80, 0.1, 0.1, 800, 200)
    latitude = np.repeat(cells.centres(cells.window)[1][:, None], 200, axis=1)
    with map_classes.EqualAreas(2, cells) as ranking:
        for window in cells.window.blocks(256, 256):
            ranking.add(window, latitude[window.slices])
        lowest = min(latitude[window.slices][each == 2].min(initial=90) for window, each in ranking.classes())
    assert lowest == pytest.approx(np.degrees(np.arcsin(np.sin(np.radians(80)) / 2)), abs=1)  # By cells it is 40.


def test_equal_values_stay_in_one_class_and_that_is_said():
    with map_classes.EqualAreas(4, Geometry(None, 0, 0, 1, 1, 1, 5)) as ranking:
        ranking.add(Window(0, 1, 0, 5), np.array([[1, 1, 1, 7, np.nan]]))
        with pytest.warns(dmove.DmoveWarning, match="one holds 75%"):
            ((_, classes),) = ranking.classes()
    assert np.array_equal(classes, [[2, 2, 2, 4, np.nan]], equal_nan=True)


def test_fixes_taken_as_independent_limit_the_verdict(fit, study):
    result = fit(study.tracks, study.raster, dmove.RSF("elev", domain="raster", dependence="none"))
    verdict = trust(result._run, [])
    assert verdict.state == "caution"
    assert "taken as independent" in verdict.lists[LIMITS][0]


@pytest.fixture(scope="module")
def scarce(tmp_path_factory):
    """Class 2 is used by males and never met by females. Classes 3 and 4 have one cell each, and are never used."""
    cover = np.ones((60, 60))
    cover[:, 45:], cover[0, 0], cover[0, 59] = 2, 3, 4
    rng, places = np.random.default_rng(0), {"f": np.arange(60) < 40, "m": np.full(60, True)}
    use = {sex: np.where(open_to & (cover < 3), cover - 1, -99) for sex, open_to in places.items()}
    tracks = [select(f"A{n}", use[sex], 150, rng).assign(sex=sex) for n, sex in enumerate("fffmmm")]
    return pd.concat(tracks), write_raster(tmp_path_factory.mktemp("scarce") / "cover.tif", cover), cover


def test_scarce_classes_are_told_together(fit, scarce):
    tracks, raster, _ = scarce
    result = fit(tracks.query("id == 'A3'"), raster, dmove.RSF("C(cover, base=1)", domain="raster"))
    found = findings_of(result)
    assert list(found) == ["cover: 2", "cover: the rest"]
    assert found["cover: the rest"].text.startswith("3; 4. The same holds for each. No animal used it")


def test_a_class_that_one_sex_never_met_is_told_and_mapped_for_the_other(fit, scarce, tmp_path):
    tracks, raster, cover = scarce
    result = fit(tracks, raster, dmove.RSF("I(cover == 2)", domain="bbox"), by="sex")
    females, males = findings_of(result)["cover: 2"].rows
    assert (females.state, females.value) == ("prior", "")
    assert float(males.value.split()[0]) == pytest.approx(
        np.exp(rows_of(result, "group_mean")["q50"].iloc[1]), abs=0.006
    )
    maps = {}
    for sex in "fm":
        run("predict", result.address, "--hold", f"sex={sex}", "--out", tmp_path / f"{sex}.tif")
        with rasterio.open(tmp_path / f"{sex}.tif") as opened:
            maps[sex] = dict(zip(opened.descriptions, opened.read(), strict=True))
    assert [set(maps[sex]["outside_fitted_range"][cover == 2]) for sex in "fm"] == [{2}, {0}]
    width = maps["f"]["q97.5"] / maps["f"]["q2.5"]
    assert width[cover == 2].min() > 1000
    assert width[cover == 1] == pytest.approx(1), "the prior of one class must not blur the others"


def test_long_names_of_terms_keep_the_ends_that_tell_them_apart():
    name = "cover[Land principally occupied by agriculture, with significant areas of natural vegetation]:tod[night]"
    lines = wrapped(name).splitlines()
    assert (len(lines), lines[0][:10], lines[-1][-11:]) == (3, "cover[Land", ":tod[night]")
    assert max(map(len, lines)) <= 32


@pytest.mark.parametrize(("unlimited", "high"), [(2, "500"), (5, "no limit")])
def test_draws_whose_steps_have_no_limit_widen_the_mean_step_and_leave_the_turns(unlimited, high):
    """Exponential steps with a mean of 500 m, but for some draws in which longer steps are likelier."""
    model = SimpleNamespace(typical_step=1, step_terms=lambda _, length, turn: np.array([length, np.cos(turn)]))
    found = kernel(model, {}, np.array([[0.1 if n < unlimited else -2, 1] for n in range(100)]))
    told = replace(Estimate.of_draws(1000 * found.mean_step), sd=10)
    assert found.is_proper
    assert told.cell() == f"500 (500 to {high})"
    assert found.forward_share == pytest.approx(2 * stats.vonmises.cdf(np.pi / 2, 1) - 1, abs=0.001)
