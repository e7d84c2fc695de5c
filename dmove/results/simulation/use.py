"""Estimate the use of each cell, and tell the posterior's uncertainty apart from the noise of simulation.

The N paths come in G groups, and the n_g paths of the group g share one posterior draw. In one cell, let u be a path's
number of fixes, less its number on the baseline if there is one. Let S_g be the sum of u in the group g, and S the sum
over all groups. The one-way analysis of variance with random effects has the mean squares

    between = (sum of S_g^2 / n_g - S^2 / N) / (G - 1)
    within = (sum of u^2 - sum of S_g^2 / n_g) / (N - G)

With n_0 = (N - sum of n_g^2 / N) / (G - 1), which is the groups' effective size,

    mean = S / N,        posterior variance = (between - within) / n_0,        noise = sqrt(between / N)

Dividing u by a path's number of steps turns these into shares of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dmove.geography.geometry import Geometry

# The names of a map's bands.
MEAN = "mean"
SD = "sd"
NOISE = "simulation_error"
BASELINE = "baseline"


class UseSums(NamedTuple):
    """The sums that the analysis of variance needs. Those of batches with no group in common can be added.

    Attributes:
        cells: The cells that were visited, numbered row by row and in order.
        values: Shaped (4, cells): S, the sum of u^2, the sum of S_g^2 / n_g, and the number of fixes on the baseline.
    """

    cells: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, points: Sequence[np.ndarray], group: np.ndarray, cells: Geometry) -> Self:
        """Return the sums for one batch of paths.

        Args:
            points: The paths without their starts, shaped (paths, steps, 2); and then perhaps those on the baseline.
            group: The group of each path, counted from zero.
            cells: The map's cells.
        """
        paths = []
        visited = []
        signs = []
        for landscape_points, landscape_sign in zip(points, (1.0, -1.0), strict=False):
            path, step = np.nonzero(~np.isnan(landscape_points[..., 0]))
            row, column = cells.cell_of(*landscape_points[path, step].T)
            paths.append(path)
            visited.append(row * cells.columns + column)
            signs.append(np.full(len(path), landscape_sign))

        # These have an entry for each fix.
        path = np.concatenate(paths)
        sign = np.concatenate(signs)
        distinct_cells, cell = np.unique(np.concatenate(visited), return_inverse=True)

        def sum_of_squares(owner: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            """Return for each cell the sum, over paths or over groups, of (its sum of u)^2 / its size."""
            pairs, pair = np.unique(cell * len(sizes) + owner, return_inverse=True)
            cell_of_pair, owner_of_pair = np.divmod(pairs, len(sizes))
            squares = np.bincount(pair, sign) ** 2 / sizes[owner_of_pair]
            return np.bincount(cell_of_pair, squares, len(distinct_cells))

        sums = [
            np.bincount(cell, sign),
            sum_of_squares(path, np.ones(len(group))),
            sum_of_squares(group[path], np.bincount(group)),
            np.bincount(cell, sign < 0),
        ]
        return cls(distinct_cells, np.array(sums))

    def plus(self, other: "UseSums") -> "UseSums":
        """Return the sums for both batches."""
        cells, cell = np.unique(np.concatenate([self.cells, other.cells]), return_inverse=True)
        both = np.hstack([self.values, other.values])
        return UseSums(cells, np.array([np.bincount(cell, values) for values in both]))


@dataclass(frozen=True)
class UseEstimate:
    """The use of each visited cell, as a share of all the time for which the paths were to be followed.

    Attributes:
        cells: The cells, as in `UseSums`.
        mean: The posterior mean of use, or of its change from the baseline.
        variance: Its posterior variance. Noise can make this estimate negative.
        noise: The Monte Carlo standard error of the mean.
        baseline: The mean use on the baseline.
    """

    cells: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    baseline: np.ndarray

    @classmethod
    def of(cls, sums: UseSums, group_sizes: np.ndarray, steps: int) -> Self:
        """Return the estimates from groups with these numbers of paths, each of this many steps."""
        total, path_squares, group_squares, baseline = sums.values
        paths = int(group_sizes.sum())
        groups = len(group_sizes)

        between = (group_squares - total**2 / paths).clip(0) / (groups - 1)
        within = (path_squares - group_squares) / (paths - groups)
        effective_size = (paths - np.square(group_sizes).sum() / paths) / (groups - 1)

        share_per_fix = 1 / steps
        return cls(
            cells=sums.cells,
            mean=share_per_fix * total / paths,
            variance=share_per_fix**2 * (between - within) / effective_size,
            noise=share_per_fix * np.sqrt(between / paths),
            baseline=share_per_fix * baseline / paths,
        )

    def bands(self, has_baseline: bool) -> dict[str, np.ndarray]:
        """Return the values of each band of the map."""
        bands = {
            MEAN: self.mean,
            SD: np.sqrt(self.variance.clip(0)),
            NOISE: self.noise,
        }
        if has_baseline:
            bands[BASELINE] = self.baseline
        return bands

    def relative_errors(self) -> tuple[float, float]:
        """Return the posterior SD and the noise, each as its root sum of squares over the map, over the mean's."""
        mean_squares = np.square(self.mean).sum() or 1.0
        sd = np.sqrt(max(self.variance.sum(), 0) / mean_squares)
        noise = np.sqrt(np.square(self.noise).sum() / mean_squares)
        return float(sd), float(noise)
