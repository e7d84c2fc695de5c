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
from dmove.landscape.outlines import BuiltInDomain, domain_outline
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import Dates
from dmove.models.fitted.reader import Reader
from dmove.models.job import AnimalFit, Job
from dmove.models.model import Model, Preparation
from dmove.models.preparing import checks
from dmove.models.preparing.time_varying import layer_dates_at_fixes
from dmove.models.record import StudyChoices
from dmove.tables.table import as_numbers
from dmove.tracks.tracks import Tracks

from .draws import Draws, as_animal_fit
from .reader import CustomReader, CustomSettings


@dataclass(frozen=True)
class CustomAnimal:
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
        """Return the layers over the box around the fixes, widened by `buffer`, as an xarray Dataset.

        Layers with dates are left out. Their values at the fixes are in `fixes`.
        """
        import xarray as xr  # It is slow to import, and few fits need it.

        grid = self._grid
        if grid is None:
            raise InputError("There is no window to read, because `fit` was given no rasters.", code="no-rasters")
        x, y = self.fixes[["x", "y"]].to_numpy().T
        box = domain_outline(BuiltInDomain("bbox"), x, y, units.metres(buffer, "buffer"), grid.geometry)
        window = grid.geometry.covering(box.bounds)

        undated = [name for name in self._layers if not grid.layers[name].timeline]
        layers = {name: (("y", "x"), grid.read(name, window)) for name in undated}
        centre_x, centre_y = grid.geometry.centres(window)
        return xr.Dataset(layers, {"x": centre_x, "y": centre_y})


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
    function: Callable[[CustomAnimal], Draws]
    _: KW_ONLY
    covariates: Sequence[str] | None = None
    version: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("Custom takes a function from an animal to dmove.Draws.", code="not-a-function")

    @property
    def needs_grid(self) -> bool:
        """Whether the model cannot be fitted without rasters."""
        return bool(self.covariates)

    def settings(self) -> CustomSettings:
        """Return the user's settings, as a run stores them."""
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        covariates = None if self.covariates is None else list(self.covariates)
        return CustomSettings(name, self.version, covariates)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """Return what the model asks of the grid, after checking that each covariate can be had from the layers."""
        covariates = self.covariates or ()
        for name in covariates:
            derived = None if name in layers else derivation(name)
            if derived and derived.describes_step:
                raise InputError(
                    f"{derived.function}() describes a step, so only step selection can use it.",
                    code="term-needs-steps",
                )
        for name in covariates:
            for root in roots(name, layers):
                if root not in layers:
                    raise InputError(f"There is no layer {root!r}. {choices_hint(root, layers)}", code="unknown-layer")
        return Needs(list(covariates or layers), [], finest=False)

    def prepare(self, tracks: Tracks, grid: Grid | None, earlier: StudyChoices | None) -> Preparation:
        """Drop the fixes at which a layer has no data, and return one job for each animal."""
        layers = []
        dates = {}
        if grid is not None:
            layers = self.needs(grid.layers, tracks).layers
            tracks, _ = checks.on_usable_cells(tracks, grid, layers)
            dates = layer_dates_at_fixes(tracks, grid, layers)
        other_columns = tracks.others.drop(columns=["time", "x", "y", *layers], errors="ignore")
        other_columns = other_columns.apply(_numbers_if_possible)

        # Without a version, a random one keeps any stored animal from being reused.
        version = self.version or uuid.uuid4().hex
        spans = tracks.spans()
        jobs: dict[str, Job] = {}
        for animal, fixes in tracks.by_animal():
            jobs[animal] = CustomJob(
                function=self.function,
                version=version,
                animal=animal,
                fixes=fixes[["time", "x", "y"]].join(other_columns),
                layers=layers,
                dates={name: at_fixes[spans[animal]] for name, at_fixes in dates.items()},
            )
        return Preparation(tracks, jobs, checks.emptied_animals(tracks))


def _numbers_if_possible(column: pd.Series) -> pd.Series:
    """Return a column of text as numbers if all of it can be read so, and otherwise as it is."""
    if column.dtype != object:
        return column
    numbers, unreadable = as_numbers(column)
    return column if len(unreadable) else numbers


@dataclass(frozen=True)
class CustomJob:
    """One call of the user's function. `dates` says which date of each dated layer holds at each fix."""

    function: Callable[[CustomAnimal], Draws]
    version: str
    animal: str
    fixes: pd.DataFrame
    layers: list[str]
    dates: Dates

    def fingerprint(self) -> str:
        """Return the function's version, with a checksum of each fix."""
        table = self.fixes.assign(**self.dates).astype(str)
        checksums = pd.util.hash_pandas_object(table, index=False)
        return f"{self.version} {checksums.to_numpy().tobytes().hex()}"

    def fit(self, grid: Grid | None, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return the draws that the user's function makes, however many they are."""
        fixes = self.fixes.reset_index(drop=True)
        if grid is not None:
            row, column = grid.geometry.cell_of(fixes["x"].to_numpy(), fixes["y"].to_numpy())
            fixes = fixes.assign(**grid.sample(self.layers, row, column, self.dates))
        draws = self.function(CustomAnimal(self.animal, fixes, rng, grid, self.layers))
        fit = as_animal_fit(draws)
        return AnimalFit(fit.stage_one, fit.order, {"fixes": len(fixes), **fit.facts})
