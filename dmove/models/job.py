"""One animal's stage one, as a job that a worker runs, and the fit that comes back."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dmove.inference.stage_one.animal import StageOne
from dmove.landscape.reading.grid import Grid
from dmove.store.zarr_arrays import Arrays

from .record import Details, Facts, Order


@dataclass(frozen=True)
class AnimalFit:
    """All that is stored of one animal.

    Attributes:
        stage_one: Its draws, with what stage two needs to pool them.
        order: For each of its terms, the key that sorts it among the terms of all animals.
        facts: Its row in the table of animals.
        arrays: Named arrays for plots, maps and validation.
        details: What else the model's reader needs to know of it.
    """

    stage_one: StageOne
    order: list[Order]
    facts: Facts = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)
    details: Details = field(default_factory=Details)


class Job(Protocol):
    """The work of fitting one animal. It is sent to a worker, so it holds fixes and never raster values."""

    def fingerprint(self) -> str:
        """Return a hash of all that is particular to this animal. A stored fit is reused while it stays the same."""

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return the animal's fit, with `size` draws of its coefficients."""
