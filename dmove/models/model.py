"""What a model must provide. The run store and the cluster know models only through this."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from ..inference.stage_one import StageOne
from ..inputs.geometry import Geometry
from ..inputs.grid import Grid
from ..inputs.tracks import Tracks


@dataclass(frozen=True)
class AnimalFit:
    stage_one: StageOne
    order: list[list[Any]]  # For each term, a key that sorts the terms of all animals.
    facts: dict[str, Any] = field(default_factory=dict)  # Numbers for the table of animals.
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)  # Dimensions and values.


class Job(Protocol):
    """One animal's work. It travels to a worker, so it holds fixes and never raster values."""

    def fingerprint(self) -> str:
        """Covers all that is particular to this animal."""

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit: ...


@dataclass(frozen=True)
class Preparation:
    tracks: Tracks  # The fixes that will be used.
    jobs: dict[str, Job]
    refused: dict[str, str]  # Animals that cannot be fitted, and why.
    choices: dict[str, Any]  # Made for the whole study; stored with the run, and handed back when it is updated.


class Model(ABC):
    """Its methods are for dmove's own use."""

    kind: ClassVar[str]

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The options, as JSON."""

    @abstractmethod
    def layers(self, available: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        """The layers that the model reads, and those of them that are classes."""

    def geometry(self, offered: Geometry, tracks: Tracks, earlier: dict[str, Any]) -> Geometry:
        """The cells that the model needs, given the rasters' own and the tracks placed on those."""
        return offered

    @abstractmethod
    def prepare(self, tracks: Tracks, grid: Grid, earlier: dict[str, Any]) -> Preparation:
        """Check the input, and split the work by animal. The tracks are in the grid's CRS."""
