"""Terms that change with time, in each model, against exact likelihoods and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from dated import (
    choice_likelihood,
    choose,
    clock_at,
    compact_error,
    nearest_week,
    stage_one_error,
    weekly,
    write_weekly,
)
from helpers import CELL, LEFT, LIMIT, TOP, fixes_at, refused, rows_of, warning_of, write_raster
from scipy import signal, stats
from walks import START, WAYS, field, observe, ssf_walk

import dmove

SIDE = 24


def errors(rows, truth):
    """Return the estimates' distances from the truth, in posterior SDs."""
    assert set(rows.index) >= set(truth)
    return np.array([(rows.at[term, "mean"] - value) / rows.at[term, "sd"] for term, value in truth.items()])


def cells_of(fixes, side=SIDE):
    return (((TOP - fixes["y"]) // CELL) * side + (fixes["x"] - LEFT) // CELL).to_numpy(int)


def test_an_rsf_has_a_normaliser_for_each_date_and_time_of_day(fit, tmp_path):
    rng = np.random.default_rng(0)
    time = pd.date_range(START, periods=500, freq="5h")
    ndvi = weekly(16, SIDE, rng)
    cover = rng.choice([1, 2, 3, 4], (SIDE, SIDE), p=[0.6, 0.3, 0.09, 0.01])
    ndvi[3, :10] = np.nan  # A cloud.
    rasters = {"ndvi": write_weekly(tmp_path / "ndvi", ndvi), "cover": write_raster(tmp_path / "cover.tif", cover)}
    now = ndvi[nearest_week(time)]
    night = clock_at(fixes_at("A", [0], [0]).merge(pd.DataFrame({"time": time}), "cross"), "tod")["tod"] == "night"
    intensity = np.nan_to_num(
        now + (cover == 2) * np.where(night, 1, -1)[:, None, None] - 99 * (cover == 4), nan=-np.inf
    )
    fixes = choose("A", time, intensity, rng)

    model = dmove.RSF("ndvi + C(cover, base=1) * C(tod, base='day')", domain="raster")
    result = fit(fixes, rasters, model, draws=200, warns=["never-used"])
    night = (clock_at(fixes, "tod")["tod"] == "night")[:, None]
    classes = [np.broadcast_to(cover.ravel() == code, (len(time), SIDE**2)) for code in (2, 3, 4)]
    terms = np.array([np.nan_to_num(now).reshape(len(time), -1), *classes, *(in_class * night for in_class in classes)])
    names = ["ndvi", *(f"cover[{code}]{by}" for by in ("", ":tod[night]") for code in (2, 3, 4))]
    exact = choice_likelihood(terms, cells_of(fixes), np.where(np.isnan(now), -np.inf, 0).reshape(len(time), -1))
    misses = compact_error(result, exact, names)
    assert np.abs(misses.mean()) < 0.1  # The constant is right too.
    assert misses.std() < 0.05
    assert result.animals()["likelihood_error"].item() < 0.05
    one_for_all = choice_likelihood(
        np.array([np.nan_to_num(np.roll(now, 34, 0)).reshape(len(time), -1), *terms[1:]]), cells_of(fixes)
    )
    assert compact_error(result, one_for_all, names).std() > 1
    assert np.abs(errors(rows_of(result, "beta"), {"ndvi": 1, "cover[2]": -1, "cover[2]:tod[night]": 2})).max() < LIMIT


def test_an_rsf_bins_continuous_variables_finely_enough(fit, tmp_path):
    rng = np.random.default_rng(1)
    time = pd.date_range(START, periods=900, freq="187min")
    z = field(16, 2, rng)
    heat = rng.exponential(size=len(time))
    hour = clock_at(fixes_at("A", [0], [0]).merge(pd.DataFrame({"time": time}), "cross"), "hour")["hour"]
    fixes = choose("A", time, z * (1.5 * np.cos(np.pi * hour / 12) - 0.5 * heat)[:, None, None], rng).assign(heat=heat)
    raster = {"z": write_raster(tmp_path / "z.tif", z)}
    wave = np.cos(np.pi * clock_at(fixes, "hour")["hour"] / 12)
    for formula, by in [("z:cos(pi * hour / 12)", wave), ("z:heat", heat)]:
        result = fit(fixes, raster, dmove.RSF(f"z + {formula}", domain="raster", dependence="none"), draws=200)
        terms = z.ravel() * np.array([np.ones(len(time)), by])[..., None]
        assert result.animals()["normalisers"].item() < len(time) / 3
        assert 0 < result.animals()["binning_error"].item() <= 0.05
        assert compact_error(result, choice_likelihood(terms, cells_of(fixes, 16)), ["z", formula]).std() < 0.12
    assert stage_one_error(result, choice_likelihood(terms, cells_of(fixes, 16)), ["z", formula], rng, 400) < LIMIT
    assert (
        stage_one_error(result, choice_likelihood(1.3 * terms, cells_of(fixes, 16)), ["z", formula], rng, 400) > LIMIT
    )


@pytest.mark.slow
def test_a_step_reads_its_end_and_its_start_on_their_own_dates(fit, tmp_path):
    rng = np.random.default_rng(2)
    side = 120
    ndvi = np.tanh(weekly(25, side, rng)).astype("float32").astype(float)
    time = START + pd.to_timedelta(2 * np.arange(2001), unit="h")
    week = nearest_week(time)
    fixes = ssf_walk("A", ndvi[week], 2000, rng, lambda z: 2 + z, 0.06, 0.5, 1.5)
    model = dmove.SSF("ndvi + log_step:start(ndvi) + along(ndvi)")
    result = fit(fixes, {"ndvi": write_weekly(tmp_path / "ndvi", ndvi)}, model, draws=200)
    truth = {"ndvi": 1.5, "log_step:start(ndvi)": 1, "along(ndvi)": 0, "step": -1 / 0.06, "log_step": 1}
    assert np.abs(errors(rows_of(result, "beta"), truth)).max() < LIMIT
    late = fit(fixes, {"ndvi": write_weekly(tmp_path / "late", np.roll(ndvi, 1, 0))}, model, draws=200)
    assert np.abs(errors(rows_of(late, "beta"), truth)).max() > LIMIT


@pytest.fixture(scope="module")
def habitat(tmp_path_factory):
    z = np.tanh(field(300, 3, np.random.default_rng(0))).astype("float32").astype(float)
    return z, {"z": write_raster(tmp_path_factory.mktemp("habitat") / "z.tif", z)}


def test_each_duration_of_step_has_its_own_movement(fit, habitat):
    rng = np.random.default_rng(3)
    tracks = []
    for animal, share in {"regular": 0, "gappy": 0.4, "slow": 1}.items():
        is_long = rng.random(700) < share
        fixes = ssf_walk(
            animal, habitat[0], 700, rng, 1.5, lambda step, is_long=is_long: 0.3 if is_long[step] else 0.1, 0.5, 0.8
        )
        tracks.append(fixes.assign(time=START + pd.to_timedelta(np.append(0, np.cumsum(4 + 4 * is_long)), unit="h")))
    with warning_of("steps-lost") as messages, refused("animals-refused", "slow"):
        dmove.fit(pd.concat(tracks), habitat[1], dmove.SSF("z", interval="4h"))
    assert "`interval='4h,8h'`" in messages["steps-lost"]
    model = dmove.SSF("z + log_step:tod", interval=["8h", "4h"])
    result = fit(pd.concat(tracks), habitat[1], model, draws=300, warns=["few-animals"])
    summary = result.summary().set_index(["parameter", "animal", "term"]).sort_index()
    assert result.animals().set_index("animal")["steps"].to_dict() == dict.fromkeys(["regular", "gappy", "slow"], 699)
    truth = {"z": 0.8, "step:interval[4h]": -10, "step:interval[8h]": -1 / 0.3, "cos_turn:interval[8h]": 0.5}
    assert np.abs(errors(summary.loc["beta", "gappy"], truth)).max() < LIMIT
    means = {"mean step (km) [4h]": 0.15, "mean step (km) [8h]": 0.45}
    assert np.abs(errors(summary.loc["kernel", "gappy"], means)).max() < LIMIT
    assert "mean step (km) [4h]" not in summary.loc["kernel", "slow"].index
    assert sum(term.startswith("log_step:tod") for term in summary.loc["mu", ""].index) == 1
    with warning_of("few-animals", "not-converged"):  # So few draws show the terms, and cannot converge.
        alike = dmove.pool(result, fixed="cos_turn:interval", draws=10).summary()
    assert [name for name in alike.query("parameter == 'sigma'")["term"] if "cos_turn" in name] == []
    assert "cos_turn:interval[8h]" in set(alike.query("parameter == 'mu'")["term"])


@pytest.mark.parametrize(
    ("model", "fact"),
    [(dmove.SSF("z", interval="2h,4h"), "steps"), (dmove.CTDS("z", path="linear", max_gap="5h"), "moves")],
)
def test_nothing_moves_across_what_where_removes(fit, habitat, model, fact):
    fixes = ssf_walk("A", habitat[0], 299, np.random.default_rng(4), 1.5, 0.1, 0.5, 0.8)
    fixes["state"] = np.where(np.arange(300) % 10 == 9, "odd", "fine")
    if fact == "steps":
        fixes = fixes.assign(time=START + pd.to_timedelta(np.cumsum(np.where(fixes.index % 10 == 4, 4, 2)), unit="h"))
    kept = fixes[fixes["state"] == "fine"]
    apart = kept.assign(time=kept["time"] + pd.to_timedelta(kept.index // 10 * 30, unit="D"))

    def count(tracks, warns=()):
        result = fit(tracks, habitat[1], model, draws=100, warns=["not-converged", *warns])
        return result.animals()[fact].item()

    cut = count(dmove.read_tracks(fixes, where="state == 'fine'"))
    far = count(apart, warns=["much-time-in-gaps"] if fact == "moves" else [])
    assert cut == far < count(kept)


def changing_walk(rate_at, hours, side, rng):
    """Simulate by thinning. `rate_at` gives the rate, at most one, of each move out of a cell at an hour."""
    times = [0.0]
    cells = [np.array([side // 2, side // 2])]
    for hour in np.sort(rng.uniform(0, hours, rng.poisson(4 * hours))):
        there = cells[-1] + WAYS[rng.integers(4)]
        if rng.random() < rate_at(hour, *cells[-1]) and (there >= 0).all() and (there < side).all():
            times.append(hour)
            cells.append(there)
    return np.array(times), np.array(cells)


@pytest.fixture(scope="module")
def nocturnal(tmp_path_factory):
    """An animal that moves three times as fast at night, and slowly where this week's NDVI is high."""
    rng = np.random.default_rng(5)
    side = 100
    ndvi = np.tanh(weekly(14, side, rng)).astype("float32").astype(float)
    minutes = pd.DataFrame({"time": pd.date_range(START, periods=60 * 2100, freq="min")})
    night = clock_at(fixes_at("A", [side // 2], [side // 2]).merge(minutes, "cross"), "tod")["tod"] == "night"

    def rate_at(hour, row, column):
        return np.exp(-2.5 + 1.1 * night[int(60 * hour)] - ndvi[int(np.ceil(hour / 168 - 0.5)), row, column])

    walk = changing_walk(rate_at, 2100, side, rng)
    truth = {"Intercept": -2.5, "tod[night]": 1.1, "ndvi": -1}
    return walk, {"ndvi": write_weekly(tmp_path_factory.mktemp("ctds") / "ndvi", ndvi)}, truth, ndvi


@pytest.mark.slow
def test_rates_change_between_the_fixes_of_a_hidden_path(fit, nocturnal):
    walk, rasters, truth, _ = nocturnal
    fixes = observe("A", *walk, np.arange(0, 2100, 5.0)).assign(sd=5)
    result = fit(fixes, rasters, dmove.CTDS("C(tod, base='day') + ndvi"), draws=200)
    assert np.abs(errors(rows_of(result, "beta"), truth)).max() < LIMIT
    assert np.abs(errors(rows_of(result, "beta"), {"tod[night]": 0, "ndvi": 0})).min() > LIMIT
    drawn = dmove.paths(result, draws=2)
    assert np.abs(drawn["x"].to_numpy().reshape(2, -1) - fixes["x"].to_numpy()).mean() < CELL


def test_stays_are_split_where_the_sun_or_the_date_changes(fit, nocturnal):
    walk, rasters, _, ndvi = nocturnal
    fixes = observe("A", *walk, np.arange(0, 400, 5.0), np.random.default_rng(7))
    fixes["heat"] = np.random.default_rng(8).normal(size=len(fixes))
    result = fit(fixes, rasters, dmove.CTDS("C(tod, base='day') + ndvi + heat + ndvi:sun", path="linear"), draws=200)
    # The same straight path, read every four seconds.
    seconds = np.arange(0, 395 * 3600 + 1, 4)
    fix_seconds = (fixes["time"] - START).dt.total_seconds()
    path = pd.DataFrame({axis: np.interp(seconds, fix_seconds, fixes[axis]) for axis in "xy"})
    path["time"] = START + pd.to_timedelta(seconds, unit="s")
    row, column = np.divmod(cells_of(path, 100), 100)
    clock = clock_at(path, "tod", "sun")
    green = ndvi[nearest_week(path["time"]), row, column]
    heat = fixes["heat"].to_numpy()[seconds // 18000]
    terms = np.array([np.ones(len(path)), clock["tod"] == "night", green, heat, green * clock["sun"]])[:, :-1]
    moves = np.abs(np.diff(row)) + np.abs(np.diff(column))

    def exact(b):
        return b @ terms @ moves - 4 * 4 / 3600 * np.exp(b @ terms).sum()

    names = ["Intercept", "tod[night]", "ndvi", "heat", "ndvi:sun"]
    assert compact_error(result, exact, names).std() < 0.12
    assert compact_error(result, lambda b: exact(b * [1, 1, 1, 1, 0]), names).std() > 0.5


@pytest.mark.parametrize(
    ("model", "code", "fact"),
    [
        (dmove.RSF("z + tod"), "term-cancels", "tod"),
        (dmove.RSF("z:tod", intercept="pooled"), "pooled-intercept-with-time", "tod"),
        (dmove.RSF("z:season"), "seasons-needed", "`seasons"),
        (dmove.RSF("z:C(year)"), "variable-never-changes", "'year'"),
        (dmove.RSF("z * year"), "uncentred-year", "center(year)"),
        (dmove.SSF("z", interval="2h,5h"), "interval-without-steps", "5h"),
    ],
)
def test_what_cannot_work_is_refused(fit, habitat, model, code, fact):
    fixes = ssf_walk("A", habitat[0], 50, np.random.default_rng(4), 1.5, 0.1, 0.5, 0.8)
    with refused(code, fact):
        fit(fixes.assign(time=fixes["time"] + pd.Timedelta(days=9)), habitat[1], model)


@pytest.mark.slow
def test_a_slow_animals_interval_is_widened_for_a_layer_that_changes(fit, tmp_path, monkeypatch):
    rng = np.random.default_rng(9)
    time = pd.date_range(START, periods=1100, freq="6h")
    side = 32
    position = signal.lfilter([1], [1, -0.93], rng.normal(0, 1, (2, len(time))), axis=1)
    # In the long run it is anywhere alike.
    row, column = (stats.norm.cdf(position / position.std()) * side).astype(int)
    week = nearest_week(time)

    def series():
        return np.array([field(2 * side, 6, rng)[:side, :side] for _ in range(week.max() + 1)])

    def square_score(layer):
        score = (layer[week, row, column] - layer.mean(axis=(1, 2))[week]).sum()
        return score**2 / layer.var(axis=(1, 2))[week].sum()

    def measured(layer):
        rasters = {"z": write_weekly(tmp_path / "z", layer)}
        fixes = fixes_at("A", row, column).assign(time=time)
        result = fit(fixes, rasters, dmove.RSF("z", domain="raster"), draws=50, warns=["not-converged"])
        return result._run.animal_fit("A").stage_one.clustering.inflation[0, 0]

    expected = np.array([square_score(series()) for _ in range(600)])

    def miss():
        inflations = np.array([measured(series()) for _ in range(8)])
        return abs(inflations.mean() - expected.mean()) / np.hypot(stats.sem(inflations), stats.sem(expected))

    assert miss() < LIMIT
    monkeypatch.setattr("dmove.inference.dependence.clustering._with_spells", lambda by_place, *_: by_place)
    assert miss() > LIMIT
