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
from dmove.store.records import ADDED, typed
from dmove.tracks.periods import Period, split_names
from dmove.tracks.record import TrackFile, TrackOptions

FORMAT = 5  # Of the run store.
FEWEST_POOL_DRAWS = 4000
LIBRARIES = ("numpy", "scipy", "numba", "pandas", "zarr", "distributed", "rasterio", "pyproj", "shapely", "formulaic")


@dataclass(frozen=True)
class Pooling:
    """The options of stage two."""

    prior: Prior = field(default_factory=Prior)
    sampling: Sampling = field(default_factory=Sampling)
    by: str | None = None
    seed: int = 0
    split: str | None = field(default=None, metadata=ADDED)
    nest: str | None = field(default=None, metadata=ADDED)
    fixed: list[str] = field(default_factory=list, metadata=ADDED)

    def __post_init__(self) -> None:
        if not isinstance(self.split, str | None) or not isinstance(self.nest, str | None):
            raise InputError("--split and --nest take text, such as 'year + season' and 'herd'.")
        fixed = [self.fixed] if isinstance(self.fixed, str) else self.fixed
        object.__setattr__(self, "fixed", sorted({str(each).strip() for each in fixed} - {""}))
        object.__setattr__(self, "split", " + ".join(filter(None, split_names(self.split))) or None)
        object.__setattr__(self, "nest", self.nest or None)
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"--seed is {self.seed!r}. Give a whole number, zero or more.")
        object.__setattr__(self, "seed", int(self.seed))

    @property
    def pool_size(self) -> int:
        """Stage-one draws per animal."""
        return max(FEWEST_POOL_DRAWS, self.sampling.chains * self.sampling.draws)


def generator(seed: int, *purpose: str) -> np.random.Generator:
    """A stream that depends on the seed and its purpose alone, and so on no order or scheduler."""
    return np.random.default_rng([seed, int(storage.digest(purpose), 16)])


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in LIBRARIES}
    return {"dmove": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True)
class DrawsRecord:
    animal: str
    address: str | None
    sha256: str


@dataclass(frozen=True)
class Inputs:
    """What a run was made from. An address is None for what was given in memory."""

    tracks: list[TrackFile] = field(default_factory=list)
    track_options: TrackOptions = field(default_factory=TrackOptions)
    rasters: list[RasterRecord] = field(default_factory=list)
    grid_options: GridOptions | None = None
    cells: Geometry | None = None
    draws: list[DrawsRecord] = field(default_factory=list)
    run: str | None = None  # The run whose animals were pooled again.
    tracks_wkt: str | None = None  # The CRS in which the tracks were given. Runs before format 3 lack it.

    @property
    def addresses(self) -> set[str | None]:
        return {each.address for kind in (self.tracks, self.rasters, self.draws) for each in kind}

    @property
    def layer_fingerprints(self) -> dict[str, str]:
        return {each.layer: each.sha256 for each in self.rasters}


@dataclass(frozen=True)
class Plan:
    reader: type[Reader]  # Stored as the model's `kind`.
    model: Settings
    pooling: Pooling
    inputs: Inputs
    # From each unit's id to the key of its stage one, which is a fingerprint of all that this depends on. A unit is an
    # animal, or with `--split` one of the `periods`.
    animals: dict[str, str] = field(default_factory=dict)
    grid: str | None = None  # Relative to the run, if it lies inside.
    choices: StudyChoices = field(default_factory=StudyChoices)
    periods: dict[str, Period] = field(default_factory=dict)  # By unit, as are the values of each trait.
    traits: dict[str, dict[str, str]] = field(default_factory=dict)
    dropped: dict[str, dict[str, int]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    begun_in_format: int = FORMAT  # An update of the run keeps the defaults of the dmove that began it.
    # These three belong to one attempt.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    versions: dict[str, str] = field(default_factory=_versions)
    started: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Plan":
        stored = {"begun_in_format": 1} | with_notices(stored)
        reader = reader_of(stored["model"]["kind"])
        types = reader.record_types()
        hints = get_type_hints(cls) | {"model": types.settings, "choices": types.choices}
        fields: dict[str, Any] = {name: typed(stored[name], hints[name]) for name in hints.keys() & stored.keys()}
        return cls(reader, **fields)

    def to_json(self) -> dict[str, Any]:
        stored = asdict(self) | {"model": self.model_json()}
        del stored["reader"]
        return stored

    def animal_of(self, unit: str) -> str:
        return self.periods[unit].animal if unit in self.periods else unit

    def model_json(self) -> dict[str, Any]:
        return {"kind": self.reader.kind, **asdict(self.model)}

    def option_changes(self, earlier: "Plan") -> list[str]:
        """The options in which this plan differs from an earlier one. A larger budget only goes on with that run."""
        old, new = earlier.options(), self.options()
        return [name for name in new | old if old.get(name) != new.get(name)]

    def options(self) -> dict[str, Any]:
        parts = self.inputs.track_options, self.pooling, self.pooling.sampling
        options = self.model_json() | {name: value for part in parts for name, value in vars(part).items()}
        return {name: value for name, value in options.items() if name not in ("sampling", "max_sweeps")}

    def replaces_data(self, earlier: "Plan") -> bool:
        """False when this plan only adds animals, or reads the same files again as they now are."""
        same_traits = not (self.pooling.by or self.pooling.nest) or all(
            values.items() <= self.traits.get(name, {}).items() for name, values in earlier.traits.items()
        )
        if earlier.animals.items() <= self.animals.items() and same_traits:
            return False
        files = earlier.inputs.addresses
        same_files = bool(files) and None not in files and files <= self.inputs.addresses
        return not (same_files and earlier.inputs.grid_options == self.inputs.grid_options)

    def has_result_of(self, other: "Plan") -> bool:
        """Whether both lead to the same draws."""
        return (self.animals, self.pooling, self.traits) == (other.animals, other.pooling, other.traits)
