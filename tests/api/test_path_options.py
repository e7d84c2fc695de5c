"""The options of `dmove.paths` and of its command."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pyproj
import pytest
from helpers import run, table
from walks import START

import dmove


def wandering(count=120, **more):
    """At 70 degrees north, with a fix every 50 minutes."""
    steps = np.random.default_rng(0).normal(0, 0.002, (2, count)).cumsum(axis=1)
    time = START + pd.to_timedelta(10 + 50 * np.arange(count), unit="min")
    return pd.DataFrame({"id": "=A", "time": time, "lon": 20 + 3 * steps[0], "lat": 70 + steps[1], **more})


def test_a_regular_step_falls_on_the_clock_within_the_track():
    for step in ("6h", timedelta(hours=6)):
        drawn = dmove.paths(wandering(), step, draws=1)
        assert list(drawn["time"]) == list(pd.date_range(START + pd.Timedelta(hours=6), periods=16, freq="6h"))


def test_a_summary_is_that_of_the_draws_in_metres():
    tracks = wandering(sd_x=300.0, sd_y=60.0)
    summary, drawn = (dmove.paths(tracks, "5h", draws=40, summary=wanted) for wanted in (True, False))
    assert list(summary.columns) == ["animal", "time", "x", "y", "sd_x", "sd_y", "correlation"]
    for row, (_, draws) in zip(summary.itertuples(), drawn.groupby("time"), strict=True):
        east, north = pyproj.Proj(proj="aeqd", lon_0=row.x, lat_0=row.y)(draws["x"], draws["y"])
        assert [east.mean(), north.mean()] == pytest.approx([0, 0], abs=0.5)
        assert [row.sd_x, row.sd_y] == pytest.approx([east.std(ddof=1), north.std(ddof=1)], rel=0.005)
        assert row.correlation == pytest.approx(np.corrcoef(east, north)[0, 1], abs=0.005)


def test_the_command_lists_outliers_and_draws_a_plot(tmp_path):
    tracks = wandering()
    tracks.loc[[30, 77], "lat"] += 0.5
    tracks.to_csv(tmp_path / "t.csv", index=False)
    command = ["paths", tmp_path / "t.csv", "--draws", 10, "--out", tmp_path / "out.csv"]
    message = run(*command).said["outlying-fixes"]
    for fact in ("=A (2)", "2020-01-02 01:10", "--outliers FILE"):
        assert fact in message
    more = ["--summary", "--outliers", tmp_path / "outliers.csv", "--plot", tmp_path / "paths.svg"]
    run(*command, *more)
    listed = table((tmp_path / "outliers.csv").read_text())
    assert list(listed["animal"]) == ["'=A"] * 2
    assert listed["y"].to_numpy() == pytest.approx(tracks["lat"][[30, 77]].to_numpy())
    assert len(table((tmp_path / "out.csv").read_text())) == len(tracks)
    assert "outliers" in (tmp_path / "paths.svg").read_text()
    assert "--overwrite" in run(*command, *more, error="output-exists").said["output-exists"]


def test_widened_draws_are_announced(tmp_path):
    """Smooth class B fixes must share their errors. The same fixes with errors of their own need no widening."""

    def said(tracks):
        tracks.to_csv(tmp_path / "t.csv", index=False)
        return run("paths", tmp_path / "t.csv", "--draws", 1, "--out", tmp_path / "out.csv").said

    tracks = wandering(lc="B")
    noise = np.random.default_rng(1).normal(size=(2, 120))
    noisy = tracks.assign(lon=tracks["lon"] + 0.2 * noise[0], lat=tracks["lat"] + 0.045 * noise[1])
    assert "1.8" in said(tracks)["shared-location-errors"]
    assert "shared-location-errors" not in said(noisy)


@pytest.mark.parametrize(
    ("more", "code", "fact", "warns"),
    [
        (["--at", "6"], "bad-duration", "--at", []),
        (["--at", "0h"], "too-many-times", "--at", []),
        (["--at", "30w"], "no-animal-left", "--at", ["track-shorter-than-step"]),
        (["--summary", "--draws", "2"], "too-few-draws", "10 or more", []),
        (["--plot", "paths.gif"], "bad-output-suffix", ".png", []),
        (["--outliers", "out.csv"], "same-output-twice", "--outliers", []),
    ],
)
def test_bad_options_are_explained_and_write_nothing(tmp_path, monkeypatch, more, code, fact, warns):
    monkeypatch.chdir(tmp_path)
    wandering().to_csv("t.csv", index=False)
    result = run("paths", "t.csv", "--out", "out.csv", *more, error=code, warns=warns)
    assert fact in result.said[code]
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]
