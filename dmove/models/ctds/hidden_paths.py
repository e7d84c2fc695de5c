"""Draws of one animal's path from a finished run: from cell to cell as its coefficients say, and never on a barrier."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from dmove.common.errors import listing
from dmove.common.notices import warn
from dmove.inference.arrays import Bools, Floats
from dmove.inference.paths.errors import Fixes
from dmove.landscape.barriers import FineBarriers
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import MakePaths, ReadDraws

from .crossings import place_in_cells, points_of
from .hidden_job import FIX_ARRAYS, stored_track
from .hidden_walk import GridLandscape, HiddenWalk

SKETCHES = 20
TRIES = (6, 64, 1024)  # New places within a cell, for a point that falls on a barrier inside it.


@dataclass(frozen=True)
class HiddenPaths:
    hidden: HiddenWalk
    grid: Grid
    barriers: FineBarriers
    coefficients: Mapping[str, Floats]  # The animal's posterior draws, by term.
    rng: np.random.Generator

    @property
    def fixes(self) -> Fixes:
        return self.hidden.spline.fixes

    @property
    def outlying(self) -> Bools:
        return self.hidden.outlying

    @property
    def is_widened(self) -> bool:
        return self.hidden.is_widened

    def covers(self, times: Floats) -> Bools:
        own = self.fixes.time[self.hidden.kept]
        leg = np.searchsorted(own, times).clip(max=len(own) - 1)
        return (own[leg] == times) | (self.hidden.followed[leg] & (times < own[-1]))

    def draws(self, times: Floats, count: int) -> Iterator[Floats]:
        """The walk says which cell. The spline, which sees the fixes more finely, says where in it."""
        chain, geometry, own = self.hidden.settled.chain, self.grid.geometry, self.fixes.time[self.hidden.kept]
        chosen = self.rng.integers(len(self.coefficients["Intercept"]), size=count)
        b = [self.coefficients[term][chosen] if term in self.coefficients else 0 * chosen for term in chain.ways.terms]
        splines = (place_in_cells(each, geometry) for each in self.hidden.spline.draws(times, SKETCHES + count))
        sketches = [next(splines) for _ in range(SKETCHES)]
        mean, sd = np.mean(sketches, axis=0), np.std(sketches, axis=0, ddof=1) + 1e-6
        for path, spline in zip(chain.paths(np.column_stack(b), self.rng), splines, strict=True):
            entered = own[path.leg] - (1 - path.share) * 3600 * self.hidden.walk.hours[path.leg]
            cell = path.cell[np.searchsorted(entered, times, "right") - 1]
            corner = np.column_stack(np.divmod(cell, geometry.columns))
            points = points_of(_within(corner, mean, sd, special.ndtr((spline - mean) / sd)), geometry)
            blocked = np.flatnonzero(self.barriers.hold(points))
            for tries in TRIES:
                if len(blocked) == 0:
                    break
                # Later tries stray farther from the spline.
                wider = sd[blocked] + np.linspace(0, tries / 32, tries)[:, None, None]
                others = points_of(
                    _within(corner[blocked], mean[blocked], wider, self.rng.random(wider.shape)), geometry
                )
                is_free = ~self.barriers.hold(others)
                points[blocked] = others[is_free.argmax(axis=0), np.arange(len(blocked))]
                blocked = blocked[~is_free.any(axis=0)]
            yield points


def path_sources(landscape: GridLandscape, max_gap: float, files: ExitStack) -> MakePaths:
    barriers = FineBarriers(landscape.grid, landscape.layers, files)
    if barriers.not_at_hand:
        warn(
            f"The file that {listing(barriers.not_at_hand)} came from is not at hand. The paths keep off unusable "
            "cells, but not off no-data that covers only part of a cell."
        )

    def source(arrays: ReadDraws, coefficients: Mapping[str, Floats], rng: np.random.Generator) -> HiddenPaths:
        fixes, schedule = stored_track(arrays(*FIX_ARRAYS))
        hidden = HiddenWalk.of(fixes, max_gap, replace(landscape, schedule=schedule), rng)
        return HiddenPaths(hidden, landscape.grid, barriers, coefficients, rng)

    return source


def _within(corner: Floats, mean: Floats, sd: Floats, quantile: Floats) -> Floats:
    """That quantile of a normal, cut to a cell. It keeps off the edges, so that rounding cannot put it in the next."""
    mean = np.clip(mean, corner - 30 * sd, corner + 1 + 30 * sd)
    place = stats.truncnorm.ppf(quantile, (corner - mean) / sd, (corner + 1 - mean) / sd, mean, sd)
    return np.clip(place, corner + 1e-3, corner + 1 - 1e-3)
