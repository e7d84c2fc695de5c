"""Animals simulated exactly from the movement models, on the cells of `helpers.write_raster`."""

import numpy as np
import pandas as pd
from helpers import CELL, LEFT, TOP, fixes_at
from scipy.ndimage import gaussian_filter

START = pd.Timestamp("2020-01-01")
WAYS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


def field(side, reach, rng):
    values = gaussian_filter(rng.standard_normal((side, side)), reach, mode="wrap")
    return ((values - values.mean()) / values.std()).astype("float32").astype(float)


def ctds_walk(habitat, moves, rng, intercept=-1.0, static=0.0, gradient=0.0, persistence=0.0, start=None):
    """The hours of arrival in each cell, and the cells. NaN cells are barriers."""
    padded = np.pad(habitat, 1, constant_values=np.nan)
    cells, hours, heading = [np.array(habitat.shape) // 2 if start is None else np.array(start)], [0.0], np.zeros(2)
    for _ in range(moves):
        here, there = habitat[*cells[-1]], padded[*(cells[-1] + 1 + WAYS).T]
        rates = np.nan_to_num(
            np.exp(intercept + static * here + gradient * (there - here) + persistence * (WAYS @ heading))
        )
        waits = rng.standard_exponential(4) / np.maximum(rates, 1e-300)
        heading = WAYS[waits.argmin()]
        cells.append(cells[-1] + heading)
        hours.append(hours[-1] + waits.min())
    return np.array(hours), np.array(cells)


def observe(animal, hours, cells, at, rng=None):
    """Fixes in the cell that the animal is in at the hours `at`: at its centre, or with `rng` anywhere in it."""
    place = cells[np.searchsorted(hours, at, "right") - 1]
    fixes = fixes_at(animal, *(place if rng is None else place + rng.uniform(-0.5, 0.5, place.shape)).T)
    return fixes.assign(time=START + pd.to_timedelta(np.round(at * 3600), unit="s"))


def blurred(fixes, sd, rng):
    """With normal errors of `sd` cells, which the fixes state."""
    x, y = rng.normal(0, sd * CELL, (2, len(fixes)))
    return fixes.assign(x=fixes["x"] + x, y=fixes["y"] + y, sd=sd * CELL)


def ssf_walk(animal, habitat, steps, rng, shape, scale, concentration, selection):
    """By rejection. `shape` may depend on the habitat at the start, and `scale` and `selection` on the step's number.

    The habitat may have a map for each fix.
    """
    side = habitat.shape[-1]
    habitat = np.broadcast_to(habitat, (steps + 1, side, side))
    points, heading = [np.array([side / 2, side / 2])], 0.0
    for step in range(steps):
        k = shape(habitat[step, *points[-1].astype(int)]) if callable(shape) else shape
        b = selection(step + 1) if callable(selection) else selection
        while True:
            length, bearing = (
                rng.gamma(k, scale(step) if callable(scale) else scale) * 1000 / CELL,
                heading + rng.vonmises(0, concentration),
            )
            end = points[-1] + length * np.array([np.sin(bearing), np.cos(bearing)])
            inside = (end >= 0).all() and (end < side).all()
            if inside and rng.random() < np.exp(b * habitat[step + 1, *end.astype(int)] - abs(b)):  # |habitat| <= 1
                break
        points.append(end)
        heading = bearing
    row, column = np.array(points).T
    time = START + pd.to_timedelta(2 * np.arange(steps + 1), unit="h")
    return pd.DataFrame({"id": animal, "time": time, "x": LEFT + CELL * column, "y": TOP - CELL * row})
