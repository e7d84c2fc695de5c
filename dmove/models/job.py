"""One animal's work, and what it leaves."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dmove.inference.stage_one.animal import StageOne
from dmove.landscape.reading.grid import Grid
from dmove.store.zarr_arrays import Arrays

from .record import Details, Facts, Order


@dataclass(frozen=True)
class AnimalFit:
    stage_one: StageOne
    order: list[Order]  # For each of its terms.
    facts: Facts = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)  # Stored with the animal, for plots, maps and validation.
    details: Details = field(default_factory=Details)


class Job(Protocol):
    """It travels to a worker, so it holds fixes and never raster values."""

    def fingerprint(self) -> str:
        """Changes with anything that is particular to this animal. A stored fit is reused while it stays the same."""

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        """Take `size` draws of the animal's coefficients."""
