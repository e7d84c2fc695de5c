"""A map of use, with the uncertainty of the estimates told apart from the noise of simulation.

Paths come in groups, each of one posterior draw. By an analysis of variance in each cell, the variance between groups
beyond what their own paths explain is the posterior's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dmove.geography.geometry import Geometry

MEAN, SD, NOISE, BASELINE = "mean", "sd", "simulation_error", "baseline"


class Sums(NamedTuple):
    """For each cell that was visited. u is a path's fixes in it, less those on the baseline if there is one."""

    cells: np.ndarray
    values: np.ndarray  # The sums of u, of u^2, of (a group's sum)^2 / its size, and of the baseline's fixes.

    @classmethod
    def of(cls, points: Sequence[np.ndarray], group: np.ndarray, cells: Geometry) -> Self:
        """`points` has the paths without their starts, and then perhaps those on the baseline."""
        paths, visited, signs = [], [], []
        for own, weight in zip(points, (1.0, -1.0), strict=False):
            path, step = np.nonzero(~np.isnan(own[..., 0]))
            row, column = cells.cell_of(*own[path, step].T)
            paths += [path]
            visited += [row * cells.columns + column]
            signs += [np.full(len(path), weight)]
        path, sign = np.concatenate(paths), np.concatenate(signs)
        found, cell = np.unique(np.concatenate(visited), return_inverse=True)

        def squares(owner: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            pairs, place = np.unique(cell * len(sizes) + owner, return_inverse=True)
            return np.bincount(
                pairs // len(sizes), np.bincount(place, sign) ** 2 / sizes[pairs % len(sizes)], len(found)
            )

        by_path, by_group = squares(path, np.ones(len(group))), squares(group[path], np.bincount(group))
        return cls(found, np.array([np.bincount(cell, sign), by_path, by_group, np.bincount(cell, sign < 0)]))

    def plus(self, other: "Sums") -> "Sums":
        cells, place = np.unique(np.concatenate([self.cells, other.cells]), return_inverse=True)
        return Sums(cells, np.array([np.bincount(place, each) for each in np.hstack([self.values, other.values])]))


@dataclass(frozen=True)
class Use:
    """Values are shares of all the time that the paths were to be followed."""

    cells: np.ndarray
    mean: np.ndarray
    variance: np.ndarray  # Of the posterior. Noise can make it negative.
    noise: np.ndarray  # The standard error of the mean.
    baseline: np.ndarray

    @classmethod
    def of(cls, sums: Sums, sizes: np.ndarray, steps: int) -> Self:
        """`sizes` has the number of paths in each group."""
        total, by_path, by_group, baseline = sums.values
        paths, groups = int(sizes.sum()), len(sizes)
        between = (by_group - total**2 / paths).clip(0) / (groups - 1)
        within = (by_path - by_group) / (paths - groups)
        size = (paths - np.square(sizes).sum() / paths) / (groups - 1)
        unit = 1 / steps
        variance, noise = unit**2 * (between - within) / size, unit * np.sqrt(between / paths)
        return cls(sums.cells, unit * total / paths, variance, noise, unit * baseline / paths)

    def bands(self, has_baseline: bool) -> dict[str, np.ndarray]:
        bands = {MEAN: self.mean, SD: np.sqrt(self.variance.clip(0)), NOISE: self.noise}
        return bands | ({BASELINE: self.baseline} if has_baseline else {})

    @property
    def sizes(self) -> tuple[float, float]:
        """The posterior SD and the noise, as root sums of squares over the map, against that of its values."""
        whole = np.square(self.mean).sum() or 1.0
        return float(np.sqrt(max(self.variance.sum(), 0) / whole)), float(np.sqrt(np.square(self.noise).sum() / whole))
