"""The shortcuts that only long tracks take give the same values as the ordinary ways, and no work is done twice."""

import numpy as np
from collars import herd, walk
from helpers import refused

import dmove
from dmove.tracks import animal_table, filters, overview, reading
from dmove.tracks import tracks as tracks_module
from dmove.tracks.variables import values_at_fixes, with_values


def test_csv_in_parts_is_the_csv_of_the_whole(monkeypatch):
    tracks = dmove.read_tracks(herd())
    (whole,) = overview.csv_parts(tracks)
    monkeypatch.setattr(overview, "MAX_ROWS_PER_PART", 50)
    parts = list(overview.csv_parts(tracks))
    assert len(parts) == 4
    assert "".join(parts) == whole


def test_a_column_that_changes_only_after_the_screened_rows_is_no_trait(monkeypatch):
    frame = herd()
    row = np.arange(len(frame))
    frame = frame.assign(
        age=frame["id"].map({"A": 3, "B": 5, "C": 8}),
        early=np.where(row == 2, "b", "a"),
        late=np.where(row == 170, "b", "a"),
        sparse=np.where(row == 100, "seen", ""),
    )
    tracks = dmove.read_tracks(frame)
    expected_traits, expected_varying = animal_table.constant_columns(tracks)
    assert expected_traits.to_dict("list") == {"age": ["3", "5", "8"], "sparse": ["", "seen", ""]}
    assert expected_varying == {"early": "A", "late": "C"}

    monkeypatch.setattr(animal_table, "SCREENING_ROWS", 10)
    traits, varying = animal_table.constant_columns(tracks)
    assert traits.equals(expected_traits)
    assert varying == expected_varying


def test_coordinates_that_begin_after_many_blank_rows_are_found():
    frame = walk(count=150)
    frame.loc[:119, ["x", "y"]] = np.nan
    tracks = dmove.read_tracks(frame.assign(lon=np.nan, lat=np.nan))
    assert list(tracks.fixes["x"]) == list(frame["x"][120:])


def test_the_speed_filter_bridges_any_run_of_errors_shorter_than_its_look_back(monkeypatch):
    track = walk()
    track.loc[20:24, "x"] += 1e6
    expected = [*range(20), *range(25, 60)]
    assert list(dmove.read_tracks(track, max_speed="1km/h").fixes["row"]) == expected
    monkeypatch.setattr(filters, "MAX_LOOK_BACK", 7)
    assert list(dmove.read_tracks(track, max_speed="1km/h").fixes["row"]) == expected


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(reading, "MAX_ROWS", 59)
    with refused("tracks-too-large", "60 rows", "59"):
        dmove.read_tracks(walk())


def test_the_clock_projects_the_fixes_once(monkeypatch):
    tracks = dmove.read_tracks(herd(), crs="EPSG:32633")
    transform = tracks_module.transform
    calls = []

    def counting_transform(*arguments):
        calls.append(arguments)
        return transform(*arguments)

    monkeypatch.setattr(tracks_module, "transform", counting_transform)
    values = values_at_fixes(with_values(tracks, ["tod"]), ["tod"])
    assert set(values["tod"]) == {"day", "night"}
    assert len(calls) == 1
