"""Where and when simulated paths begin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely

from dmove.common.errors import InputError, template_of
from dmove.geography.crs import LON_LAT, looks_like_degrees, transform
from dmove.geography.geometry import Geometry
from dmove.geography.vectors import is_vector, read_vectors
from dmove.results.maps.area import NUMBER, area_on
from dmove.runs.finished import FinishedRun
from dmove.store import storage

FIXES, ANYWHERE = "fixes", "anywhere"


def real_fixes(run: FinishedRun) -> list[np.ndarray]:
    """Of each unit, as rows of time, x and y on the run's cells."""
    return list(storage.concurrently(run.address, lambda unit: run.animal_arrays(unit, "fixes")["fixes"], run.unit_ids))


@dataclass(frozen=True)
class Starts:
    """Each start takes after a real fix: it has that fix's unit, and unless others are given its time and place."""

    fixes: np.ndarray  # Rows of time, x and y.
    unit: np.ndarray
    chance: np.ndarray
    time: float | None
    places: np.ndarray | None = None  # Points, or triangles.

    @classmethod
    def at_fixes(
        cls, run: FinishedRun, fixes: Sequence[np.ndarray], units: np.ndarray, cells: Geometry, time: float | None
    ) -> Self:
        """Of the units that are marked, every animal is as likely as any other."""
        unit, every = np.repeat(np.arange(len(fixes)), list(map(len, fixes))), np.vstack(fixes)
        unit, every = unit[units[unit]], every[units[unit]]
        animal = run.members.nesting.animal[unit]
        chance = 1 / np.bincount(animal)[animal]
        moved = np.column_stack([np.round(every[:, 0]), *transform(every[:, 1], every[:, 2], run.cells.crs, cells.crs)])
        return cls(moved, unit, chance / chance.sum(), time)

    def within(self, shape: Any) -> Self:
        return replace(self, places=shapely.get_parts(shapely.constrained_delaunay_triangles(shape)))

    def moved_to(self, given: Any, cells: Geometry) -> Self:
        """To a point, a box, or a file of points or polygons."""
        if isinstance(given, str) and re.fullmatch(f"{NUMBER}(,{NUMBER})*", given):
            given = given.split(",")
        is_listed = isinstance(given, list | tuple | np.ndarray)
        is_numbers = is_listed and all(re.fullmatch(NUMBER, str(each)) for each in given)
        if is_numbers and len(given) == 2:
            x, y = np.array(given, dtype=float)[:, None]
            if cells.is_on_earth and looks_like_degrees(x, y) and not cells.window.holds(*cells.cell_of(x, y)).all():
                x, y = transform(x, y, LON_LAT, cells.crs)
            return replace(self, places=shapely.points(x, y))
        if not (is_numbers and len(given) == 4 if is_listed else is_vector(given)):
            raise InputError(
                f"--start is {given!r}. Give {FIXES}, {ANYWHERE}, X,Y, west,south,east,north, or a file of points or "
                "polygons."
            )
        if not is_numbers and not shapely.get_dimensions(shapes := read_vectors(given).shapes_in(cells.crs)).any():
            return replace(self, places=shapely.get_parts(shapes))
        try:
            return self.within(area_on(given, cells)[1])
        except InputError as error:
            raise InputError(template_of(error).replace("--area", "--start")) from error

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Their units, and rows of time, x and y."""
        chosen = rng.choice(len(self.fixes), count, p=self.chance)
        start = self.fixes[chosen]
        if self.time is not None:
            start[:, 0] = self.time
        if self.places is not None and (areas := shapely.area(self.places)).any():
            corners = shapely.get_coordinates(rng.choice(self.places, count, p=areas / areas.sum())).reshape(-1, 4, 2)
            start[:, 1:] = np.vecdot(rng.dirichlet(np.ones(3), (count, 1)), corners[:, :3].mT)
        elif self.places is not None:
            start[:, 1:] = shapely.get_coordinates(rng.choice(self.places, count))
        return self.unit[chosen], start
