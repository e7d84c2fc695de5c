"""Plain tracks, and what dmove says as it reads them."""

import numpy as np
import pandas as pd
from helpers import warning_of

import dmove

FIRST = pd.Timestamp("2021-03-10")


def walk(animal="A", count=60, every="2h", start=FIRST, east=0.0, step=200.0, seed=0):
    """Return a random walk in UTM metres, whose steps have the SD `step` on each axis."""
    steps = np.random.default_rng(seed).normal(0, step, (count, 2))
    points = np.cumsum(steps, axis=0).round()
    columns = {
        "id": animal,
        "time": pd.date_range(start, periods=count, freq=every),
        "x": 500_000 + east + points[:, 0],
        "y": 5e6 + points[:, 1],
    }
    return pd.DataFrame(columns)


def herd(animals="ABC", **options):
    """Return a walk for each animal, each starting 3 km east of the one before."""
    walks = [walk(animal, east=3000 * number, seed=number, **options) for number, animal in enumerate(animals)]
    return pd.concat(walks, ignore_index=True)


def in_degrees(track):
    """Return a track in longitude and latitude, near 15 degrees east and 60 north."""
    lon = 15 + (track["x"] - 500_000) / 55_600
    lat = 60 + (track["y"] - 5e6) / 111_200
    return track.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)


def warned(source, *codes, **options):
    """Return tracks that must give just the warnings with these codes, and those as the command words them."""
    with warning_of(*codes):
        tracks = dmove.read_tracks(source, **options)
    return tracks, "\n".join(notice.for_command for notice in tracks.warnings)


def noted(caplog, code):
    """Return the notes with this code that were logged, as one text."""
    return "\n".join(record.getMessage() for record in caplog.records if record.notice.code == code)


def rows(tracks):
    """Return each fix's animal, time, x and y as a list."""
    return tracks.fixes[["animal", "time", "x", "y"]].to_numpy().tolist()


def saved(frame, path):
    """Write a frame as CSV, and return its path."""
    frame.to_csv(path, index=False)
    return path
