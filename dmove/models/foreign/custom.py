"""A user's own first stage, run on the cluster like a built-in model."""

import uuid
from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError, choices_hint
from dmove.formulas.derivations import derivation, roots
from dmove.landscape.building.needs import Needs
from dmove.landscape.outlines import BuiltIn, outline
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import Dates
from dmove.models.fitted.reader import Reader
from dmove.models.job import AnimalFit, Job
from dmove.models.model import Model, Preparation
from dmove.models.preparing import checks
from dmove.models.preparing.occasions import Occasions
from dmove.models.record import StudyChoices
from dmove.tables.table import as_numbers
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import moments

from .draws import Draws, as_animal_fit
from .reader import CustomReader, CustomSettings


@dataclass(frozen=True)
class Animal:
    """What a `Custom` model's function is given.

    Attributes:
        id: the animal's id.
        fixes: `time`, `x` and `y` in the grid's CRS, each layer's value at the fix, and the tracks' other columns.
        rng: a random generator of the animal's own, derived from the run's seed.
    """

    id: str
    fixes: pd.DataFrame
    rng: np.random.Generator
    _grid: Grid | None = field(repr=False)
    _layers: Sequence[str] = field(repr=False)

    def window(self, buffer: units.Distance = 0) -> Any:
        """Read the layers over the box around the fixes, widened by `buffer`, as an xarray Dataset.

        Layers with dates are left out. Their values at the fixes are in `fixes`.
        """
        import xarray as xr

        if self._grid is None:
            raise InputError("There is no window to read, because `fit` was given no rasters.")
        geometry, (x, y) = self._grid.geometry, self.fixes[["x", "y"]].to_numpy().T
        window = geometry.covering(outline(BuiltIn("bbox"), x, y, units.metres(buffer, "buffer"), geometry).bounds)
        layers = {
            name: (("y", "x"), self._grid.read(name, window))
            for name in self._layers
            if not self._grid.layers[name].timeline
        }
        return xr.Dataset(layers, dict(zip("xy", geometry.centres(window), strict=True)))


@dataclass(frozen=True)
class Custom(Model[StudyChoices]):
    """Fit each animal with your own `function`, which returns `dmove.Draws`.

    It is given an object with the animal's `id`, `fixes` and `rng`, whose `window(buffer)` reads its part of the grid.

    Attributes:
        covariates: the layers that it needs, which may be derived, as "slope(elev)" is; by default all that are given.
            Fixes where one has no data are dropped.
        version: your name for this state of the function. dmove cannot tell when a function has changed, so finished
            animals are reused only if this is given and the same.
    """

    reader: ClassVar[type[Reader]] = CustomReader
    function: Callable[[Animal], Draws]
    _: KW_ONLY
    covariates: Sequence[str] | None = None
    version: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("Custom takes a function from an animal to dmove.Draws.")

    @property
    def needs_grid(self) -> bool:
        return bool(self.covariates)

    def settings(self) -> CustomSettings:
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        return CustomSettings(name, self.version, None if self.covariates is None else list(self.covariates))

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        for made in filter(None, map(derivation, set(self.covariates or ()) - set(layers))):
            if made.is_of_a_step:
                raise InputError(f"{made.function}() describes a step, so only step selection can use it.")
        for name in (root for each in self.covariates or () for root in roots(each, layers)):
            if name not in layers:
                raise InputError(f"There is no layer {name!r}. {choices_hint(name, layers)}")
        return Needs(list(self.covariates or layers), [], finest=False)

    def prepare(self, tracks: Tracks, grid: Grid | None, earlier: StudyChoices | None) -> Preparation:
        layers = self.needs(grid.layers, tracks).layers if grid else []
        if grid is not None:
            tracks = checks.on_usable_cells(tracks, grid, layers)[0]
        others = tracks.others.drop(columns=["time", "x", "y", *layers], errors="ignore").apply(_numbers_if_possible)
        dates, spans = Occasions(dates=grid.dates_at(layers, moments(tracks)) if grid else {}), tracks.spans()
        salt = self.version or uuid.uuid4().hex
        jobs: dict[str, Job] = {
            animal: CustomJob(
                self.function, salt, animal, fixes[["time", "x", "y"]].join(others), layers, dates[spans[animal]].dates
            )
            for animal, fixes in tracks.by_animal()
        }
        return Preparation(tracks, jobs, checks.emptied_animals(tracks))


def _numbers_if_possible(column: pd.Series) -> pd.Series:
    if column.dtype != object:
        return column
    numbers, unreadable = as_numbers(column)
    return column if len(unreadable) else numbers


@dataclass(frozen=True)
class CustomJob:
    function: Callable[[Animal], Draws]
    salt: str
    animal: str
    fixes: pd.DataFrame
    layers: list[str]
    dates: Dates  # Of each fix.

    def fingerprint(self) -> str:
        rows = pd.util.hash_pandas_object(self.fixes.assign(**self.dates).astype(str), index=False)
        return f"{self.salt} {rows.to_numpy().tobytes().hex()}"

    def fit(self, grid: Grid | None, size: int, rng: np.random.Generator) -> AnimalFit:
        fixes = self.fixes.reset_index(drop=True)
        if grid is not None:
            cells = grid.geometry.cell_of(fixes["x"].to_numpy(), fixes["y"].to_numpy())
            fixes = fixes.assign(**grid.sample(self.layers, *cells, self.dates))
        fit = as_animal_fit(self.function(Animal(self.animal, fixes, rng, grid, self.layers)))
        return AnimalFit(fit.stage_one, fit.order, {"fixes": len(fixes), **fit.facts})
