"""What the report says of layers, animals and warnings."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio
from helpers import draws_of, findings_of, rows_of, run, select, warning_of, write_raster
from scipy import stats

import dmove
from dmove.common.notices import Severity
from dmove.geography.crs import LON_LAT
from dmove.geography.geometry import Geometry, Window
from dmove.models.fitted.estimates import Estimate
from dmove.results.drawing.canvas import wrapped_label
from dmove.results.effects.kernels import kernel_densities
from dmove.results.maps import classes as map_classes
from dmove.results.report.trust import HEADINGS, assess_trust


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    """Six animals that all keep away from roads alike, and four with two fixes each."""
    rng = np.random.default_rng(0)
    layer = rng.uniform(0, 5000, (20, 20))
    tracks = []
    for number, sex in enumerate("fmfmfmfmfm"):
        fix_count = 300 if number < 6 else 2
        tracks.append(select(f"A{number}", layer / 1500, fix_count, rng).assign(sex=sex))
    raster = write_raster(tmp_path_factory.mktemp("roads") / "roads.tif", layer)
    return pd.concat(tracks), raster


@pytest.mark.parametrize(
    ("formula", "term"), [("I(roads/1000)", lambda x: x / 1000), ("log(roads + 100)", lambda x: np.log(x + 100))]
)
def test_a_layer_is_told_in_its_own_units_and_only_animals_with_data_are_counted(fit, roads, formula, term):
    result = fit(*roads, dmove.RSF(formula, domain="raster"), warns=["few-fixes"])
    text = findings_of(result)["roads"].text
    numbers = re.search(r"where roads is ([\d,]+), one where it is ([\d,]+) is ([\d.]+) times", text).groups()
    low, high, ratio = (float(number.replace(",", "")) for number in numbers)
    assert [low, high] == pytest.approx([500, 4500], abs=250)
    slope = np.median(draws_of(result, "mu"))
    assert ratio == pytest.approx(np.exp(slope * (term(high) - term(low))), rel=0.04)
    assert (rows_of(result, "beta")["q2.5"] > 0).all(), "pooled, even those with two fixes seem clear"
    assert "clear in 6 of 6 animals, and the opposite in 0. Too few data leave 4 more uncounted" in text
    assert assess_trust(result._run, []).state == "caution"


def test_a_trait_gets_its_own_findings_curves_and_plot(fit, roads):
    result = fit(*roads, dmove.RSF("I(roads > 2000)", domain="raster"), by="sex", warns=["few-fixes"])
    means = rows_of(result, "group_mean")["q50"].to_numpy()
    rows = findings_of(result)["roads: over 2,000"].rows
    assert [row.situation for row in rows] == ["sex = f", "sex = m"]
    assert [row.animals for row in rows] == ["selected in 3 of 3", "selected in 3 of 3"]
    quoted_ratios = [float(row.value.split()[0]) for row in rows]
    assert quoted_ratios == pytest.approx(np.exp(means), abs=0.006)
    response_lines = result.plot("response").axes[0].lines[:2]
    drawn_ratios = [line.get_ydata()[1] for line in response_lines]
    assert drawn_ratios == pytest.approx(np.exp(means))
    assert result.plot("effects").axes[0].lines[0].get_ydata() == pytest.approx(means)


def test_a_warning_about_the_data_leads_the_verdict(fit, study):
    sound = fit(study.tracks, study.raster, dmove.RSF("elev", domain="raster"))
    doubtful = fit(study.tracks, study.raster, dmove.RSF("cover", domain="raster"), warns=["classes-as-numbers"])
    assert assess_trust(sound._run, []).state == "sound"
    assert not doubtful.problems
    assert assess_trust(doubtful._run, []).headline == "Settle 1 warning before you use these results."


def test_with_one_animal_nothing_speaks_of_a_population(fit, roads, tmp_path):
    tracks, raster = roads
    result = fit(tracks.query("id == 'A0'"), raster, dmove.RSF("roads", domain="raster"))
    page = Path(result.report(tmp_path / "report.html")).read_text()
    assert "The animal selects" in page
    captions = " ".join(re.findall("<figcaption>.*", page))
    assert not re.search("Orange|Grey|another animal|population", captions)
    (legend,) = result.plot("response").legends
    assert [text.get_text() for text in legend.get_texts()] == ["estimate, 50% and 95% intervals"]


def test_equal_areas_allow_for_latitude_on_a_map_too_large_to_hold(monkeypatch):
    monkeypatch.setattr(map_classes, "MAX_SAMPLED_CELLS", 40_000)
    cells = Geometry(LON_LAT.to_wkt(), 0, 80, 0.1, 0.1, 800, 200)
    _, row_latitudes = cells.centres(cells.window)
    latitude = np.repeat(row_latitudes[:, None], 200, axis=1)
    with map_classes.EqualAreas(2, cells) as ranking:
        for window in cells.window.blocks(256, 256):
            ranking.add(window, latitude[window.slices])
        upper_class = [latitude[window.slices][classes == 2] for window, classes in ranking.classes()]
    # The area from the equator to a latitude is in proportion to its sine. By cells, the limit would be 40 degrees.
    half_area = np.sin(np.radians(80)) / 2
    assert np.concatenate(upper_class).min() == pytest.approx(np.degrees(np.arcsin(half_area)), abs=1)


def test_equal_values_stay_in_one_class_and_that_is_said():
    with map_classes.EqualAreas(4, Geometry(None, 0, 0, 1, 1, 1, 5)) as ranking:
        ranking.add(Window(0, 1, 0, 5), np.array([[1, 1, 1, 7, np.nan]]))
        with warning_of("unequal-classes") as messages:
            ((_, classes),) = ranking.classes()
    assert "75%" in messages["unequal-classes"]
    assert np.array_equal(classes, [[2, 2, 2, 4, np.nan]], equal_nan=True)


def test_fixes_taken_as_independent_limit_the_verdict(fit, study):
    result = fit(study.tracks, study.raster, dmove.RSF("elev", domain="raster", dependence="none"))
    verdict = assess_trust(result._run, [])
    assert verdict.state == "caution"
    limits = verdict.lists[HEADINGS[Severity.LIMITING]]
    assert "taken as independent" in limits[0]


@pytest.fixture(scope="module")
def scarce(tmp_path_factory):
    """Class 2 is used by males and never met by females. Classes 3 and 4 have one cell each, and are never used."""
    cover = np.ones((60, 60))
    cover[:, 45:] = 2
    cover[0, 0] = 3
    cover[0, 59] = 4
    open_columns = {"f": np.arange(60) < 40, "m": np.full(60, True)}
    rng = np.random.default_rng(0)
    tracks = []
    for number, sex in enumerate("fffmmm"):
        log_intensity = np.where(open_columns[sex] & (cover < 3), cover - 1, -99)
        tracks.append(select(f"A{number}", log_intensity, 150, rng).assign(sex=sex))
    raster = write_raster(tmp_path_factory.mktemp("scarce") / "cover.tif", cover)
    return pd.concat(tracks), raster, cover


def test_scarce_classes_are_told_together(fit, scarce):
    tracks, raster, _ = scarce
    result = fit(
        tracks.query("id == 'A3'"), raster, dmove.RSF("C(cover, base=1)", domain="raster"), warns=["never-used"]
    )
    findings = findings_of(result)
    assert list(findings) == ["cover: 2", "cover: the rest"]
    assert findings["cover: the rest"].text.startswith("3; 4. The same holds for each. No animal used it")


def test_a_class_that_one_sex_never_met_is_told_and_mapped_for_the_other(fit, scarce, tmp_path):
    tracks, raster, cover = scarce
    result = fit(tracks, raster, dmove.RSF("I(cover == 2)", domain="bbox"), by="sex", warns=["mostly-prior"])
    females, males = findings_of(result)["cover: 2"].rows
    assert (females.state, females.value) == ("prior", "")
    males_mean = rows_of(result, "group_mean")["q50"].iloc[1]
    quoted_ratio = float(males.value.split()[0])
    assert quoted_ratio == pytest.approx(np.exp(males_mean), abs=0.006)

    maps = {}
    warns = {"f": ["doubtful-map-cells", "map-mean-unreliable"], "m": []}
    for sex in "fm":
        run("predict", result.address, "--hold", f"sex={sex}", "--out", tmp_path / f"{sex}.tif", warns=warns[sex])
        with rasterio.open(tmp_path / f"{sex}.tif") as opened:
            maps[sex] = dict(zip(opened.descriptions, opened.read(), strict=True))
    assert set(maps["f"]["outside_fitted_range"][cover == 2]) == {2}
    assert set(maps["m"]["outside_fitted_range"][cover == 2]) == {0}
    width = maps["f"]["q97.5"] / maps["f"]["q2.5"]
    assert width[cover == 2].min() > 1000
    assert width[cover == 1] == pytest.approx(1), "the prior of one class must not blur the others"


def test_long_names_of_terms_keep_the_ends_that_tell_them_apart():
    name = "cover[Land principally occupied by agriculture, with significant areas of natural vegetation]:tod[night]"
    lines = wrapped_label(name).splitlines()
    assert len(lines) == 3
    assert lines[0].startswith("cover[Land")
    assert lines[-1].endswith(":tod[night]")
    assert max(map(len, lines)) <= 32


@pytest.mark.parametrize(("unlimited", "high"), [(2, "500"), (5, "no limit")])
def test_draws_whose_steps_have_no_limit_widen_the_mean_step_and_leave_the_turns(unlimited, high):
    """Exponential steps with a mean of 500 m, but for some draws in which longer steps are likelier."""
    model = SimpleNamespace(typical_step=1, step_terms=lambda _, length, turn: np.array([length, np.cos(turn)]))
    coefficients = np.tile([-2.0, 1.0], (100, 1))
    coefficients[:unlimited, 0] = 0.1
    kernel = kernel_densities(model, {}, coefficients)
    mean_step = replace(Estimate.from_draws(1000 * kernel.mean_step), sd=10)
    assert kernel.is_proper
    assert mean_step.cell() == f"500 (500 to {high})"
    von_mises_share = 2 * stats.vonmises.cdf(np.pi / 2, 1) - 1
    assert kernel.forward_share == pytest.approx(von_mises_share, abs=0.001)


def test_a_base_class_named_other_is_not_told_as_all_other_classes(study, tmp_path):
    legend = tmp_path / "legend.csv"
    legend.write_text("value,name\n10,other\n20,forest\n30,heath\n")
    run(*study.command("--legend", f"cover={legend}", formula="C(cover, base=10)"))
    result = dmove.open(study.out)
    assert "Against class other, a cell of forest" in findings_of(result)["cover: forest"].text
    assert result.plot("response").axes[0].get_xlabel() == "cover (compared with other)"


def test_a_class_whose_name_begins_with_under_is_not_told_as_a_range(study, tmp_path):
    legend = tmp_path / "legend.csv"
    legend.write_text("value,name\n10,under canopy\n20,meadow\n30,heath\n")
    run(*study.command("--legend", f"cover={legend}", formula="C(cover, base=10) + I(elev > 0)"))
    findings = findings_of(dmove.open(study.out))
    assert "Against class under canopy, a cell of meadow" in findings["cover: meadow"].text
    assert "Against a cell where elev is under 0, one where it is over 0" in findings["elev: over 0"].text


def test_a_traits_effect_is_per_unit_if_it_is_a_slope_whatever_its_name(client):
    rng = np.random.default_rng(0)
    animals = pd.DataFrame({"id": [f"A{number}" for number in range(24)], "age": np.arange(24) // 4})
    animals["sex"] = ["f", "m"] * 12
    draws = {animal: dmove.Draws({"b": rng.normal(rng.normal(), 0.1, 3000)}, "flat") for animal in animals["id"]}
    findings = findings_of(dmove.pool(draws, by="age * sex + I(age > 2)", animals=animals, client=client))
    for slope in ("b:age", "b:age:sex[m]"):
        assert findings[slope].text.endswith("per unit.")
    for contrast in ("b:sex[m]", "b:I(age > 2)"):
        assert findings[contrast].text.endswith("against the base class.")
