"""Relative selection, maps, validation and plots."""

import re

import matplotlib.figure
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from helpers import CELL, LEFT, LIMIT, TOP, draws_of, findings_of, refused, run, select, table, warning_of, write_raster
from scipy import stats
from walks import ctds_walk, field, observe, ssf_walk

import dmove


@pytest.fixture(scope="module")
def landscape(tmp_path_factory):
    rng = np.random.default_rng(0)
    layers = {"elev": 1000 + 200 * rng.standard_normal((20, 20)), "noise": rng.standard_normal((20, 20))}
    layers = {name: values.astype("float32").astype(float) for name, values in layers.items()} | {
        "cover": rng.choice([1, 2], (20, 20))
    }
    z = (layers["elev"] - 1000) / 200
    intensities = (
        rng.normal(1, 0.2) * z - 0.7 * z**2 + rng.normal(0.5, 0.2) * (layers["cover"] == 2) for _ in range(8)
    )
    tracks = pd.concat([select(f"A{n}", values, 300, rng) for n, values in enumerate(intensities)])
    return tracks, write_raster(tmp_path_factory.mktemp("land") / "habitat.tif", layers), layers


@pytest.fixture(scope="module")
def selection(landscape, client):
    return dmove.fit(*landscape[:2], dmove.RSF("elev + I(elev**2) + C(cover, base=1)", domain="raster"), client=client)


@pytest.fixture(scope="module")
def movement(tmp_path_factory, client):
    rng = np.random.default_rng(1)
    habitat = field(30, 1.5, rng)
    habitat[3, 3] = np.nan
    raster = write_raster(
        tmp_path_factory.mktemp("move") / "z.tif", {"z": habitat, "noise": rng.standard_normal((30, 30))}
    )
    walks = (ctds_walk(habitat, 500, rng, rng.normal(-1, 0.1), 0.7, 0.3) for _ in range(4))
    tracks = pd.concat([observe(f"A{n}", *walk, np.arange(0, walk[0][-1], 0.02)) for n, walk in enumerate(walks)])
    fits = [
        dmove.fit(tracks, raster, dmove.CTDS(formula, path="linear"), client=client)
        for formula in ("z + grad(z)", "noise")
    ]
    return *fits, habitat


@pytest.fixture(scope="module")
def steps(tmp_path_factory, client):
    rng = np.random.default_rng(2)
    habitat = np.tanh(field(150, 1.5, rng))
    night = np.arange(401) % 12 >= 6
    tracks = [
        ssf_walk(a, habitat, 400, rng, 2, 0.2, 0.3, lambda n: 1 + night[n]).assign(tod=np.where(night, "night", "day"))
        for a in "ABC"
    ]
    raster = write_raster(tmp_path_factory.mktemp("steps") / "z.tif", habitat)
    return dmove.fit(pd.concat(tracks), raster, dmove.SSF("z + z:C(tod, base='day')"), client=client), habitat


def test_relative_selection_is_in_the_covariates_own_units(selection):
    ratios = selection.relative_selection({"elev": 1100, "cover": 2}, {"elev": 900, "cover": 1}).set_index(
        ["who", "animal"]
    )
    change = [200, 1100**2 - 900**2, 1]
    for key, draws in [
        (("population mean", ""), draws_of(selection, "mu")),
        (("new animal", ""), draws_of(selection, "new_animal")),
        (("animal", "A3"), draws_of(selection)[:, :, 3]),
    ]:
        assert list(ratios.loc[key, ["q2.5", "q50"]]) == pytest.approx(np.exp(np.percentile(draws @ change, [2.5, 50])))
    mean = ratios.loc["population mean", ""]
    assert abs(mean["log_mean"] - 1.5) < LIMIT * mean["log_sd"]
    assert ratios.loc[("new animal", ""), "log_sd"] > 1.5 * mean["log_sd"]


def test_conditions_are_checked(selection):
    with warning_of("extrapolation"):
        selection.relative_selection({"elev": 5000}, {"elev": 900})
    with refused("class-not-met", "cover: 1, 2"):
        selection.relative_selection({"cover": 7}, {"cover": 1})
    with refused("unknown-variable", "Did you mean 'elev'"):
        selection.relative_selection({"elevation": 7}, {})


def test_a_variable_that_one_side_names_sets_the_context(steps):
    fit = steps[0]
    ratios = fit.relative_selection({"z": 0.5, "tod": "night"}, {"z": 0})
    assert ratios["log_mean"][0] == pytest.approx(0.5 * draws_of(fit, "mu")[..., :2].sum(axis=-1).mean())


def read(path):
    with rasterio.open(path) as raster:
        return dict(zip(raster.descriptions, raster.read(), strict=True)), raster.transform, raster.crs, raster.tags()


def assert_same_mean(bands, values):
    """`values` holds all 4,000 draws for each cell, of which a map takes 400."""
    error = (bands["mean"].ravel() - values.mean(axis=0)) / (values.std(axis=0) / np.sqrt(400))
    assert np.nanmax(np.abs(error)) < LIMIT
    assert np.array_equal(np.isnan(error), np.isnan(values[0]))


@pytest.mark.parametrize("of", ["average-animal", "all-animals"])
def test_the_map_is_the_posterior_mean_of_relative_selection(selection, landscape, tmp_path, of):
    layers = landscape[2]
    rows = np.array([layers["elev"].ravel(), layers["elev"].ravel() ** 2, layers["cover"].ravel() == 2])
    b = (
        draws_of(selection, "mu").reshape(4000, 1, 3)
        if of == "average-animal"
        else draws_of(selection).reshape(4000, 8, 3)
    )
    intensity = np.exp(b @ rows)
    values = (intensity / intensity.mean(axis=2, keepdims=True)).mean(axis=1)
    assert "average" in run("predict", selection.address, "--of", of, "--out", tmp_path / "map.tif").said["map-meaning"]
    bands, transform, crs, tags = read(tmp_path / "map.tif")
    assert_same_mean(bands, values)
    assert np.median(bands["sd"].ravel() / values.std(axis=0)) == pytest.approx(1, abs=LIMIT / np.sqrt(400))
    assert ((bands["q2.5"] < bands["mean"]) & (bands["mean"] < bands["q97.5"])).mean() > 0.97
    assert (transform, crs.to_epsg(), bands["outside_fitted_range"].max()) == (
        Affine(CELL, 0, LEFT, 0, -CELL, TOP),
        32633,
        0,
    )
    assert ("the average animal" in tags["TIFFTAG_IMAGEDESCRIPTION"]) == (of == "average-animal")
    run("predict", selection.address, "--out", tmp_path / "map.tif", error="output-exists")


def test_a_new_landscape_in_many_blocks_with_its_unknowns_marked(selection, landscape, tmp_path, client):
    layers = {name: np.tile(landscape[2][name], (14, 14)).astype(float) for name in ("cover", "elev")}
    layers["elev"][270, 0] = 4000
    layers["cover"][270, 1] = 9
    layers["elev"][270, 2] = np.nan
    selection.predict(tmp_path / "new.zarr", write_raster(tmp_path / "new.tif", layers), client=client)
    selection.predict(tmp_path / "own.tif", client=client)
    bands = xr.open_zarr(tmp_path / "new.zarr", consolidated=False)
    assert bands["mean"][240:260, 240:260].to_numpy() == pytest.approx(read(tmp_path / "own.tif")[0]["mean"], rel=1e-4)
    assert np.array_equal(bands["outside_fitted_range"][270, :4], [1, 1, np.nan, 0], equal_nan=True)
    assert list(bands["mean"][270, :4].isnull()) == [False, True, True, False]


def test_a_map_marks_a_class_that_rests_on_the_prior(tmp_path, fit):
    cover = np.repeat([1, 2], [97, 3]).reshape(10, 10)
    tracks = select("A", np.where(cover == 1, 0, -99), 20, np.random.default_rng(0))
    raster = write_raster(tmp_path / "cover.tif", cover)
    fitted = fit(tracks, raster, dmove.RSF("C(cover)", domain="raster"), warns=["one-class-used", "never-used"])
    result = run("predict", fitted.address, "--out", tmp_path / "map.tif", warns=["map-mean-unreliable"])
    assert "q50" in result.said["map-mean-unreliable"]
    assert np.array_equal(read(tmp_path / "map.tif")[0]["outside_fitted_range"], 2 * (cover == 2))


def test_the_ctds_map_is_residence_time_with_barriers(movement, tmp_path, client):
    fit, _, habitat = movement
    padded = np.pad(habitat, 1, constant_values=np.nan)
    mu = draws_of(fit, "mu").reshape(4000, 3, 1)
    neighbours = [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]
    rate = np.nansum(
        [
            np.exp(mu[:, 0] + mu[:, 1] * habitat.ravel() + mu[:, 2] * (neighbour - habitat).ravel())
            for neighbour in neighbours
        ],
        axis=0,
    )
    fit.predict(tmp_path / "map.tif", client=client)
    assert_same_mean(read(tmp_path / "map.tif")[0], 1 / np.where(rate > 0, rate, np.nan))


def test_a_step_selection_map_holds_a_tracks_column(steps, tmp_path):
    fit, habitat = steps
    mu = draws_of(fit).mean(axis=(0, 1, 2))
    for hold, slope in [([], mu[0]), (["--hold", "tod=night"], mu[0] + mu[1])]:
        result = run("predict", fit.address, "--of", "all-animals", *hold, "--out", tmp_path / "map.tif", "--overwrite")
        assert f"tod = {'night' if hold else 'day'}" in result.said["map-meaning"]
        mean_map = read(tmp_path / "map.tif")[0]["mean"]
        assert np.polyfit(habitat.ravel(), np.log(mean_map).ravel(), 1)[0] == pytest.approx(slope, abs=0.1)


def test_a_step_selection_map_agrees_with_relative_selection_under_interactions(tmp_path, client):
    rng = np.random.default_rng(3)
    z = np.tanh(field(100, 1.5, rng))
    tracks = ssf_walk("A", z, 1500, rng, 2, 0.1, 0, 1).assign(night=np.arange(1501) // 6 % 2)
    fit = dmove.fit(
        tracks, write_raster(tmp_path / "e.tif", 1000 + 100 * z), dmove.SSF("e + e:log_step + e:night"), client=client
    )
    for hold in ({"night": 0}, {"night": 1, "step": 0.05}):
        mean_map = read(fit.predict(tmp_path / "map.tif", hold=hold, client=client, overwrite=True))[0]["mean"]
        ratio = fit.relative_selection({"e": 1050, **hold}, {"e": 950}).iloc[0]
        assert abs(np.polyfit(z.ravel(), np.log(mean_map).ravel(), 1)[0] - ratio["log_mean"]) < ratio["log_sd"]
        assert 0.5 < mean_map.mean() < 1.5


def test_a_wrong_model_scores_badly(selection, landscape, client):
    right = table(run("validate", selection.address, "--format", "csv").stdout)
    useless, straight = (
        dmove.fit(*landscape[:2], dmove.RSF(formula, domain="raster"), client=client).validate(client=client)
        for formula in ("noise", "elev")
    )
    assert len(right) == 8
    assert right["boyce"].mean() > 0.9
    assert right["calibration"].mean() > 0.85
    assert useless["boyce"].mean() < 0.4
    assert straight["calibration"].mean() < 0.5


def test_movement_models_are_validated_too(movement, steps, client):
    right, wrong = (fit.validate(client=client) for fit in movement[:2])
    assert right["rank_correlation"].mean() > 0.9
    assert wrong["rank_correlation"].mean() < 0.5
    assert np.abs(np.log(right["residence_hours"] / right["predicted_hours"])).max() < 0.4
    assert steps[0].validate(client=client)["boyce"].mean() > 0.8


def test_the_interval_plot_shows_the_summary(selection):
    (axes,) = selection.plot("intervals", term="I(elev ** 2)").axes
    rows = selection.summary().query("term == 'I(elev**2)'").set_index("parameter")
    drawn = [np.array(collection.get_segments()) for collection in axes.collections]
    assert drawn[0][:, :, 0] == pytest.approx(rows.loc["beta", ["q2.5", "q97.5"]].to_numpy(float))
    assert drawn[3][0, :, 0] == pytest.approx(rows.loc["mu", ["q25", "q75"]].to_numpy(float))
    assert drawn[3][0, 0, 1] > drawn[0][:, 0, 1].max()
    assert [label.get_text() for label in axes.get_yticklabels()][:3] == ["Population mean", "A new animal", "A0"]


def test_every_plot_draws_for_every_model(selection, movement, steps):
    kinds = ["intervals", "pooling", "traces", "response", "fixes", "map"]
    for fit, model_kinds in [
        (selection, kinds),
        (steps[0], [*kinds, "kernel"]),
        (movement[0], [*kinds, "paths", "calibration"]),
    ]:
        for kind in model_kinds:
            figure = fit.plot(kind)
            assert isinstance(figure, matplotlib.figure.Figure)
            assert figure.png().startswith(b"\x89PNG")
    with refused("plot-not-applicable", "paths"):
        selection.plot("paths")


def numbers_in(text):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,]*\.?\d*", text.replace("95%", ""))]


def test_a_curved_response_is_told_at_the_layers_own_quantiles_with_its_peak(selection, landscape):
    findings = findings_of(selection)
    low, high = (findings[topic].text for topic in findings if topic.startswith("elev: "))
    (middle, least, *_), (_, most, *ratio) = (numbers_in(text[text.index("Against") :]) for text in (low, high))
    assert [least, middle, most] == pytest.approx(np.quantile(landscape[2]["elev"], [0.1, 0.5, 0.9]), abs=15)
    expected = selection.relative_selection({"elev": most}, {"elev": middle}).loc[0, ["q50", "q2.5", "q97.5"]]
    assert ratio[:3] == pytest.approx(list(expected), abs=0.006)
    b = draws_of(selection, "mu")
    assert numbers_in(findings["elev"].text)[0] == pytest.approx(np.median(-b[..., 0] / b[..., 1] / 2), abs=15)
    assert not any("**" in finding.text for finding in findings.values())


def test_an_interaction_is_told_and_drawn_for_each_time_of_day(steps):
    fit = steps[0]
    b = np.concatenate(draws_of(steps[0], "mu"))
    finding = findings_of(fit)["z"]
    (axes,) = fit.plot("response").axes
    low, high = numbers_in(finding.text)
    assert [row.situation for row in finding.rows] == ["tod = day", "tod = night"]
    assert [artist.get_text() for artist in axes.get_legend().get_texts()] == ["tod = day", "tod = night"]
    for row, line, slope in zip(finding.rows, axes.lines, [b[:, 0], b[:, 0] + b[:, 1]], strict=False):
        assert numbers_in(row.value)[0] == pytest.approx(np.exp(np.median(slope) * (high - low)), rel=0.03)
        assert np.diff(np.log(line.get_ydata())) / np.diff(line.get_xdata()) == pytest.approx(np.median(slope))
    assert numbers_in(finding.after)[0] == pytest.approx(np.exp(np.median(b[:, 1]) * (high - low)), rel=0.03)
    assert [artist.get_title() for artist in fit.plot("map").axes[:2]] == ["tod = day", "tod = night"]
    with refused("unknown-name", "season"):
        fit.plot("response", by="season")


def test_the_drawn_kernel_is_the_gamma_and_the_von_mises_of_the_coefficients(steps):
    step, log_step, cos_turn = draws_of(steps[0])[:, :, 0].mean(axis=(0, 1))[-3:]
    (lengths, density), (turns, around) = (axes.lines[0].get_data() for axes in steps[0].plot("kernel").axes)
    assert density == pytest.approx(stats.gamma.pdf(lengths, 1 + log_step, scale=-1 / step), rel=1e-4, abs=1e-9)
    assert around == pytest.approx(stats.vonmises.pdf(np.radians(turns), cos_turn), rel=1e-4)
    mean = steps[0].summary().query("term == 'mean step (km)' and animal == ''").iloc[0]
    told = numbers_in(findings_of(steps[0])["step length"].text)[0]
    assert abs(told / 1000 - mean["q50"]) < LIMIT * 1.25 * mean["sd"] / np.sqrt(1000) + 5e-4


def test_stays_and_gradients_are_told_apart(movement):
    findings = findings_of(movement[0])
    intercept, static, gradient = np.concatenate(draws_of(movement[0], "mu")).T
    assert findings["z"].text.startswith("Animals move on sooner from cells where z is higher")
    low, high, ratio, *_ = numbers_in(findings["z"].text)
    assert ratio == pytest.approx(np.exp(-np.median(static) * (high - low)), abs=0.006)
    here, there, ratio, *_ = numbers_in(findings["z, direction"].text)
    assert ratio == pytest.approx(np.exp(np.median(gradient) * (there - here)), abs=0.006)
    typical = movement[0]._run.model.terms.typical["z"]
    assert numbers_in(findings["stays"].text)[0] == pytest.approx(
        np.median(np.exp(-intercept - static * typical)) / 4, rel=0.02
    )


def test_fixes_are_drawn_over_the_paths(movement):
    *paths, fixes, _ = movement[0].plot("paths", animal="A0").axes[0].lines
    assert fixes.get_marker() == "."
    assert fixes.get_zorder() > max(line.get_zorder() for line in paths)


def test_classes_of_a_map_are_equal_in_area_and_in_order(selection, tmp_path, client):
    bands = read(selection.predict(tmp_path / "map.tif", classes=5, client=client))[0]
    assert np.bincount(bands["class"].astype(int).ravel()).tolist() == [0, 80, 80, 80, 80, 80]
    assert (np.diff(bands["class"].ravel()[np.argsort(bands["q50"], axis=None)]) >= 0).all()
    picture = selection.predict(tmp_path / "map.png", classes=5, client=client)
    assert matplotlib.image.imread(picture).shape[1] > 1000
    with refused("output-exists"):
        selection.predict(picture, client=client)
    with refused("number-out-of-range", "from 2 to 100"):
        selection.predict(tmp_path / "other.tif", classes=1, client=client)
