"""What a straight step meets between its ends: the cells that it passes, and features that it crosses."""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from dmove.formulas.expressions import ALONG
from dmove.formulas.formula import Formula
from dmove.geography.segments import batches, pieces
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.ground import Ground
from dmove.landscape.timeline import NO_DATES, Dates


def on_the_way(
    formula: Formula, features: Mapping[str, np.ndarray], grid: Grid, start: np.ndarray, end: np.ndarray, dates: Dates
) -> dict[str, np.ndarray]:
    """The formula's variables that depend on the whole of each step. `start` and `end` are rows of x and y."""
    names = [name for name, made in formula.derived.items() if made.function == ALONG]
    found = mean_along(grid, names, start, end, dates)
    return found | {name: crosses(each, start, end) for name, each in features.items()}


def mean_along(
    grid: Grid | Ground, names: Sequence[str], start: np.ndarray, end: np.ndarray, dates: Dates = NO_DATES
) -> dict[str, np.ndarray]:
    """Each layer's mean over the steps, with every cell weighted by the length of the step in it.

    Stretches without data are left out.
    """
    geometry, means = grid.geometry, {name: np.full(len(start), np.nan) for name in names}
    corner, size = np.array([geometry.left, geometry.top]), np.array([geometry.width, -geometry.height])
    start, end = (start - corner) / size, (end - corner) / size
    for part in batches(start, end) if names else ():
        step, share, column, row = pieces(start[part], end[part])
        own = {name: dates[name][part][step] for name in names if name in dates}
        for name, values in grid.sample(names, row, column, own).items():
            weight = np.where(np.isnan(values), 0, share)
            with np.errstate(invalid="ignore"):
                means[name][part] = np.bincount(step, weight * np.nan_to_num(values)) / np.bincount(step, weight)
    return means


def crosses(features: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """1 for each step that meets a feature, and else 0."""
    lines, found = shapely.linestrings(np.stack([start, end], axis=1)), np.zeros(len(start))
    # The features are the ones that get prepared, since each is tested against many steps.
    found[shapely.STRtree(lines).query(features, "intersects")[1]] = 1
    return found
