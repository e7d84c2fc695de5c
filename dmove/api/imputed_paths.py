"""Draws of the animals' true paths, from their tracks alone or from a CTDS run."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.inference.paths.errors import OUTLYING
from dmove.inference.paths.sampler import SHARED_ERROR_WIDENING
from dmove.results import path_files
from dmove.results.path_files import DrawnAnimal, timestamps
from dmove.runs.finished import FinishedRun
from dmove.runs.numerics import computing
from dmove.runs.plan import Pooling
from dmove.store import storage

from .path_sources import PathAnimal, PathStudy, open_if_run, study_of_run, study_of_tracks
from .path_times import At, wanted_times

MIN_SUMMARY_DRAWS = 10
MAX_PLOTTED_DRAWS = 5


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
    """Return draws of each animal's true path, given its fixes and their errors.

    Args:
        tracks: as for `fit`; or a CTDS run or its address, whose paths know its habitat and keep off its barriers.
        at: a regular step such as "6h", or a table of `animal` and `time`; by default the times of the fixes.
        draws, seed: how many paths to draw for each animal. The same seed gives the same paths.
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
    request = PathRequest(at, draws, seed, skip_failed, summary, plot, outliers, overwrite)
    source = open_if_run(tracks) or tracks
    with ExitStack() as files:
        return pd.concat(request.tables(source, files), ignore_index=True)


@dataclass(frozen=True)
class PathRequest:
    """The options of `paths`. `exclude` names the animals of a run to leave out."""

    at: At
    draws: int
    seed: int
    skip_failed: bool
    summary: bool
    plot: storage.Address | None
    outliers: storage.Address | None
    overwrite: bool
    exclude: Iterable[str] = ()

    def __post_init__(self) -> None:
        min_draws = MIN_SUMMARY_DRAWS if self.summary else 1
        if not isinstance(self.draws, int | np.integer) or self.draws < min_draws:
            purpose = " for a summary" if self.summary else ""
            raise InputError(f"--draws is {self.draws!r}. Give {min_draws} or more{purpose}.", code="too-few-draws")

    def tables(self, source: Any, files: ExitStack) -> Iterator[pd.DataFrame]:
        """Check the input at once, and return an iterator over one draw, or the summary, of one animal at a time.

        `source` is a `FinishedRun`, or else tracks. The plot and the list of outliers appear when `files` is closed.
        """
        seed = Pooling(seed=self.seed).seed  # This checks it as `fit` does.
        run = source if isinstance(source, FinishedRun) else None
        study = study_of_tracks(source, seed) if run is None else study_of_run(run, seed, self.exclude, files)
        times = wanted_times(self.at, study, self.skip_failed)
        plot_path = None
        if self.plot:
            plot_path = files.enter_context(path_files.plot_file(self.plot, self.overwrite))
        outlier_path = None
        if self.outliers:
            outlier_path = files.enter_context(path_files.outlier_file(self.outliers, self.overwrite))
        return self._draw_all(study, times, run, plot_path, outlier_path)

    def _draw_all(
        self,
        study: PathStudy,
        times: dict[str, np.ndarray],
        run: FinishedRun | None,
        plot_path: Path | None,
        outlier_path: Path | None,
    ) -> Iterator[pd.DataFrame]:
        """Yield the tables of all animals, and then report on them and write the other files."""
        drawn_animals: list[DrawnAnimal] = []
        with Progress() as progress, computing():
            for name in times:
                drawn = yield from self._draw_animal(study, name, times, progress, len(drawn_animals))
                drawn_animals.append(drawn)
        _warn_of_missed_times(drawn_animals, times)
        _note_widening(drawn_animals)
        _note_outliers(drawn_animals, are_listed=outlier_path is not None)
        if plot_path:
            path_files.write_plot(plot_path, drawn_animals, run)
        if outlier_path:
            path_files.write_outliers(outlier_path, drawn_animals)

    def _draw_animal(
        self, study: PathStudy, name: str, times: dict[str, np.ndarray], progress: Progress, animals_done: int
    ) -> Generator[pd.DataFrame, None, DrawnAnimal]:
        """Yield the tables of one animal, and return what is kept of it."""
        animal = study.prepare_animal(name)
        labels = study.labels(name)
        source = animal.source
        has_path = source.covers(times[name])
        path_times = times[name][has_path]
        lines = []
        moments = _RunningMoments()
        for draw, points in enumerate(source.draws(path_times, self.draws)):
            if self.plot and draw < MAX_PLOTTED_DRAWS:
                lines.append(_line_to_plot(times[name], has_path, points))
            if self.summary:
                moments.add(points)
            else:
                coordinates = animal.track_coordinates(points)
                yield pd.DataFrame({**labels, "time": timestamps(path_times), "draw": draw, **coordinates})
            progress.update("Drawing paths", animals_done * self.draws + draw + 1, len(times) * self.draws)
        if self.summary:
            yield pd.DataFrame({**labels, "time": timestamps(path_times), **_summary_columns(moments, animal)})

        fixes = source.fixes
        fix_table = pd.DataFrame({**labels, "time": timestamps(fixes.time), **animal.track_coordinates(fixes.points)})
        outliers = fix_table[source.outlying]
        missed_times = int((~has_path).sum())
        return DrawnAnimal(name, animal.plane, fixes.points, lines, outliers, source.is_widened, missed_times)


def _line_to_plot(times: np.ndarray, has_path: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return one draw's points in order of time, shaped (times, 2), with NaN where there is no path."""
    line = np.full((len(times), 2), np.nan)
    line[has_path] = points
    return line[np.argsort(times, kind="stable")]


class _RunningMoments:
    """The mean and covariance of the position at each time, from running sums, so that no draw need be kept.

    The sums are of d, a draw less the first draw, since squares of whole coordinates would lose their digits. After n
    draws, the mean is first + sum(d) / n, and the covariance is (sum(d d') - sum(d) sum(d)' / n) / (n - 1).
    """

    def __init__(self) -> None:
        self._count = 0

    def add(self, points: np.ndarray) -> None:
        """Add one draw, shaped (times, 2)."""
        if self._count == 0:
            self._first = points
            self._sum = np.zeros(points.shape)
            self._sum_of_products = np.zeros((len(points), 2, 2))
        deviation = points - self._first
        self._count += 1
        self._sum += deviation
        self._sum_of_products += deviation[:, :, None] * deviation[:, None]

    def mean(self) -> np.ndarray:
        """Return the mean positions, shaped (times, 2)."""
        return self._first + self._sum / self._count

    def covariance(self) -> np.ndarray:
        """Return the covariances, shaped (times, 2, 2)."""
        mean_deviation = self._sum / self._count
        centred_products = self._sum_of_products - self._sum[:, :, None] * mean_deviation[:, None]
        return centred_products / (self._count - 1)


def _summary_columns(moments: _RunningMoments, animal: PathAnimal) -> dict[str, np.ndarray]:
    """Return the mean in the tracks' coordinates, with the SDs in metres east and north and their correlation."""
    mean = moments.mean()
    to_ground = animal.to_ground(mean)
    covariance = to_ground @ moments.covariance() @ to_ground.mT
    sd_x = np.sqrt(covariance[:, 0, 0])
    sd_y = np.sqrt(covariance[:, 1, 1])
    correlation = covariance[:, 0, 1] / np.maximum(sd_x * sd_y, 1e-300)
    return animal.track_coordinates(mean) | {"sd_x": sd_x, "sd_y": sd_y, "correlation": correlation}


def _warn_of_missed_times(animals: list[DrawnAnimal], times: dict[str, np.ndarray]) -> None:
    counts = []
    for drawn in animals:
        if drawn.missed_times:
            counts.append(f"{drawn.animal} ({drawn.missed_times:,} of {len(times[drawn.animal]):,})")
    if counts:
        warn(
            f"There is no path at some of the times, which are left out: {listing(counts)}. They lie where --where cut "
            "the track; or for a run, in its gaps, beyond the track's ends, or far from usable cells.",
            code="times-without-path",
        )


def _note_widening(animals: list[DrawnAnimal]) -> None:
    widened = [drawn.animal for drawn in animals if drawn.is_widened]
    if widened:
        note(
            f"The Argos fixes of {listing(widened)} agree better than their errors allow, so they share errors that "
            "the track cannot show. The errors were held to their nominal size, and the spline's draws widened by a "
            f"factor of {SHARED_ERROR_WIDENING}.",
            code="shared-location-errors",
        )


def _note_outliers(animals: list[DrawnAnimal], are_listed: bool) -> None:
    with_outliers = [drawn for drawn in animals if len(drawn.outliers)]
    if not with_outliers:
        return
    counts = [f"{drawn.animal} ({len(drawn.outliers):,})" for drawn in with_outliers]
    first_time = with_outliers[0].outliers["time"].iloc[0]
    message = (
        f"Some fixes are off the path by over {OUTLYING} times their error, and were taken for outliers: "
        f"{listing(counts)}, the first at {first_time:%Y-%m-%d %H:%M}."
    )
    if not are_listed:
        message += " `--outliers FILE` lists them."
    note(message, code="outlying-fixes")
