"""Draws of one animal's path from a finished run: from cell to cell as its coefficients say, and never on a barrier."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from dmove.common.errors import listing
from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.hidden.chain import Path
from dmove.inference.paths.errors import Fixes
from dmove.landscape.originals import FineBarriers
from dmove.models.fitted.reader import MakePaths, ReadDraws

from .hidden_path import TRACK_ARRAYS, HiddenTrack, StateSpace, settle_track, stored_track
from .terms import rows_and_columns, to_cell_units, to_map_units

PILOT_SPLINES = 20  # The draws that give the spline's mean and SD at each time.
RETRIES = (6, 64, 1024)  # New places to try in each round, for a point that falls on a barrier within its cell.
EDGE_MARGIN = 1e-3  # In cells. A point keeps off its cell's edges, so that rounding cannot put it in the next.


def path_sources(space: StateSpace, max_gap: float, files: ExitStack) -> MakePaths:
    """Return a function that makes an animal's source of paths from its stored arrays and its posterior draws."""
    barriers = FineBarriers(space.grid, space.layers, files)
    if barriers.unavailable_layers:
        warn(
            f"The file that {listing(barriers.unavailable_layers)} came from cannot be opened. The paths keep off "
            "unusable cells, but not off no-data that covers only part of a cell.",
            code="barrier-file-missing",
        )

    def source(arrays: ReadDraws, coefficients: Mapping[str, Floats], rng: np.random.Generator) -> HiddenPathSource:
        fixes, schedule = stored_track(arrays(*TRACK_ARRAYS))
        track = settle_track(fixes, max_gap, replace(space, schedule=schedule), rng)
        return HiddenPathSource(track, space.grid.geometry, barriers, coefficients, rng)

    return source


@dataclass(frozen=True)
class HiddenPathSource:
    """One animal's posterior paths, as `inference.paths.source.PathSource` asks for them.

    The hidden chain says in which cell the animal was. The spline, which sees the fixes more finely, says where in it.
    """

    track: HiddenTrack
    geometry: Geometry
    barriers: FineBarriers
    coefficients: Mapping[str, Floats]  # The animal's posterior draws, by term.
    rng: np.random.Generator

    @property
    def fixes(self) -> Fixes:
        """All the animal's fixes."""
        return self.track.spline.fixes

    @property
    def outlying(self) -> Bools:
        """Which fixes the paths ignore as outliers."""
        return self.track.is_outlier

    @property
    def is_widened(self) -> bool:
        """Whether the spline's draws are widened, because successive Argos errors are correlated."""
        return self.track.spline.is_widened

    def covers(self, times: Floats) -> Bools:
        """Return whether there is a path at each time."""
        fix_times = self.fixes.time[self.track.kept]
        leg = np.searchsorted(fix_times, times).clip(max=len(fix_times) - 1)
        is_at_fix = fix_times[leg] == times
        is_within_leg = self.track.is_followed[leg] & (times < fix_times[-1])
        return is_at_fix | is_within_leg

    def draws(self, times: Floats, count: int) -> Iterator[Floats]:
        """Yield `count` paths, each as x and y at the times, shaped (times, 2)."""
        coefficients = self._draw_coefficients(count)
        spline_points = self.track.spline.draws(times, PILOT_SPLINES + count)
        splines = (to_cell_units(points, self.geometry) for points in spline_points)
        pilot = [next(splines) for _ in range(PILOT_SPLINES)]
        mean = np.mean(pilot, axis=0)
        sd = np.std(pilot, axis=0, ddof=1) + 1e-6

        paths = self.track.settled.chain.paths(coefficients, self.rng)
        for path, spline in zip(paths, splines, strict=True):
            cell = self._cells_at(path, times)
            # The point has the same quantile within its cell as this spline has among all splines.
            quantile = special.ndtr((spline - mean) / sd)
            position = _quantile_within_cell(cell, mean, sd, quantile)
            points = to_map_units(position, self.geometry)
            self._move_off_barriers(points, cell, mean, sd)
            yield points

    def _draw_coefficients(self, count: int) -> Floats:
        """Return random posterior draws, shaped (count, the chain's terms). A term that the run lacks is zero."""
        terms = self.track.settled.chain.ways.terms
        chosen = self.rng.integers(len(self.coefficients["Intercept"]), size=count)
        coefficients = np.zeros((count, len(terms)))
        for index, term in enumerate(terms):
            if term in self.coefficients:
                coefficients[:, index] = self.coefficients[term][chosen]
        return coefficients

    def _cells_at(self, path: Path, times: Floats) -> Ints:
        """Return the row and column of the path's cell at each time."""
        leg_ends = self.fixes.time[self.track.kept][path.leg]
        seconds_left = (1 - path.share) * 3600 * self.track.walk.hours[path.leg]
        stay = np.searchsorted(leg_ends - seconds_left, times, "right") - 1
        return rows_and_columns(path.cell[stay], self.geometry)

    def _move_off_barriers(self, points: Floats, cell: Ints, mean: Floats, sd: Floats) -> None:
        """Move, in place, each point that is on no-data to a part of its cell that has data."""
        blocked = np.flatnonzero(self.barriers.are_blocked(points))
        for tries in RETRIES:
            if len(blocked) == 0:
                break
            # Later tries stray farther from the spline.
            wider_sd = sd[blocked] + np.linspace(0, tries / 32, tries)[:, None, None]
            quantile = self.rng.random(wider_sd.shape)
            position = _quantile_within_cell(cell[blocked], mean[blocked], wider_sd, quantile)
            candidates = to_map_units(position, self.geometry)

            is_free = ~self.barriers.are_blocked(candidates)
            first_free = is_free.argmax(axis=0)
            points[blocked] = candidates[first_free, np.arange(len(blocked))]
            blocked = blocked[~is_free.any(axis=0)]


def _quantile_within_cell(cell: Ints, mean: Floats, sd: Floats, quantile: Floats) -> Floats:
    """Return a quantile of a normal that is truncated to a cell, along each axis and in units of cells."""
    mean = np.clip(mean, cell - 30 * sd, cell + 1 + 30 * sd)
    low = (cell - mean) / sd
    high = (cell + 1 - mean) / sd
    position = stats.truncnorm.ppf(quantile, low, high, mean, sd)
    return np.clip(position, cell + EDGE_MARGIN, cell + 1 - EDGE_MARGIN)
