"""The animals whose paths are to be drawn, each on a plane of its own or on its run's grid."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyproj

from dmove.common.errors import InputError, choices_hint
from dmove.common.notices import note
from dmove.geography.crs import LON_LAT, centred_on, from_wkt, looks_like_degrees, transform
from dmove.geography.geometry import Geometry
from dmove.inference.paths.source import PathSource, SplinePaths
from dmove.models.preparing import checks
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator
from dmove.store.inputs import kind_of_store
from dmove.tracks import imputing
from dmove.tracks.location_errors import ground_to_map
from dmove.tracks.periods import Period
from dmove.tracks.reading import as_tracks
from dmove.tracks.record import TrackOptions
from dmove.tracks.subsets import apply_where
from dmove.tracks.tracks import dropped_text, seconds_of

from .result import Fit


@dataclass(frozen=True)
class PathAnimal:
    """One animal whose paths are ready to be drawn.

    Attributes:
        source: What draws its paths.
        plane: The geometry in whose CRS the source's points are.
        track_crs: The CRS in which the tracks were given.
        min_longitude: Longitudes go back as the tracks have them, from 0 to 360 or from -180 to 180.
    """

    source: PathSource
    plane: Geometry
    track_crs: pyproj.CRS | None
    min_longitude: float = -180

    def track_coordinates(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return points on the plane, shaped (points, 2), as the columns x and y in the CRS of the tracks."""
        x, y = transform(points[:, 0], points[:, 1], self.plane.crs, self.track_crs)
        if self.track_crs is not None and self.track_crs.is_geographic:
            x = (x - self.min_longitude) % 360 + self.min_longitude
        return {"x": x, "y": y}

    def to_ground(self, points: np.ndarray) -> np.ndarray:
        """Return the matrix at each point that turns the plane's x and y into metres east and north."""
        return np.linalg.inv(ground_to_map(points[:, 0], points[:, 1], self.plane))


@dataclass(frozen=True)
class PathStudy:
    """All the animals whose paths may be drawn. In a run with `--split`, each period stands for an animal.

    Attributes:
        fix_times: The times of each animal's fixes, in seconds since 1970.
        refused: The animals that can have no path, and why.
        options: How the tracks were read.
        prepare_animal: This fits the path of the named animal, which is where the time goes.
        reaches_beyond_fixes: Whether paths go on before the first fix and after the last.
        periods: The periods of a run with `--split`.
    """

    fix_times: dict[str, np.ndarray]
    refused: dict[str, str]
    options: TrackOptions
    prepare_animal: Callable[[str], PathAnimal]
    reaches_beyond_fixes: bool
    periods: Mapping[str, Period] = field(default_factory=dict)

    def labels(self, name: str) -> dict[str, str]:
        """Return the values of the columns that say whose a path is."""
        period = self.periods.get(name)
        if period is None:
            return {"animal": name}
        return {"animal": period.animal, "period": period.name}


def open_if_run(source: Any) -> FinishedRun | None:
    """Return the run if `source` is a `Fit` or the address of a run, and None if it is anything else."""
    if isinstance(source, Fit):
        return FinishedRun.open(source.address)
    if isinstance(source, str | os.PathLike) and kind_of_store(source) == "run":
        return FinishedRun.open(source)
    return None


def study_of_tracks(tracks: Any, seed: int) -> PathStudy:
    """Return the animals of tracks alone, whose paths are splines through their fixes."""
    tracks = imputing.for_paths(apply_where(as_tracks(tracks)), "A path")
    if tracks.crs is None and looks_like_degrees(tracks.fixes["x"], tracks.fixes["y"]):
        raise InputError(
            "The coordinates could be degrees or metres, and location errors are in metres. Give --crs.",
            code="crs-needed",
        )
    dropped = dropped_text(tracks.dropped.values())
    if dropped:
        note(f"Dropped: {dropped}.", code="fixes-dropped")
    fixes_by_animal = dict(tracks.by_animal())

    def prepare_animal(animal: str) -> PathAnimal:
        fixes = fixes_by_animal[animal]
        x = fixes["x"].to_numpy()
        y = fixes["y"].to_numpy()
        plane_crs = tracks.crs
        if tracks.crs is not None and tracks.crs.is_geographic:
            longitude, latitude = transform(x, y, tracks.crs, LON_LAT)
            plane_crs = centred_on(longitude, latitude, "stere")
        plane_x, plane_y = transform(x, y, tracks.crs, plane_crs)
        plane = Geometry.unit_cell(plane_crs)
        fixes_on_plane = imputing.as_fixes(fixes.assign(x=plane_x, y=plane_y), plane, tracks)
        source = SplinePaths(fixes_on_plane, generator(seed, "paths", animal))
        min_longitude = 0 if x.max() > 180 else -180
        return PathAnimal(source, plane, tracks.crs, min_longitude)

    fix_times = {}
    refused = {}
    for animal, fixes in fixes_by_animal.items():
        fix_times[animal] = seconds_of(fixes)
        cause = imputing.too_short(fixes)
        if cause:
            refused[animal] = cause
    refused |= checks.emptied_animals(tracks)
    return PathStudy(fix_times, refused, tracks.options, prepare_animal, reaches_beyond_fixes=True)


def study_of_run(run: FinishedRun, seed: int, exclude: Iterable[str], files: ExitStack) -> PathStudy:
    """Return the animals of a run, whose paths its model draws given the posterior of their coefficients."""
    make_source = run.model.path_sources(run.unchanged_grid, files)
    for animal in exclude:
        if animal not in run.animal_ids:
            raise InputError(
                f"The run has no animal {animal!r} to leave out. {choices_hint(animal, run.animal_ids)}",
                code="unknown-animal",
            )
    name = "beta_period" if run.plan.periods else "beta"
    beta = run.draws(name)[name]  # Chains by draws by units by terms.
    track_crs = from_wkt(run.plan.inputs.tracks_wkt)

    def prepare_animal(unit: str) -> PathAnimal:
        draws = beta[:, :, run.unit_ids.index(unit)].reshape(-1, beta.shape[-1])
        coefficients = dict(zip(run.verdict.order, draws.T, strict=True))
        read_arrays = functools.partial(run.animal_arrays, unit)
        source = make_source(read_arrays, coefficients, generator(seed, "paths", unit))
        return PathAnimal(source, run.cells, track_crs)

    fix_times = {}
    for unit in run.unit_ids:
        if run.plan.animal_of(unit) not in exclude:
            fixes = run.animal_arrays(unit, "fixes")["fixes"]
            fix_times[unit] = fixes[:, 0]
    options = run.plan.inputs.track_options
    return PathStudy(fix_times, {}, options, prepare_animal, reaches_beyond_fixes=False, periods=run.plan.periods)
