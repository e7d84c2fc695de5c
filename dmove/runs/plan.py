"""The record of a run: all that is needed to repeat it, and to tell it from another."""

import functools
import importlib.metadata
import platform
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dmove.common.errors import InputError
from dmove.common.version import __version__
from dmove.inference.stage_two.prior import Prior
from dmove.inference.stage_two.sampling import Sampling
from dmove.store import storage

FEWEST_POOL_DRAWS = 4000
LIBRARIES = ("numpy", "scipy", "numba", "pandas", "zarr", "distributed", "rasterio", "pyproj", "shapely", "formulaic")


@dataclass(frozen=True)
class Pooling:
    """The options of stage two."""

    prior: Prior = field(default_factory=Prior)
    sampling: Sampling = field(default_factory=Sampling)
    by: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"--seed is {self.seed!r}. Give a whole number, zero or more.")
        object.__setattr__(self, "seed", int(self.seed))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Pooling":
        return cls(Prior(**stored["prior"]), Sampling(**stored["sampling"]), stored["by"], stored["seed"])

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
class Plan:
    token: str  # Of this one attempt.
    model: dict[str, Any]  # Its kind and options.
    pooling: dict[str, Any]
    animals: dict[str, str]  # From id to the key of its stage one, which is a fingerprint of all that this depends on.
    inputs: dict[str, Any]  # tracks, track_options, rasters, grid_options, draws, run
    grid: str | None = None  # Relative to the run, if it lies inside.
    choices: dict[str, Any] = field(default_factory=dict)
    traits: dict[str, dict[str, str]] = field(default_factory=dict)
    dropped: dict[str, dict[str, int]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=_versions)
    started: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def option_changes(earlier: Plan, model: dict[str, Any], pooling: Pooling, track_options: Any) -> list[str]:
    """The options in which a request differs from an earlier run. A larger budget only goes on with that run."""

    def flat(model: dict[str, Any], pooling: dict[str, Any], track_options: Any) -> dict[str, Any]:
        options = {**model, **(track_options or {}), **pooling, **pooling["sampling"]}
        return {name: value for name, value in options.items() if name not in ("sampling", "max_sweeps")}

    old = flat(earlier.model, earlier.pooling, earlier.inputs.get("track_options"))
    new = flat(model, asdict(pooling), track_options)
    return [name for name in new | old if storage.digest(old.get(name)) != storage.digest(new.get(name))]


def replaces_data(earlier: Plan, plan: Plan) -> bool:
    """False when the plan only adds animals, or reads the same files again as they now are."""

    def addresses(each: Plan) -> set[str | None]:
        return {source["address"] for kind in ("tracks", "rasters", "draws") for source in each.inputs.get(kind, [])}

    same_traits = not plan.pooling["by"] or all(
        values.items() <= plan.traits.get(name, {}).items() for name, values in earlier.traits.items()
    )
    if earlier.animals.items() <= plan.animals.items() and same_traits:
        return False
    same_files = None not in addresses(earlier) and addresses(earlier) <= addresses(plan)
    return not (
        same_files and addresses(earlier) and earlier.inputs.get("grid_options") == plan.inputs.get("grid_options")
    )
