"""Plain tracks, and what dmove says as it reads them."""

import warnings

import numpy as np
import pandas as pd

import dmove

FIRST = pd.Timestamp("2021-03-10")


def walk(animal="A", count=60, every="2h", start=FIRST, east=0.0, step=200.0, seed=0):
    """A random walk in UTM metres."""
    points = np.cumsum(np.random.default_rng(seed).normal(0, step, (count, 2)), axis=0).round()
    time = pd.date_range(start, periods=count, freq=every)
    return pd.DataFrame({"id": animal, "time": time, "x": 500_000 + east + points[:, 0], "y": 5e6 + points[:, 1]})


def herd(animals="ABC", **options):
    own = [walk(animal, east=3000 * n, seed=n, **options) for n, animal in enumerate(animals)]
    return pd.concat(own, ignore_index=True)


def in_degrees(track):
    lon, lat = 15 + (track["x"] - 500_000) / 55_600, 60 + (track["y"] - 5e6) / 111_200
    return track.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)


def warned(source, **options):
    """The tracks, and all their warnings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dmove.DmoveWarning)
        tracks = dmove.read_tracks(source, **options)
    return tracks, "\n".join(tracks.warnings)


def rows(tracks):
    return tracks.fixes[["animal", "time", "x", "y"]].to_numpy().tolist()


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path
