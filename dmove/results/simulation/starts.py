"""Where and when simulated paths begin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely

from dmove.common.errors import InputError
from dmove.geography.crs import LON_LAT, looks_like_degrees, transform
from dmove.geography.geometry import Geometry
from dmove.geography.vectors import is_vector, read_vectors
from dmove.results.maps.area import NUMBER_PATTERN, is_number_list, locate_area
from dmove.runs.finished import FinishedRun
from dmove.store import storage

# The words that --start takes.
FIXES = "fixes"
ANYWHERE = "anywhere"


def real_fixes(run: FinishedRun) -> list[np.ndarray]:
    """Return each unit's fixes, as rows of time, x and y in the CRS of the run's cells."""

    def read(unit: str) -> np.ndarray:
        return run.animal_arrays(unit, "fixes")["fixes"]

    return list(storage.concurrently(run.address, read, run.unit_ids))


@dataclass(frozen=True)
class Starts:
    """The distribution of starts. Each takes the unit of a random real fix, and by default its time and place too.

    Attributes:
        fixes: The real fixes, as rows of time, x and y.
        unit: The unit of each.
        probability: The probability of each.
        time: The time at which all paths begin, if the user chose one.
        places: Where paths begin, if the user chose that: Shapely points, or triangles that make up an area.
    """

    fixes: np.ndarray
    unit: np.ndarray
    probability: np.ndarray
    time: float | None
    places: np.ndarray | None = None

    @classmethod
    def at_fixes(
        cls,
        run: FinishedRun,
        fixes: Sequence[np.ndarray],
        is_eligible: np.ndarray,
        cells: Geometry,
        time: float | None,
    ) -> Self:
        """Return starts at the fixes of the eligible units, in the CRS of `cells`. All animals are equally likely."""
        unit = np.repeat(np.arange(len(fixes)), [len(track) for track in fixes])
        is_kept = is_eligible[unit]
        unit = unit[is_kept]
        fix_time, x, y = np.vstack(fixes)[is_kept].T
        x, y = transform(x, y, run.cells.crs, cells.crs)

        animal = run.members.nesting.animal[unit]
        weight = 1 / np.bincount(animal)[animal]
        return cls(np.column_stack([np.round(fix_time), x, y]), unit, weight / weight.sum(), time)

    def within(self, area: Any) -> Self:
        """Return starts that are uniform over a Shapely area."""
        triangles = shapely.constrained_delaunay_triangles(area)
        return replace(self, places=shapely.get_parts(triangles))

    def moved_to(self, given: Any, cells: Geometry) -> Self:
        """Return starts at what the user gave: a point, a box, or a file of points or polygons."""
        if is_number_list(given):
            given = given.split(",")

        if isinstance(given, list | tuple | np.ndarray):
            are_numbers = all(re.fullmatch(NUMBER_PATTERN, str(item)) for item in given)
            if are_numbers and len(given) == 2:
                return replace(self, places=_point_on(given, cells))
            if are_numbers and len(given) == 4:
                return self.within(_start_area(given, cells))
        elif is_vector(given):
            shapes = read_vectors(given).shapes_in(cells.crs)
            are_points = not shapely.get_dimensions(shapes).any()
            if are_points:
                return replace(self, places=shapely.get_parts(shapes))
            return self.within(_start_area(given, cells))

        raise InputError(
            f"--start is {given!r}. Give {FIXES}, {ANYWHERE}, X,Y, west,south,east,north, or a file of points or "
            "polygons.",
            code="bad-start",
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the units of `count` random starts, and the starts as rows of time, x and y."""
        chosen = rng.choice(len(self.fixes), count, p=self.probability)
        start = self.fixes[chosen]
        if self.time is not None:
            start[:, 0] = self.time
        if self.places is not None:
            start[:, 1:] = _random_points(self.places, count, rng)
        return self.unit[chosen], start


def _point_on(coordinates: Any, cells: Geometry) -> np.ndarray:
    """Return an array of one Shapely point. Coordinates that miss the cells are read as degrees if they could be."""
    x, y = np.array(coordinates, dtype=float)[:, None]
    may_be_degrees = cells.is_on_earth and looks_like_degrees(x, y)
    if may_be_degrees and not cells.holds(x, y).all():
        x, y = transform(x, y, LON_LAT, cells.crs)
    return np.asarray(shapely.points(x, y))


def _start_area(given: Any, cells: Geometry) -> Any:
    """Return the part of a box or of a file's polygons that lies on the cells."""
    _, shape = locate_area(given, cells, "--start")
    return shape


def _random_points(places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return x and y, shaped (count, 2), uniformly among Shapely points or over Shapely triangles."""
    areas = shapely.area(places)
    if not areas.any():
        return shapely.get_coordinates(rng.choice(places, count))

    triangles = rng.choice(places, count, p=areas / areas.sum())
    # A ring has its first corner again at its end.
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    # Flat Dirichlet weights on the corners give a uniform point of a triangle.
    weights = rng.dirichlet(np.ones(3), (count, 1))
    return np.vecdot(weights, corners.mT)
