"""The variables from the clock, and the subsets that --where makes."""

import ephem
import numpy as np
import pandas as pd
import pytest
from helpers import refused, run, table, warning_of

import dmove
from dmove.tracks.clock import CLOCK_VARIABLES, Clock, sun_elevation
from dmove.tracks.variables import covariate_times, values_at_fixes, with_values

SEASONS = "winter=12-01,summer=05-15"


def read(time, lon, lat, seasons=SEASONS):
    """Return all the clock's variables at one time and place."""
    seconds = np.array([pd.Timestamp(time, tz="UTC").timestamp()])
    values = Clock(seasons).read(CLOCK_VARIABLES, seconds, np.array([lon]), np.array([lat]))
    return {name: value.item() for name, value in values.items()}


def test_the_sun_is_where_an_ephemeris_has_it():
    rng = np.random.default_rng(0)
    count = 500
    seconds = rng.uniform(0, 2.2e9, count)
    lon = rng.uniform(-180, 360, count)
    lat = rng.uniform(-90, 90, count)
    expected = []
    for time, x, y in zip(seconds, lon, lat, strict=True):
        observer = ephem.Observer()
        observer.lon = np.radians(x)
        observer.lat = np.radians(y)
        observer.pressure = 0  # No refraction.
        observer.date = ephem.Date("1970/1/1") + time / 86400
        expected.append(np.degrees(ephem.Sun(observer).alt))
    assert np.abs(sun_elevation(seconds, lon, lat) - expected).max() < 0.02


@pytest.mark.parametrize(("day", "lat", "tod"), [("06-21", 78, "day"), ("12-21", 78, "night"), ("12-21", -78, "day")])
def test_polar_day_and_night_last(day, lat, tod):
    assert {read(f"2020-{day} {hour}:00", 15.0, lat)["tod"] for hour in range(24)} == {tod}


def test_night_begins_when_the_suns_edge_sets():
    observer = ephem.Observer()
    observer.lon = "172.6"
    observer.lat = "-43.5"
    observer.pressure = 0
    observer.horizon = "-0:50"
    sunset = pd.Timestamp(observer.next_setting(ephem.Sun(), start="2021/3/1", use_center=True).datetime())
    margin = pd.Timedelta(seconds=15)
    assert read(sunset - margin, 172.6, -43.5)["tod"] == "day"
    assert read(sunset + margin, 172.6, -43.5)["tod"] == "night"


def test_hours_and_dates_are_local():
    for lon in (-150.0, 210.0):
        alaska = read("2021-01-01 03:00", lon, 61.0)
        assert (alaska["hour"], alaska["doy"]) == (pytest.approx(17), 366)
    assert read("2020-11-30 13:00", 170.0, -44.0)["season"] == "winter"
    assert read("2020-11-30 13:00", 0.0, -44.0)["season"] == "summer"


def test_a_season_over_new_year_has_the_year_in_which_it_began():
    days = ["2019-11-30", "2019-12-01", "2020-01-15", "2020-05-14", "2020-05-15"]
    noons = [read(f"{day} 12:00", 0.0, 0.0) for day in days]
    seasons = [(noon["year"], noon["season"]) for noon in noons]
    assert seasons == [(2019, "summer"), *[(2019, "winter")] * 3, (2020, "summer")]
    seconds = np.array([pd.Timestamp("2020-01-15", tz="UTC").timestamp()])
    assert Clock().read(["year"], seconds, np.zeros(1), np.zeros(1))["year"] == 2020


@pytest.fixture
def fixes():
    """Return four days of hourly fixes of two animals, over the start of winter."""
    time = pd.date_range("2020-11-29", periods=96, freq="h")
    rng = np.random.default_rng(0)
    lon, lat = rng.normal(0, 0.001, (2, 192)).cumsum(axis=1) + np.array([[-120], [45]])
    columns = {"id": np.repeat(["007", "12"], 96), "time": np.tile(time, 2), "lon": lon, "lat": lat}
    return pd.DataFrame(columns).assign(dop=np.tile([1, 2, 9, np.nan], 48), state=np.tile(["rest", "walk"], 96))


def test_a_date_without_a_time_keeps_its_day_far_from_greenwich(fixes):
    dated = fixes.iloc[::24].assign(time=lambda rows: rows["time"].dt.strftime("%Y-%m-%d"))
    tracks = dmove.read_tracks(dated)
    assert values_at_fixes(tracks, ["doy"])["doy"].tolist() == [334, 335, 336, 337] * 2
    with refused("time-of-day-needed", "tod"):
        with_values(tracks, ["tod"])
    for zone in ("Pacific/Auckland", "Pacific/Midway"):
        assert np.array_equal(covariate_times(dmove.read_tracks(dated, timezone=zone)), covariate_times(tracks))
    mixed = with_values(dmove.read_tracks([dated.assign(id="seen"), fixes]), ["tod"])
    assert mixed.dropped["seen"] == {"no time of day": 8}


def test_a_stray_word_among_numbers_is_named(fixes):
    fixes = fixes.assign(heat=["err", *map(str, range(191))], ok=["TRUE", "FALSE"] * 96)
    with warning_of("text-among-numbers") as messages:
        values_at_fixes(dmove.read_tracks(fixes), ["heat"])
    assert "'err' (table, row 0)" in messages["text-among-numbers"]
    assert len(dmove.read_tracks(fixes, where=["heat != 'err'", "heat > 100 & ok == True"]).fixes) == 45


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("season == 'winter'", 80),
        ("dop < 5 & state != 'walk'", 48),
        ("not state in ('rest',) and 1 < dop <= 2", 48),
        ("!(animal == '007')", 96),
        (["hour >= 11.5", "hour < 17.5"], 48),
    ],
)
def test_where_keeps_and_counts(fixes, where, kept):
    tracks = dmove.read_tracks(fixes, where=where, seasons={"winter": "12-01", "summer": "5-15"})
    tolerance = 2 if "season" in where else 0  # Local midnight is within a minute of a fix.
    assert abs(len(tracks.fixes) - kept) <= tolerance
    dropped_count = sum(sum(counts.values()) for counts in tracks.dropped.values())
    assert len(tracks.fixes) + dropped_count == len(fixes)
    assert not tracks.emptied()


def test_a_condition_with_an_odd_name_is_quoted_as_it_was_typed(fixes):
    with refused("no-fixes-left") as refusal:
        dmove.read_tracks(fixes.rename(columns={"dop": "my dop"}), where="`my dop` > 100")
    assert refusal.value.notice.for_command.startswith("--where '`my dop` > 100' ")


def test_a_column_wins_over_the_clock(fixes):
    assert len(dmove.read_tracks(fixes.assign(tod=fixes["state"]), where="tod == 'rest'").fixes) == 96


@pytest.mark.parametrize(
    ("options", "code", "facts"),
    [
        ({"where": "season == 'winter'"}, "seasons-needed", ["seasons="]),
        ({"where": "season != 'Winter'", "seasons": SEASONS}, "unknown-clock-value", ["'Winter'", "'winter'?"]),
        ({"where": "tod == night"}, "unknown-variable", ["'night'", "in quotes"]),
        ({"where": "tod = 'night'"}, "unreadable-condition", []),
        ({"where": "time > '2020'"}, "unknown-variable", ["`from_`", "`until`"]),
        ({"where": "state > 'a'"}, "condition-orders-text", []),
        ({"where": "state > 2"}, "text-mixed-with-numbers", ["'rest'"]),
        ({"where": "state != 2"}, "text-mixed-with-numbers", ["'rest'"]),
        ({"where": "dop"}, "not-a-condition", []),
        ({"where": "dop > 100"}, "no-fixes-left", ["where='dop > 100'"]),
        ({"where": "__import__('os').getcwd()"}, "unreadable-condition", []),
        ({"seasons": "winter=13-01,summer=05-15"}, "unreadable-seasons", ["'winter=13-01'", "NAME=MONTH-DAY"]),
        ({"seasons": "winter=12-01"}, "too-few-seasons", []),
        ({"seasons": "winter=12-01,summer=12-01"}, "seasons-share-start", ["winter", "summer"]),
    ],
)
def test_a_bad_subset_is_explained(fixes, options, code, facts):
    with refused(code, *facts):
        dmove.read_tracks(fixes, **options)


def test_no_path_is_drawn_across_what_was_removed(fixes, tmp_path):
    fixes.to_csv(tmp_path / "tracks.csv", index=False)
    given = [tmp_path / "tracks.csv", "--where", "tod == 'day'"]
    kept = table(run("tracks", *given, "--format", "csv").stdout)
    run("paths", *given, "--at", "30min", "--draws", 1, "--out", tmp_path / "paths.csv", warns=["times-without-path"])
    drawn = table((tmp_path / "paths.csv").read_text())
    drawn_times = pd.to_datetime(drawn["time"]).to_numpy()
    kept_times = pd.to_datetime(kept["time"]).to_numpy()
    nearest = np.abs(drawn_times[:, None] - kept_times).min(axis=1)
    assert len(drawn) > 1.8 * len(kept) > 100
    assert nearest.max() == pd.Timedelta("30min")
