"""Draws of the animals' true paths, from their tracks alone or from a CTDS run."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.inference.paths.errors import OUTLYING
from dmove.inference.paths.sampler import SHARED_ERROR_WIDENING
from dmove.results import path_files
from dmove.results.path_files import Drawn, stamps
from dmove.runs.plan import Pooling
from dmove.runs.process.numerics import computing
from dmove.store import storage

from .path_sources import Animal, Animals, of_run, of_tracks, run_named
from .path_times import At, wanted_times

FEWEST_FOR_SUMMARY = 10
DRAWS_SHOWN = 5


def paths(
    tracks: Any,
    at: At = None,
    *,
    draws: int = 100,
    seed: int = 0,
    skip_failed: bool = False,
    summary: bool = False,
    plot: storage.Address | None = None,
    outliers: storage.Address | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Draws of each animal's true path, given its fixes and their errors.

    Args:
        tracks: as for `fit`; or a CTDS run or its address, whose paths know its habitat and keep off its barriers.
        at: a regular step such as "6h", or a table of `animal` and `time`; by default the times of the fixes.
        skip_failed: leave out the animals that have too few fixes, with a warning.
        summary: give each time's mean and SDs in place of the draws.
        plot: a .png, .pdf or .svg to draw the paths in.
        outliers: a CSV in which to list the fixes that were taken for outliers.
        overwrite: replace other files at `plot` and `outliers`.

    Returns:
        The columns `animal`, `time` (UTC), `draw`, `x` and `y`, in the coordinates of the tracks. A summary has no
        `draw`, and has `sd_x` and `sd_y` in metres east and north, and their `correlation`. A run with periods
        adds `period`.
    """
    request = Request(at, draws, seed, skip_failed, summary, plot, outliers, overwrite)
    with ExitStack() as files:
        return pd.concat(request.tables(tracks, files), ignore_index=True)


@dataclass(frozen=True)
class Request:
    at: At
    draws: int
    seed: int
    skip_failed: bool
    summary: bool
    plot: storage.Address | None
    outliers: storage.Address | None
    overwrite: bool
    exclude: Iterable[str] = field(default=())  # Of a run's animals.

    def __post_init__(self) -> None:
        fewest = FEWEST_FOR_SUMMARY if self.summary else 1
        if not isinstance(self.draws, int | np.integer) or self.draws < fewest:
            raise InputError(f"--draws is {self.draws!r}. Give {fewest} or more{' for a summary' * self.summary}.")

    def tables(self, source: Any, files: ExitStack) -> Iterator[pd.DataFrame]:
        """Checks the input at once, and then yields one draw, or the summary, of one animal at a time.

        The plot and the list of outliers appear when `files` is closed.
        """
        seed, run = Pooling(seed=self.seed).seed, run_named(source)
        animals = of_tracks(source, seed) if run is None else of_run(run, seed, self.exclude, files)
        times = wanted_times(self.at, animals, self.skip_failed)
        plot, outliers = (
            files.enter_context(opened(address, self.overwrite)) if address else None
            for opened, address in [(path_files.plot_file, self.plot), (path_files.outlier_file, self.outliers)]
        )

        def each() -> Iterator[pd.DataFrame]:
            drawn: list[Drawn] = []
            yield from self._tables(animals, times, drawn)
            _remark(drawn, times, listed=bool(outliers))
            if plot:
                path_files.write_plot(plot, drawn, run)
            if outliers:
                path_files.write_outliers(outliers, drawn)

        return each()

    def _tables(self, animals: Animals, times: dict[str, np.ndarray], drawn: list[Drawn]) -> Iterator[pd.DataFrame]:
        with Progress() as progress, computing():
            for number, (name, wanted) in enumerate(times.items()):
                animal, who = animals.ready(name), animals.labels(name)
                covered = animal.source.covers(wanted)
                own, shown, spread = wanted[covered], list[np.ndarray](), _Spread()
                for draw, points in enumerate(animal.source.draws(own, self.draws)):
                    if self.plot and draw < DRAWS_SHOWN:
                        shown.append(_line(wanted, covered, points))
                    if self.summary:
                        spread.add(points)
                    else:
                        yield pd.DataFrame({**who, "time": stamps(own), "draw": draw, **animal.given(points)})
                    progress.update("Drawing paths", number * self.draws + draw + 1, len(times) * self.draws)
                if self.summary:
                    yield pd.DataFrame({**who, "time": stamps(own), **spread.columns(animal)})
                source = animal.source
                outliers = {**who, "time": stamps(source.fixes.time), **animal.given(source.fixes.points)}
                listed = pd.DataFrame(outliers)[source.outlying]
                fixes, missed = source.fixes.points, int((~covered).sum())
                drawn.append(Drawn(name, animal.plane, fixes, shown, listed, source.is_widened, missed))


def _line(times: np.ndarray, covered: np.ndarray, points: np.ndarray) -> np.ndarray:
    """In order of time, with NaN where there is no path."""
    line = np.full((len(times), 2), np.nan)
    line[covered] = points
    return line[np.argsort(times, kind="stable")]


class _Spread:
    """Running sums about the first draw, so that memory does not grow with the draws."""

    def __init__(self) -> None:
        self._count = 0

    def add(self, points: np.ndarray) -> None:
        if not self._count:
            self._first, self._sum, self._products = points, np.zeros(points.shape), np.zeros((len(points), 2, 2))
        away = points - self._first
        self._count += 1
        self._sum += away
        self._products += away[:, :, None] * away[:, None]

    def columns(self, animal: Animal) -> dict[str, np.ndarray]:
        shift = self._sum / self._count
        covariance = (self._products - self._sum[:, :, None] * shift[:, None]) / (self._count - 1)
        to_ground = animal.to_ground(self._first + shift)
        (xx, xy), (_, yy) = (to_ground @ covariance @ to_ground.mT).transpose(1, 2, 0)
        sd_x, sd_y = np.sqrt([xx, yy])
        spread = {"sd_x": sd_x, "sd_y": sd_y, "correlation": xy / np.maximum(sd_x * sd_y, 1e-300)}
        return animal.given(self._first + shift) | spread


def _remark(drawn: list[Drawn], times: dict[str, np.ndarray], listed: bool) -> None:
    if missed := [f"{each.animal} ({each.missed:,} of {len(times[each.animal]):,})" for each in drawn if each.missed]:
        warn(
            f"There is no path at some of the times, which are left out: {listing(missed)}. They lie where --where cut "
            "the track; or for a run, in its gaps, beyond the track's ends, or far from usable cells."
        )
    if widened := [each.animal for each in drawn if each.is_widened]:
        note(
            f"The Argos fixes of {listing(widened)} agree better than their errors allow, so they share errors that "
            "the track cannot show. The errors were held to their nominal size, and the spline's draws widened by a "
            f"factor of {SHARED_ERROR_WIDENING}."
        )
    if counts := [f"{each.animal} ({len(each.outliers):,})" for each in drawn if len(each.outliers)]:
        first = next(each.outliers["time"].iloc[0] for each in drawn if len(each.outliers))
        note(
            f"Some fixes are off the path by over {OUTLYING} times their error, and were taken for outliers: "
            f"{listing(counts)}, the first at {first:%Y-%m-%d %H:%M}." + " --outliers FILE lists them." * (not listed)
        )
