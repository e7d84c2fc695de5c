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
from dmove.geography.crs import LON_LAT, centred_on, from_wkt, looks_like_degrees, transform, wkt_of
from dmove.geography.geometry import Geometry
from dmove.inference.paths.source import PathSource, SplinePaths
from dmove.landscape.reading.grid import Grid
from dmove.models.preparing import checks
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator
from dmove.store import storage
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
class Animal:
    source: PathSource
    plane: Geometry  # Its CRS is that of the source's points.
    crs: pyproj.CRS | None  # That of the tracks as they were given.
    west: float = -180  # Longitudes go back as the tracks have them: from 0 to 360, or from -180 to 180.

    def given(self, points: np.ndarray) -> dict[str, np.ndarray]:
        x, y = transform(points[:, 0], points[:, 1], self.plane.crs, self.crs)
        is_geographic = self.crs is not None and self.crs.is_geographic
        return {"x": (x - self.west) % 360 + self.west if is_geographic else x, "y": y}

    def to_ground(self, points: np.ndarray) -> np.ndarray:
        """At each point, the matrix that turns the plane's x and y into metres east and north."""
        return np.linalg.inv(ground_to_map(points[:, 0], points[:, 1], self.plane))


@dataclass(frozen=True)
class Animals:
    times: dict[str, np.ndarray]  # Of each one's fixes, in seconds.
    refused: dict[str, str]  # Those that can have no path, and why.
    options: TrackOptions
    ready: Callable[[str], Animal]  # This is where the time goes.
    reaches_beyond_fixes: bool
    periods: Mapping[str, Period] = field(default_factory=dict)  # Those of a run with `--split` stand for its animals.

    def labels(self, name: str) -> dict[str, str]:
        """For the columns that say whose a path is."""
        return {"animal": own.animal, "period": own.name} if (own := self.periods.get(name)) else {"animal": name}


def run_named(source: Any) -> FinishedRun | None:
    """The run that `source` is, or is the address of."""
    if isinstance(source, Fit):
        return FinishedRun.open(source.address)
    if isinstance(source, FinishedRun) or not isinstance(source, str | os.PathLike):
        return source if isinstance(source, FinishedRun) else None
    return FinishedRun.open(source) if kind_of_store(source) == "run" else None


def of_tracks(tracks: Any, seed: int) -> Animals:
    tracks = imputing.for_paths(apply_where(as_tracks(tracks)), "A path")
    if tracks.crs is None and looks_like_degrees(tracks.fixes["x"], tracks.fixes["y"]):
        raise InputError("The coordinates could be degrees or metres, and location errors are in metres. Give --crs.")
    if dropped := dropped_text(tracks.dropped.values()):
        note(f"Dropped: {dropped}.")
    fixes = dict(tracks.by_animal())

    def ready(animal: str) -> Animal:
        x, y = fixes[animal]["x"].to_numpy(), fixes[animal]["y"].to_numpy()
        is_geographic = tracks.crs is not None and tracks.crs.is_geographic
        crs = centred_on(*transform(x, y, tracks.crs, LON_LAT), "stere") if is_geographic else tracks.crs
        on_plane = fixes[animal].assign(**dict(zip("xy", transform(x, y, tracks.crs, crs), strict=True)))
        plane = Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1)
        source = SplinePaths(imputing.as_fixes(on_plane, plane, tracks), generator(seed, "paths", animal))
        return Animal(source, plane, tracks.crs, 0 if x.max() > 180 else -180)

    refused = {animal: cause for animal, own in fixes.items() if (cause := imputing.too_short(own))}
    times = {animal: seconds_of(own) for animal, own in fixes.items()}
    return Animals(times, refused | checks.emptied_animals(tracks), tracks.options, ready, True)


def of_run(run: FinishedRun, seed: int, exclude: Iterable[str], files: ExitStack) -> Animals:
    make = run.model.path_sources(lambda: _grid_of(run), files)
    for animal in set(exclude) - set(run.animal_ids):
        raise InputError(f"The run has no animal {animal!r} to leave out. {choices_hint(animal, run.animal_ids)}")
    (beta,) = run.draws("beta_period" if run.plan.periods else "beta").values()
    crs = from_wkt(run.plan.inputs.tracks_wkt)

    def ready(animal: str) -> Animal:
        own = beta[:, :, run.unit_ids.index(animal)].reshape(-1, beta.shape[-1])
        coefficients = dict(zip(run.verdict.order, own.T, strict=True))
        source = make(functools.partial(run.animal_arrays, animal), coefficients, generator(seed, "paths", animal))
        return Animal(source, run.cells, crs)

    kept = (unit for unit in run.unit_ids if run.plan.animal_of(unit) not in exclude)
    times = {animal: run.animal_arrays(animal, "fixes")["fixes"][:, 0] for animal in kept}
    return Animals(times, {}, run.plan.inputs.track_options, ready, False, run.plan.periods)


def _grid_of(run: FinishedRun) -> Grid:
    grid = Grid(run.grid_address or "")
    layers = {name: info.sha256 for name, info in grid.layers.items()}
    if grid.geometry != run.cells or not run.plan.inputs.layer_fingerprints.items() <= layers.items():
        raise InputError(f"The grid {storage.shown(grid.address)} has changed since the run was fitted. Fit it again.")
    return grid
