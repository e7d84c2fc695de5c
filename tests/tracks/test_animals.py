"""Which rows are of a living animal, and of which."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from collars import FIRST, herd, in_degrees, noted, rows, saved, walk, warned
from helpers import refused, run, table

import dmove

HERD = herd()
EARLY = HERD["time"] < "2021-03-11"


def remedy(text):
    """Return the options that a warning ends with."""
    return shlex.split(re.findall(r"give (--.*?)\.?$", text, re.MULTILINE)[-1])


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("Predeployment Data", "Yes", "No"),
        ("deployed", False, True),
        ("pre_deploy", "oui", ""),
        ("Remark", "Not deployed", "ok"),
    ],
)
def test_flags_of_deployment(name, before, after):
    tracks = dmove.read_tracks(HERD.assign(**{name: np.where(EARLY, before, after)}))
    assert rows(tracks) == HERD[~EARLY].to_numpy().tolist()
    assert tracks.dropped == {animal: {"not deployed": 12} for animal in "ABC"}


def test_dates_of_deployment(tmp_path):
    reference = pd.DataFrame(
        [
            ("A", "t1", "2021-03-11 00:00:00.000", "2021-03-11 12:00:00.000", "f"),
            ("A", "t2", "2021-03-13 00:00:00.000", "", "f"),
            ("B", "t3", "", "2021-03-10", "m"),
            ("C", "t4", "", "", "m"),
        ],
        columns=["animal-id", "tag-id", "deploy-on-date", "deploy-off-date", "animal-sex"],
    )
    expected = {"A": {"not deployed": 12 + 17}, "B": {"not deployed": 48}}
    assert dmove.read_tracks(HERD, animals=reference).dropped == expected
    shown = run("tracks", saved(HERD, tmp_path / "t.csv"), "--animals", saved(reference, tmp_path / "r.csv")).stdout
    assert "29 not deployed" in shown
    assert dmove.read_tracks(HERD.assign(deploy_on_timestamp="2021-03-11 00:00")).dropped["C"] == {"not deployed": 12}


def test_a_tag_that_was_on_two_animals():
    reference = pd.DataFrame(
        {"tag-id": "7", "animal-id": ["Zoe", "Ada"], "deploy-on-date": ["2021-03-10", "2021-03-13"]}
    )
    tracks = dmove.read_tracks(walk("7"), animals=reference.assign(**{"deploy-off-date": ["2021-03-11", ""]}))
    assert tracks.fixes["animal"].value_counts(sort=False).to_dict() == {"Ada": 24, "Zoe": 24}
    assert tracks.dropped == {"Zoe": {"not deployed": 12}}


def test_a_fit_keeps_to_deployments_and_reports_its_errors(fit, study, tmp_path):
    fixes = study.fixes.assign(time=FIRST + pd.to_timedelta(study.fixes.groupby("id").cumcount(), unit="D"))
    periods = [("2021-03-10", "2021-03-29"), ("2021-04-09", "2021-05-08")]
    reference = pd.DataFrame(
        [(animal, *period) for animal in fixes["id"].unique() for period in periods],
        columns=["id", "deploy_on", "deploy_off"],
    )
    result = fit(
        dmove.read_tracks(fixes), study.raster, dmove.RSF("elev", domain="raster"), animals=reference, draws=200
    )
    assert list(result.animals()["fixes"]) == [50] * 6
    result.report(tmp_path / "report.html")
    assert "deployments were removed. Positions were taken as exact." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "used", "available"),
    [("case_", True, False), ("Used", 1, 0), ("kind", "observed", "random"), ("avail", 0, 1)],
)
def test_available_points_are_no_fixes(name, used, available):
    tracks = dmove.read_tracks(HERD.drop(columns="time").assign(**{name: np.where(EARLY, used, available)}))
    assert list(tracks.fixes["x"]) == list(HERD["x"][EARLY])
    assert tracks.dropped["A"] == {"available point": 48}


def test_traits_are_no_flags():
    is_a = HERD["id"] == "A"
    traits = HERD.assign(case=is_a, fate=np.where(is_a, "dead", "alive"), group=np.where(is_a, "control", "case"))
    assert dmove.read_tracks(traits).dropped == {}
    assert "'STATUS'" in warned(HERD.assign(STATUS=EARLY.astype(int)), "maybe-available-points")[1]


def with_stay(track, stay_rows):
    """Return the track with the rows `stay_rows` moved to the first of them, but for an error of 8 m."""
    track = track.copy()
    noise = np.random.default_rng(1).normal(0, 8, (len(stay_rows), 2))
    track.loc[stay_rows, ["x", "y"]] = track.loc[stay_rows[0], ["x", "y"]].to_numpy(float) + noise
    return track


@pytest.mark.parametrize("convert", [in_degrees, pd.DataFrame])
@pytest.mark.parametrize(
    ("stay_rows", "code"), [(range(40, 60), "track-ends-still"), (range(20), "track-begins-still")]
)
def test_a_track_that_ends_or_begins_on_one_spot(tmp_path, convert, stay_rows, code):
    track = with_stay(HERD, list(stay_rows))
    track.loc[stay_rows[10], "x"] += 300
    path = saved(convert(track), tmp_path / "t.csv")
    _, text = warned(path, code)
    assert ": A (20 fixes on one spot, over 38h)." in text
    trimmed = run("tracks", path, *remedy(text), "--format", "csv")
    assert list(table(trimmed.stdout)["animal"]).count("A") == 40


def test_a_collar_that_was_fetched_while_it_recorded():
    _, text = warned(with_stay(walk(count=124), list(range(60, 120))), "track-ends-still")
    assert "A (64 fixes on one spot" in text


def test_rests_are_no_deaths():
    assert not dmove.read_tracks(with_stay(walk(), list(range(52, 60)))).warnings
    assert not dmove.read_tracks(with_stay(walk(), list(range(20, 40)))).warnings
    assert not dmove.read_tracks(walk(step=4)).warnings
    assert not dmove.read_tracks(walk().assign(Mortality=np.where(np.arange(60) == 30, "Yes", "No"))).warnings


@pytest.mark.parametrize(
    ("name", "alive", "dead"),
    [("Mort. Status", "normal", "Mortality no radius"), ("dead", 0, 1), ("Zustand", "lebt", "tot")],
)
def test_a_mortality_signal(name, alive, dead):
    _, text = warned(walk().assign(**{name: [alive] * 57 + [dead] * 3}), "track-ends-still")
    assert "A (3 fixes" in text
    assert repr(name) in text
    assert remedy(text) == ["--until", "A=2021-03-14T16:00:00Z"]


def test_impossible_speeds(tmp_path):
    track = walk(every="10min")
    track.loc[30, "x"] += 300_000
    path = saved(track, tmp_path / "t.csv")
    shown = run("tracks", path, warns=["impossible-speed"])
    assert re.search(r"A \(300 km in 10min; .*t.csv, row 3[23]\)", shown.said["impossible-speed"])
    assert run("tracks", path, "--max-speed", "10km/h").stderr == ""
    track.loc[::5, "x"] += 300_000
    command = ["paths", saved(track, path), "--draws", 1, "--out", tmp_path / "p.csv"]
    run(*command, warns=["impossible-speed", "fixes-zigzag"])


@pytest.mark.parametrize("later", ["0h", "47min", "400D"])
@pytest.mark.parametrize("timed", [True, False])
def test_one_id_in_two_files(tmp_path, later, timed):
    parts = {"north": walk("1"), "south": walk("1", east=9000, seed=1, start=FIRST + pd.Timedelta(later))}
    files = []
    for site, track in parts.items():
        frame = track if timed else track.drop(columns="time")
        files.append(saved(frame, tmp_path / f"{site}.csv"))
    _, text = warned(files, "shared-id")
    assert re.search(r"'1' is in .*north.csv and .*south.csv", text)
    split = run("tracks", *files, *remedy(text), "--format", "csv")
    assert (set(table(split.stdout)["animal"]), split.stderr) == ({"north-1", "south-1"}, "")


def test_one_animal_in_two_files_is_one(tmp_path):
    track = walk(count=200)
    track["x"] += 500 * np.arange(200)
    for first, second in [(track[:100], track[100:]), (track[::2], track[1::2]), (track[:150], track[50:])]:
        assert not dmove.read_tracks([saved(first, tmp_path / "a.csv"), saved(second, tmp_path / "b.csv")]).warnings


def test_one_id_for_two_animals_in_one_file():
    track = walk("1")
    twin = walk("1", east=9000, seed=1)
    offset = twin.assign(time=twin["time"] + pd.Timedelta("47min"))
    next_year = twin.assign(time=twin["time"] + pd.Timedelta("365D"))
    # Each kind of evidence names other facts: a count of clashes, the rows at which two runs begin, or two collars.
    assert "60 times" in warned(pd.concat([track, twin]).sort_values("time"), "shared-id")[1]
    assert re.search(r"row 0 .*row 60\)", warned(pd.concat([track, offset]), "shared-id")[1])
    two_collars = pd.concat([track.assign(collar=5), offset.assign(collar=6)])
    assert "collar '5' and '6'" in warned(two_collars, "shared-id")[1]
    assert not dmove.read_tracks(
        pd.concat([track.assign(collar=5, sex="F"), next_year.assign(collar=6, sex="female")])
    ).warnings
    for name in ("study-name", "sex"):
        both = pd.concat([track.assign(**{name: "f"}), next_year.assign(**{name: "m"})])
        assert remedy(warned(both, "shared-id")[1]) == ["--id-col", f"{name}+id"]
        assert set(dmove.read_tracks(both, id_col=f"{name}+id").fixes["animal"]) == {"f-1", "m-1"}


@pytest.mark.parametrize("name", ["CatID", "Tier"])
@pytest.mark.parametrize("order", ["id", "time"])
def test_ids_are_found_by_their_contents(name, order, caplog):
    caplog.set_level("INFO", "dmove")
    frame = HERD.sort_values(order, kind="stable").assign(sex=lambda fixes: fixes["id"] == "A", night=EARLY)
    assert rows(dmove.read_tracks(frame.rename(columns={"id": name}))) == HERD.to_numpy().tolist()
    assert repr(name) in noted(caplog, "id-column-inferred")


def test_animals_tracked_in_turn_are_not_merged():
    second = walk("B", start=FIRST + pd.Timedelta("400D"), east=9000, seed=1)
    tracks, text = warned(pd.concat([walk(), second]).rename(columns={"id": "Wolf"}), "id-column-guessed")
    assert set(tracks.fixes["animal"]) == {"A", "B"}
    assert "--id-col 'Wolf'" in text


def test_living_animals_seldom_seem_dead():
    steps = np.geomspace(5, 300, 300)
    assert not dmove.read_tracks(
        pd.concat([walk(str(n), count=120, step=step, seed=n) for n, step in enumerate(steps)])
    ).warnings


def test_periods_and_states_of_one_animal_are_no_ids():
    track = walk().drop(columns="id").assign(burst_id=np.arange(60) // 20, Saison=np.arange(60) // 30)
    track["Verhalten"] = np.random.default_rng(0).choice(["rest", "feed"], 60)
    assert set(dmove.read_tracks(track).fixes["animal"]) == {"table"}


def test_utm_zones_under_a_bare_name():
    with refused("several-utm-zones", "12, 11"):
        dmove.read_tracks(HERD.assign(Zone=np.where(EARLY, "12T", "11T")))
    assert len(dmove.read_tracks(HERD.assign(Zone=np.where(EARLY, 1, 2))).fixes) == len(HERD)
