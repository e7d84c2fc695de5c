"""Animals simulated exactly from the movement models, on the cells of `helpers.write_raster`."""

import numpy as np
import pandas as pd
from helpers import CELL, LEFT, TOP, fixes_at
from scipy.ndimage import gaussian_filter

START = pd.Timestamp("2020-01-01")
WAYS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])  # East, south, west and north, as changes of row and column.


def field(side, reach, rng):
    """Return a square Gaussian field with mean 0 and SD 1, smoothed over `reach` cells, that a raster holds exactly."""
    values = gaussian_filter(rng.standard_normal((side, side)), reach, mode="wrap")
    standardized = (values - values.mean()) / values.std()
    return standardized.astype("float32").astype(float)


def ctds_walk(habitat, moves, rng, intercept=-1.0, static=0.0, gradient=0.0, persistence=0.0, start=None):
    """Return the hours of arrival in each cell, and the cells' rows and columns. NaN cells are barriers.

    Each exit has an exponential clock of its own, and the first to ring is taken.
    """
    padded = np.pad(habitat, 1, constant_values=np.nan)
    first_cell = np.array(habitat.shape) // 2 if start is None else np.array(start)
    cells = [first_cell]
    hours = [0.0]
    heading = np.zeros(2)
    for _ in range(moves):
        here = habitat[*cells[-1]]
        there = padded[*(cells[-1] + 1 + WAYS).T]
        log_rates = intercept + static * here + gradient * (there - here) + persistence * (WAYS @ heading)
        rates = np.nan_to_num(np.exp(log_rates))
        waits = rng.standard_exponential(4) / np.maximum(rates, 1e-300)
        heading = WAYS[waits.argmin()]
        cells.append(cells[-1] + heading)
        hours.append(hours[-1] + waits.min())
    return np.array(hours), np.array(cells)


def observe(animal, hours, cells, at, rng=None):
    """Return fixes in the cell that the animal is in at the hours `at`: at its centre, or with `rng` anywhere in it."""
    position = cells[np.searchsorted(hours, at, "right") - 1]
    if rng is not None:
        position = position + rng.uniform(-0.5, 0.5, position.shape)
    time = START + pd.to_timedelta(np.round(at * 3600), unit="s")
    return fixes_at(animal, *position.T).assign(time=time)


def blurred(fixes, sd, rng):
    """Return the fixes with normal errors of `sd` cells, which they state."""
    x, y = rng.normal(0, sd * CELL, (2, len(fixes)))
    return fixes.assign(x=fixes["x"] + x, y=fixes["y"] + y, sd=sd * CELL)


def ssf_walk(animal, habitat, steps, rng, shape, scale, concentration, selection):
    """Return fixes two hours apart from a step-selection model, drawn by rejection.

    Args:
        animal: The animal's id.
        habitat: A square map of values from -1 to 1, or one such map for each fix.
        steps: The number of steps.
        rng: The random generator.
        shape: The shape of the gamma of step lengths, or a function of the habitat at the step's start.
        scale: Its scale in km, or a function of the number of the fix at which the step starts.
        concentration: The concentration of the von Mises of turns.
        selection: The habitat's coefficient, or a function of the number of the fix at which the step ends.
    """
    side = habitat.shape[-1]
    habitat = np.broadcast_to(habitat, (steps + 1, side, side))
    points = [np.array([side / 2, side / 2])]
    heading = 0.0
    for step in range(steps):
        start = points[-1]
        step_shape = _value_at(shape, habitat[step, *start.astype(int)])
        step_scale = _value_at(scale, step)
        coefficient = _value_at(selection, step + 1)
        while True:
            length = rng.gamma(step_shape, step_scale) * 1000 / CELL
            bearing = heading + rng.vonmises(0, concentration)
            end = start + length * np.array([np.sin(bearing), np.cos(bearing)])
            if not ((end >= 0).all() and (end < side).all()):
                continue
            log_weight = coefficient * habitat[step + 1, *end.astype(int)]
            if rng.random() < np.exp(log_weight - abs(coefficient)):
                break
        points.append(end)
        heading = bearing

    row, column = np.array(points).T
    time = START + pd.to_timedelta(2 * np.arange(steps + 1), unit="h")
    return pd.DataFrame({"id": animal, "time": time, "x": LEFT + CELL * column, "y": TOP - CELL * row})


def _value_at(parameter, argument):
    return parameter(argument) if callable(parameter) else parameter
