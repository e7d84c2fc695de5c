"""The record of a run: all that is needed to repeat it, and to tell it from another."""

import functools
import importlib.metadata
import platform
import uuid
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, get_type_hints

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import Notice
from dmove.common.text import as_names
from dmove.common.version import __version__
from dmove.geography.geometry import Geometry
from dmove.inference.stage_two.prior import Prior
from dmove.inference.stage_two.sampling import Sampling
from dmove.landscape.building.habitat import GridOptions, RasterRecord
from dmove.models.catalogue import reader_of
from dmove.models.fitted.reader import Reader
from dmove.models.record import Settings, StudyChoices
from dmove.store import storage
from dmove.store.migration import with_notices
from dmove.store.records import ADDED, record_from_json
from dmove.tracks.periods import Period, split_names
from dmove.tracks.record import TrackFile, TrackOptions

FORMAT = 5  # The format of the run store.
MIN_POOL_SIZE = 4000  # Stage-one draws for each animal.
# The libraries whose versions a run records.
LIBRARIES = ("numpy", "scipy", "numba", "pandas", "zarr", "distributed", "rasterio", "pyproj", "shapely", "formulaic")


@dataclass(frozen=True)
class Pooling:
    """The options of stage two, as `dmove.fit` describes them, and the seed of both stages."""

    prior: Prior = field(default_factory=Prior)
    sampling: Sampling = field(default_factory=Sampling)
    by: str | None = None
    seed: int = 0
    split: str | None = field(default=None, metadata=ADDED)
    nest: str | None = field(default=None, metadata=ADDED)
    fixed: list[str] = field(default_factory=list, metadata=ADDED)

    def __post_init__(self) -> None:
        """Check the options, and spell each in one way, so that equal options have equal fingerprints."""
        if not isinstance(self.split, str | None) or not isinstance(self.nest, str | None):
            raise InputError(
                "--split and --nest take text, such as 'year + season' and 'herd'.", code="bad-split-or-nest"
            )
        fixed_terms = {term.strip() for term in as_names(self.fixed)} - {""}
        split_variables = [name for name in split_names(self.split) if name]
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"--seed is {self.seed!r}. Give a whole number, zero or more.", code="bad-seed")
        object.__setattr__(self, "fixed", sorted(fixed_terms))
        object.__setattr__(self, "split", " + ".join(split_variables) or None)
        object.__setattr__(self, "nest", self.nest or None)
        object.__setattr__(self, "seed", int(self.seed))

    @property
    def pool_size(self) -> int:
        """The number of stage-one draws for each animal."""
        return max(MIN_POOL_SIZE, self.sampling.chains * self.sampling.draws)


def generator(seed: int, *purpose: str) -> np.random.Generator:
    """Return a random generator that depends on the seed and its purpose alone, and so on no order or scheduler."""
    purpose_number = int(storage.digest(purpose), 16)
    return np.random.default_rng([seed, purpose_number])


@dataclass(frozen=True)
class DrawsRecord:
    """One file of draws from another sampler. `sha256` is the fingerprint of all that animal's draws."""

    animal: str
    address: str | None
    sha256: str


@dataclass(frozen=True)
class Inputs:
    """What a run was made from. An address is None for what was given in memory.

    Attributes:
        cells: The cells of the grid, if there is one.
        run: The address of the run whose animals were pooled again, if that is how this one was made.
        tracks_wkt: The CRS in which the tracks were given. Runs of format 1 lack it.
    """

    tracks: list[TrackFile] = field(default_factory=list)
    track_options: TrackOptions = field(default_factory=TrackOptions)
    rasters: list[RasterRecord] = field(default_factory=list)
    grid_options: GridOptions | None = None
    cells: Geometry | None = None
    draws: list[DrawsRecord] = field(default_factory=list)
    run: str | None = None
    tracks_wkt: str | None = None

    @property
    def addresses(self) -> set[str | None]:
        """The addresses of all the tracks, rasters and draws."""
        files: list[TrackFile | RasterRecord | DrawsRecord] = [*self.tracks, *self.rasters, *self.draws]
        return {file.address for file in files}

    @property
    def layer_fingerprints(self) -> dict[str, str]:
        """The fingerprint of each layer, by its name."""
        return {raster.layer: raster.sha256 for raster in self.rasters}


def _new_token() -> str:
    return uuid.uuid4().hex


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in LIBRARIES}
    return {"dmove": __version__, "python": platform.python_version(), **libraries}


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Plan:
    """What a run fits, and from what. A *unit* has a stage one: it is an animal, or with `--split` one of its periods.

    Attributes:
        reader: The class that reads the model's results. It is stored as the model's `kind`.
        model: The model's settings, as the user gave them.
        pooling: The options of stage two.
        inputs: The files, and how they were read.
        animals: For each unit, the key of its stage one, which is a fingerprint of all that this depends on.
        grid: The grid's address. It is relative to the run if it lies inside.
        choices: What the model settled for the whole study.
        periods: With `--split`, each unit's period.
        traits: For each trait, its value for each unit.
        dropped: For each animal, the number of fixes that were dropped for each reason.
        refused: The units that cannot be fitted, and why. Each cause is a template, as in `Notice`.
        warnings: The warnings about the input.
        begun_in_format: The format in which the run was begun. An update keeps the defaults of that release.
        token: The random name of this attempt.
        versions: The versions of dmove, Python and the libraries in this attempt.
        started: When this attempt started.
    """

    reader: type[Reader]
    model: Settings
    pooling: Pooling
    inputs: Inputs
    animals: dict[str, str] = field(default_factory=dict)
    grid: str | None = None
    choices: StudyChoices = field(default_factory=StudyChoices)
    periods: dict[str, Period] = field(default_factory=dict)
    traits: dict[str, dict[str, str]] = field(default_factory=dict)
    dropped: dict[str, dict[str, int]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    begun_in_format: int = FORMAT
    token: str = field(default_factory=_new_token)
    versions: dict[str, str] = field(default_factory=_versions)
    started: str = field(default_factory=_now)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Plan":
        """Return the plan that was stored so, in any format."""
        stored = with_notices(stored)
        stored.setdefault("begun_in_format", 1)
        reader = reader_of(stored["model"]["kind"])
        model_types = reader.record_types()
        field_types = get_type_hints(cls) | {"model": model_types.settings, "choices": model_types.choices}
        fields: dict[str, Any] = {}
        for name, field_type in field_types.items():
            if name in stored:
                fields[name] = record_from_json(stored[name], field_type)
        return cls(reader, **fields)

    def to_json(self) -> dict[str, Any]:
        """Return the plan as it is stored."""
        stored = asdict(self)
        stored["model"] = self.model_json()
        del stored["reader"]
        return stored

    def model_json(self) -> dict[str, Any]:
        """Return the model's kind and settings as they are stored."""
        return {"kind": self.reader.kind, **asdict(self.model)}

    def animal_of(self, unit: str) -> str:
        """Return the animal to which a unit belongs."""
        return self.periods[unit].animal if unit in self.periods else unit

    def options(self) -> dict[str, Any]:
        """Return the options that tell one run from another. A larger `max_sweeps` only goes on with the same run."""
        options = self.model_json()
        for group in (self.inputs.track_options, self.pooling, self.pooling.sampling):
            options.update(vars(group))
        del options["sampling"]
        del options["max_sweeps"]
        return options

    def option_changes(self, earlier: "Plan") -> list[str]:
        """Return the names of the options in which this plan differs from an earlier one."""
        old = earlier.options()
        new = self.options()
        return [name for name in new | old if old.get(name) != new.get(name)]

    def replaces_data(self, earlier: "Plan") -> bool:
        """Return False if this plan only adds animals to an earlier one, or reads its files again as they are today."""
        keeps_animals = earlier.animals.items() <= self.animals.items()
        if keeps_animals and self._keeps_traits_of(earlier):
            return False
        earlier_files = earlier.inputs.addresses
        were_all_files = bool(earlier_files) and None not in earlier_files
        reads_same_files = were_all_files and earlier_files <= self.inputs.addresses
        has_same_grid_options = earlier.inputs.grid_options == self.inputs.grid_options
        return not (reads_same_files and has_same_grid_options)

    def _keeps_traits_of(self, earlier: "Plan") -> bool:
        """Return whether the earlier plan's units have the same traits in this one, or no trait is used."""
        if not self.pooling.by and not self.pooling.nest:
            return True
        for name, earlier_values in earlier.traits.items():
            values = self.traits.get(name, {})
            if not earlier_values.items() <= values.items():
                return False
        return True

    def has_result_of(self, other: "Plan") -> bool:
        """Return whether both plans lead to the same draws."""
        return self.animals == other.animals and self.pooling == other.pooling and self.traits == other.traits
