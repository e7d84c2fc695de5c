"""Periods, groups, fixed terms and functional responses, from the command to the report."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import (
    CRS,
    LEFT,
    TOP,
    draws_of,
    fixes_at,
    refused,
    rows_of,
    run,
    said,
    select,
    table,
    warning_of,
    write_raster,
)
from walks import ctds_walk, field, observe, ssf_walk

import dmove

SEASONS = "winter=12-01,summer=05-15"
QUICK = {"draws": 10, "max_sweeps": 10}  # So few never converge.
NOT_CONVERGED = ["not-converged"]


@pytest.fixture
def seasonal(study):
    """Six animals in three herds, which select `elev` in winter and avoid it in summer."""
    rng = np.random.default_rng(0)
    parts = []
    for animal, level in enumerate(np.linspace(-0.5, 0.5, 6)):
        for start, slope in [("2020-06-01", -0.5), ("2020-12-15", 1.0), ("2021-06-01", -0.5)]:
            fixes = select(f"A{animal}", rng.normal(level + slope, 0.3) * study.layers["elev"], 80, rng)
            parts.append(fixes.assign(time=pd.date_range(start, periods=80, freq="12h"), herd=f"H{animal % 3}"))
    study.fixes = pd.concat(parts, ignore_index=True)
    study.tracks = study.write(study.fixes)
    return study


def test_a_nested_study_from_the_command_to_its_maps(seasonal, tmp_path):
    options = ["--split", "year + season", "--seasons", SEASONS, "--by", "season", "--nest", "herd"]
    done = run(*seasonal.command(*options))
    assert "1,440 fixes of 6 animals, in 18 periods" in done.said["study-size"]
    summary = table(run("summary", seasonal.out, "--format", "csv").stdout)
    counts = {"mu": 1, "sigma": 1, "sigma_within": 1, "sigma_group": 1, "beta": 6, "beta_period": 18, "beta_group": 3}
    assert dict(summary["parameter"].value_counts()).items() >= counts.items()
    # A winter has one year's label.
    assert list(summary.query("animal == 'A0'")["period"].dropna()) == ["2020, summer", "2020, winter", "2021, summer"]
    effect = summary.query("parameter == 'effect'").iloc[0]
    assert abs(effect["mean"] - 1.5) < 3 * effect["sd"] < 0.8
    assert "18 of 18 periods" in run(*seasonal.command(*options)).said["animals-reused"]

    def slope(*hold):
        run("predict", seasonal.out, "--out", tmp_path / "map.tif", "--overwrite", *hold)
        with rasterio.open(tmp_path / "map.tif") as mapped:
            return np.polyfit(seasonal.layers["elev"].ravel(), np.log(mapped.read(4).ravel()), 1)[0]

    means = summary.query("parameter == 'group_mean'").set_index("term")["q50"]
    assert slope("--hold", "season=winter") == pytest.approx(means["elev:season[winter]"], abs=0.05)
    assert slope() == pytest.approx(summary["q50"][0], abs=0.05)
    ratio = dmove.open(seasonal.out).relative_selection({"elev": 1, "season": "winter"}, {"elev": 0})
    assert np.log(ratio["q50"][0]) == pytest.approx(means["elev:season[winter]"], abs=1e-3)
    refusal = run(
        "predict", seasonal.out, "--out", tmp_path / "x.tif", "--hold", "season=x", error="unknown-trait-class"
    )
    assert "summer, winter" in refusal.said["unknown-trait-class"]
    run("report", seasonal.out, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for phrase in ["6 animals in 3 groups, with 18 periods", "Each group and its animals", "nested in 3 groups"]:
        assert phrase in page

    excluding = ["--exclude", "A0", "--exclude", "A1 (2020, winter)"]
    run("pool", seasonal.out, "--out", tmp_path / "fewer", "--nest", "", *excluding)
    fewer = dmove.open(tmp_path / "fewer")
    assert len(fewer.animals()) == 14
    assert draws_of(fewer).shape[2] == 5
    assert "sigma_group" not in set(fewer.summary()["parameter"])
    scores = table(run("validate", tmp_path / "fewer", "--format", "csv").stdout)
    assert list(scores["animal"]) == ["A1", "A2", "A3", "A4", "A5"]
    run("pool", seasonal.out, "--out", tmp_path / "x", "--split", "year", error="split-needs-fit")


def test_a_new_year_refits_nothing_else_and_a_stub_of_one_is_left_out(seasonal):
    def command(until):
        tracks = seasonal.write(seasonal.fixes[seasonal.fixes["time"] < until])
        options = ["--split", "year", "--domain", "mcp", "--draws", "10", "--max-sweeps", "10"]
        return run(*seasonal.command(*options, tracks=tracks), status=3, warns=["animals-left-out", *NOT_CONVERGED])

    short = seasonal.fixes.eval("id == 'A0' and time > '2021-01-01 12:00'")
    seasonal.fixes = seasonal.fixes[~short]
    assert "A0 (2021) (its 2 fixes enclose no area" in command("2021-03-01").said["animals-left-out"]
    assert "6 of 11 periods" in command("2022-01-01").said["animals-reused"]


def test_each_period_has_its_animals_polygon(seasonal, fit):
    boxes = [shapely.box(LEFT, TOP - 1500, LEFT + 1500, TOP), shapely.box(LEFT, TOP - 1500, LEFT + 1000, TOP)]
    polygons = geopandas.GeoDataFrame({"animal": ["A0", "A1"]}, geometry=boxes, crs=CRS)
    tracks = seasonal.fixes.query(f"id in ('A0', 'A1') and x < {LEFT + 1000}")
    model = dmove.RSF("elev", domain=polygons)
    result = fit(tracks, seasonal.raster, model, split="year", warns=["few-animals", *NOT_CONVERGED], **QUICK)
    assert list(result.animals()["cells"]) == [225, 225, 150, 150]


def test_one_animal_has_periods_and_no_population(seasonal, fit):
    tracks = dmove.read_tracks(seasonal.fixes.query("id == 'A0'"), seasons=SEASONS)
    result = fit(tracks, seasonal.raster, dmove.RSF("elev", domain="raster"), split="year + season", by="season")
    assert set(result.summary()["parameter"]) == {"sigma_within", "beta", "beta_period", "effect", "group_mean"}
    summer, winter = np.moveaxis(draws_of(result, "group_mean"), 2, 0)
    assert (2 * summer + winter) / 3 == pytest.approx(draws_of(result)[:, :, 0])


def test_a_users_own_sampler_is_run_on_each_period(seasonal, fit):
    def sampler(period):
        year = period.fixes["time"].dt.year.unique().item()
        return dmove.Draws(
            {"b": period.rng.normal(year - 2020, 0.1, 500), "year": np.full(500, year)}, "flat", terms="b"
        )

    result = fit(seasonal.fixes, None, dmove.Custom(sampler), split="year", warns=NOT_CONVERGED, **QUICK)
    years = rows_of(result, "auxiliary")
    assert list(years["animal"][:2]) == ["A0", "A0"]
    assert list(years["period"]) == list(years["mean"].astype(int).astype(str))


def test_no_step_crosses_a_period_and_kernels_are_the_animals(fit, tmp_path):
    rng = np.random.default_rng(0)
    z = field(200, 3, rng)
    tracks = pd.concat(
        [ssf_walk(f"A{n}", z, 120, rng, 2, 0.1, 0.2, 0.5)[:120].assign(trip=np.arange(120) // 20 % 2) for n in range(3)]
    )
    result = fit(
        tracks,
        write_raster(tmp_path / "z.tif", z),
        dmove.SSF("z"),
        split="trip",
        fixed="step + log_step + cos_turn",
        warns=NOT_CONVERGED,
        **QUICK,
    )
    assert list(result.animals()["steps"]) == [3 * 18] * 6
    kernel = rows_of(result, "kernel").loc["gamma shape"]
    assert list(kernel["animal"]) == ["", "A0", "A1", "A2"]
    assert kernel["mean"].to_numpy() == pytest.approx(1 + rows_of(result, "mu").at["log_step", "mean"])


def test_no_path_bridges_another_period(fit, tmp_path):
    """The other period's stretches are shorter than --max-gap."""
    rng = np.random.default_rng(0)
    z = field(80, 3, rng)
    fixes = observe("A", *ctds_walk(z, 300, rng), np.arange(0, 120.0), rng).assign(state=np.arange(120) % 12 >= 10)
    raster = write_raster(tmp_path / "z.tif", z)

    def moves(tracks, max_gap, *warns, **options):
        model = dmove.CTDS("z", path="linear", max_gap=max_gap)
        result = fit(tracks, raster, model, warns=[*warns, *NOT_CONVERGED], **options, **QUICK)
        return result.animals()["moves"][0]

    alone = fixes[~fixes["state"]]
    in_first_period = moves(fixes, "6h", "few-periods", split="state")
    assert in_first_period == moves(alone, "90min", "much-time-in-gaps") < moves(alone, "6h")


@pytest.mark.slow
def test_a_fixed_term_with_imputed_paths_is_the_limit_of_one_that_hardly_varies(fit, client, tmp_path):
    rng = np.random.default_rng(0)
    z = field(80, 3, rng)
    walks = [ctds_walk(z, 150, rng, static=0.4) for _ in range(3)]
    tracks = pd.concat([observe(f"A{n}", *w, np.arange(0, w[0][-1], 2), rng) for n, w in enumerate(walks)])
    warns = ["cells-too-small", "few-imputations"]
    fixed = fit(tracks, write_raster(tmp_path / "z.tif", z), dmove.CTDS("z", imputations=8), fixed="z", warns=warns)
    prior = dmove.Prior(sigma_scale={"z": 1e-4})
    with warning_of(*warns):
        limit = dmove.pool(fixed, fixed="", prior=prior, stage_two="joint", client=client)
    ours = rows_of(fixed, "mu")
    theirs = rows_of(limit, "mu")
    error = np.sqrt(ours["sd"] ** 2 / ours["ess_bulk"] + theirs["sd"] ** 2 / theirs["ess_bulk"])
    assert (np.abs(ours["mean"] - theirs["mean"]) < 4.5 * error).all()
    assert ours.at["z", "sd"] == pytest.approx(theirs.at["z", "sd"], rel=0.15)


def test_fixing_a_term_in_which_animals_differ_is_warned_of(study, fit):
    model = dmove.RSF("elev + C(cover)", domain="raster")
    warns = ["fixed-term-varies", *NOT_CONVERGED]
    result = fit(study.tracks, study.raster, model, fixed="elev + C(cover)", warns=warns, **QUICK)
    warning = said(result)["fixed-term-varies"]
    assert "elev (" in warning
    assert "cover" not in warning


def test_availability_is_the_mean_over_the_domain_however_it_is_spelt(fit, client, tmp_path):
    rng = np.random.default_rng(0)
    shares = np.linspace(0.1, 0.8, 8)
    parts = []
    cover = np.where(rng.random((8, 10, 10)) < shares[:, None, None], 41, 11)
    elev = rng.normal(500 + 100 * rng.random((8, 1, 1)), 50, cover.shape).round()
    for n, square in enumerate(cover):  # Each lives in a square of its own.
        fixes = pd.concat(
            [select(f"A{n}", (2 - 4 * shares[n]) * (square == 41), 300, rng), fixes_at(f"A{n}", [0, 9], [0, 9])]
        )
        parts.append(fixes.assign(y=fixes["y"] - 1000 * n))
    raster = write_raster(tmp_path / "habitat.tif", {"cover": np.vstack(cover), "elev": np.vstack(elev)})
    model = dmove.RSF("C(cover, base=11) + I(elev/1000)", domain="bbox")
    result = fit(pd.concat(parts), raster, model, by="available(cover == 41)", fixed="I(elev/1000)")
    forest = (cover == 41).mean(axis=(1, 2))
    effect = rows_of(result, "effect").loc["cover[41]:available(cover == 41)"]
    assert abs(effect["mean"] + 4) < 3 * effect["sd"] < 3

    selection, use = result.plot("availability").axes
    assert use.lines[-1].get_xdata() == pytest.approx(forest)
    used_shares = []
    for square, fixes in zip(cover, parts, strict=True):
        rows = ((TOP - fixes["y"]) // 100 % 10).astype(int)
        columns = ((fixes["x"] - LEFT) // 100).astype(int)
        used_shares.append((square[rows, columns] == 41).mean())
    assert use.lines[-1].get_ydata() == pytest.approx(used_shares)
    assert np.polyfit(*selection.lines[0].get_data(), 1)[0] == pytest.approx(effect["q50"], rel=0.05)

    def pooled(by, **options):
        with warning_of(*NOT_CONVERGED):
            return draws_of(dmove.pool(result, by=by, client=client, **QUICK, **options), "effect")

    traits = pd.DataFrame({"id": [f"A{n}" for n in range(8)], "open": 1 - forest, "height": elev.mean(axis=(1, 2))})
    by_hand = pooled("open + I(height**2)", animals=traits)
    assert pooled("available(cover == 11) + I(available(elev)**2)") == pytest.approx(by_hand, rel=1e-3)
    for habitat, code in [("log(elev)", "habitat-not-derivable"), ("ndvi", "unknown-habitat")]:
        with refused(code, habitat):
            dmove.pool(result, by=f"available({habitat})", client=client)


def test_the_share_of_a_value_that_a_legend_merged_is_not_known(study, fit):
    tracks = study.fixes[study.fixes["x"] < LEFT + 500 + 200 * study.fixes["id"].str[1].astype(int)]
    arguments = tracks, study.raster, dmove.RSF("C(cover)", domain="bbox")
    options = {"legend": {"cover": {10: "open", 20: "wood", 30: "wood"}}, **QUICK}
    named = fit(*arguments, by="available(cover == 'wood')", warns=NOT_CONVERGED, **options)
    listed = fit(*arguments, by="available(cover in (20, 30))", warns=NOT_CONVERGED, **options)
    assert draws_of(named, "effect") == pytest.approx(draws_of(listed, "effect"))
    with refused("habitat-not-derivable", "cover == 20"):
        fit(*arguments, by="available(cover == 20)", **options)


@pytest.mark.parametrize(
    ("options", "code", "fact"),
    [
        ({"split": "yaer"}, "unknown-variable", "Did you mean 'year'"),
        ({"split": "row"}, "too-many-periods", "1,440 periods from 1,440 fixes"),
        ({"split": "herd"}, "one-period-each", "herd"),
        ({"by": "year"}, "trait-varies-within-animal", "`split='year'`"),
        ({"nest": "pack"}, "unknown-trait", "'pack'"),
        ({"nest": "row"}, "trait-varies-within-animal", "row"),
        ({"nest": "year", "split": "year"}, "trait-varies-within-animal", "one group only"),
        ({"nest": "site"}, "only-one-group", "site"),
        ({"nest": "name"}, "one-animal-per-group", "name"),
        ({"nest": "herd", "by": "herd"}, "by-repeats-nest", "herd"),
        ({"fixed": "elve"}, "unknown-term", "Did you mean 'elev'"),
        ({"fixed": "elev", "stage_two": "resample"}, "fixed-needs-joint-route", "`fixed`"),
        ({"fixed": "elev", "by": "herd"}, "all-terms-fixed", "`by`"),
        ({"by": "available(elev)"}, "constant-predictor", "available(elev)"),
        ({"by": "available(elev"}, "unreadable-formula", "available(elev"),
    ],
)
def test_what_cannot_work_is_refused(seasonal, fit, options, code, fact):
    tracks = seasonal.fixes.assign(row=seasonal.fixes.index, site="x", name=seasonal.fixes["id"] + "!")
    with refused(code, fact):
        fit(tracks, seasonal.raster, dmove.RSF("elev", domain="raster", dependence="none"), **options)


def test_draws_from_other_samplers_take_groups_but_no_fixed_terms(client):
    rng = np.random.default_rng(0)
    draws = {f"A{n}": dmove.Draws({"b": rng.normal(n % 3 + n / 6, 0.2, 4000)}, "flat") for n in range(9)}
    herds = pd.DataFrame({"id": list(draws), "herd": np.arange(9) % 3})
    groups = rows_of(dmove.pool(draws, nest="herd", animals=herds, client=client), "beta_group")
    assert list(groups["group"]) == ["0", "1", "2"] and groups["mean"].is_monotonic_increasing
    with refused("fixed-needs-likelihoods"):
        dmove.pool(draws, client=client, fixed="b")
    with refused("availability-needs-selection"):
        dmove.pool(draws, client=client, by="available(b)")


@pytest.mark.slow
def test_a_run_with_periods_gives_each_animals_path(fit, tmp_path):
    rng = np.random.default_rng(0)
    z = field(80, 3, rng)
    fixes = observe("A", *ctds_walk(z, 300, rng), np.arange(0, 120.0), rng).assign(trip=np.arange(120) // 30 % 2)
    result = fit(
        fixes,
        write_raster(tmp_path / "z.tif", z),
        dmove.CTDS("z"),
        split="trip",
        warns=["few-periods", *NOT_CONVERGED],
        **QUICK,
    )
    wanted = fixes.iloc[[10, 40, 70, 100]]
    positions = dmove.paths(result, wanted[["id", "time"]], summary=True).sort_values("time")
    assert positions[["animal", "period"]].to_numpy().tolist() == [["A", "0"], ["A", "1"]] * 2
    assert positions["x"].to_numpy() == pytest.approx(wanted["x"].to_numpy(), abs=100)
