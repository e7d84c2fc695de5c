"""A file's word on its errors is used, or dmove says that it is not."""

import numpy as np
import pandas as pd
import pytest
from collars import herd, in_degrees, noted, saved, walk, warned
from helpers import refused, run, table, warning_of

import dmove
from dmove.tracks.location_errors import NOMINAL_SD, nominal_errors

RNG = np.random.default_rng(0)
CLASSES = pd.Series(RNG.choice(list("3210AB"), 60))
GPS = in_degrees(walk())
NOISE = RNG.standard_normal((60, 2)) * [NOMINAL_SD[name] for name in CLASSES]
ARGOS = in_degrees(walk().pipe(lambda track: track.assign(x=track["x"] + NOISE[:, 0], y=track["y"] + NOISE[:, 1])))
MAJOR = CLASSES.map(lambda name: 2.0 * NOMINAL_SD[name][0])


def covariances(frame, **options):
    """Return the nominal covariance of each fix's error."""
    return nominal_errors(dmove.read_tracks(frame, **options).fixes)[2]


@pytest.mark.parametrize("name", ["LQ", "Güte", "argos:lc"])
@pytest.mark.parametrize("spelling", [CLASSES, CLASSES.replace({"A": -1, "B": -2}).astype(int), "L" + CLASSES])
def test_classes_under_any_name(name, spelling):
    assert list(dmove.read_tracks(ARGOS.assign(**{name: spelling})).fixes["class"]) == list(CLASSES)


def test_what_only_resembles_classes():
    plots = np.repeat(["A", "B", "1"], 20)
    assert "class" not in dmove.read_tracks(GPS.assign(plot=plots, nav=RNG.choice([2, 3], 60))).fixes
    assert "class" not in dmove.read_tracks(GPS.assign(score=RNG.integers(-2, 4, 60), hdop=1.5)).fixes
    assert "class" not in dmove.read_tracks(GPS.assign(grade=CLASSES), class_col="none").fixes
    two = ARGOS.assign(first=CLASSES, second=CLASSES[::-1].to_numpy())
    assert "--class-col" in warned(two, "several-class-columns")[1]
    assert list(dmove.read_tracks(two, class_col="first").fixes["class"]) == list(CLASSES)
    with refused("not-argos-classes", "'good'"):
        dmove.read_tracks(GPS.assign(grade="good"), class_col="grade")


def test_an_ellipse_has_the_covariance_of_its_equation():
    major = 900
    minor = 200
    sin = np.sin(np.radians(30))
    cos = np.cos(np.radians(30))
    east = (major**2 * sin**2 + minor**2 * cos**2) / 2
    north = (major**2 * cos**2 + minor**2 * sin**2) / 2
    between = (major**2 - minor**2) * sin * cos / 2
    covariance = covariances(ARGOS.assign(lc=CLASSES, smaj=major, smin=minor, eor=30))[0]
    assert covariance == pytest.approx(np.array([[east, between], [between, north]]))


@pytest.mark.parametrize(
    ("heading", "angle"),
    [("eor (rad)", np.pi / 6), ("eor [radians]", np.pi / 6), ("eor (Grad)", 30), ("orientation (grados)", 30)],
)
def test_an_orientation_is_in_radians_only_if_its_heading_says_so(heading, angle):
    frame = ARGOS.assign(lc=CLASSES, smaj=900, smin=200, **{heading: angle})
    assert dmove.read_tracks(frame).fixes["orientation"].to_numpy() == pytest.approx(30)


def test_ellipses_in_km():
    expected = pytest.approx(covariances(ARGOS.assign(lc=CLASSES, smaj=MAJOR, smin=MAJOR / 2, eor=30)))

    def in_km(major, minor, angle="eor"):
        return ARGOS.assign(lc=CLASSES, **{major: MAJOR / 1000, minor: MAJOR / 2000, angle: 30})

    assert covariances(in_km("smaj (km)", "smin (km)")) == expected
    assert covariances(in_km("semi_major_km", "semi_minor_km")) == expected
    assert covariances(in_km("a", "b", "c"), error_col="a+b+c", error_unit="km") == expected
    with warning_of("ellipses-read-as-km"):
        assert covariances(in_km("smaj", "smin")) == expected


def test_errors_in_degrees():
    track = in_degrees(walk(step=30_000, every="12h")).assign(lc="GL")
    east = 0.5 * 111_195 * np.cos(np.radians(track["lat"]))
    expected = pytest.approx(covariances(track.assign(sd_x=east, sd_y=1.5 * 111_195)), rel=1e-4)
    assert covariances(track.assign(lonerr=0.5, laterr=1.5)) == expected
    assert covariances(track.assign(**{"sd_x [°]": 0.5, "sd_y [°]": 1.5})) == expected
    assert covariances(track.assign(u=0.5, v=1.5), error_col="u+v", error_unit="deg") == expected
    assert "0.5" in warned(track.assign(x_sd=0.5, y_sd=1.5), "error-unit-unclear")[1]
    assert "'lc' is 'GL'" in warned(track, "fixes-maybe-not-gps")[1]
    assert "'lon_error'" in warned(GPS.assign(lon_error=8, lat_error=8), "error-unit-unclear")[1]


def test_an_unused_column_of_errors_is_spoken_of(caplog):
    caplog.set_level("INFO", "dmove")
    for name, value in [("Error radius", 900), ("uncertainty_km", 2), ("Fehler", 400), ("lat_se", 0.3)]:
        _, text = warned(GPS.assign(**{name: value}), "fixes-maybe-not-gps")
        assert repr(name) in text
        assert str(value) in text
    harmless = {"Horizontal accuracy": 8, "elev_sd": 300, "vertical error": 200, "terrain": 900}
    assert not dmove.read_tracks(GPS.assign(**harmless)).warnings
    assert "'Horizontal accuracy'" in noted(caplog, "error-column-unused")
    assert not dmove.read_tracks(GPS.assign(Fehler=400), error_col="none").warnings
    assert covariances(GPS.assign(Fehler=400), error_col="Fehler")[0] == pytest.approx(400**2 * np.eye(2))


def test_paths_state_their_errors_and_notice_far_larger_ones(tmp_path):
    def draw_paths(frame, warns=()):
        return run("paths", saved(frame, tmp_path / "t.csv"), "--draws", 1, "--out", tmp_path / "p.csv", warns=warns)

    for frame, errors in [(ARGOS.assign(lq=CLASSES), "Argos class"), (GPS, "GPS (25 m assumed)")]:
        said = draw_paths(frame).said
        assert list(said) == ["location-errors-used"]
        assert said["location-errors-used"].endswith(f": {errors} for 60 fixes.")
    draw_paths(ARGOS, warns=["fixes-zigzag"])


def test_paths_skip_failed_animals(tmp_path):
    command = ["paths", saved(herd("AB")[:63], tmp_path / "t.csv"), "--draws", 1, "--out", tmp_path / "p.csv"]
    assert "--skip-failed" in run(*command, error="animals-without-path").said["animals-without-path"]
    skipped = run(*command, "--skip-failed", warns=["animals-without-path"])
    assert " B" in skipped.said["animals-without-path"]
    assert set(table((tmp_path / "p.csv").read_text())["animal"]) == {"A"}
