"""What a model must provide. The run store and the cluster know models only through this."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import StageOne
from dmove.landscape.grid import Grid
from dmove.tracks.tracks import Tracks

VALIDATION_ROWS = 5000


@dataclass(frozen=True)
class AnimalFit:
    stage_one: StageOne
    order: list[list[Any]]  # For each term, a key that sorts the terms of all animals.
    facts: dict[str, Any] = field(default_factory=dict)  # Numbers for the table of animals.
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)  # Dimensions and values.
    # For results: the `layers`' ranges, `warnings` with {} for the animals that share them, and the model's own.
    details: dict[str, Any] = field(default_factory=dict)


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
    needs_metric_grid: ClassVar[bool] = False

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The options, as JSON."""

    @abstractmethod
    def layers(self, available: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        """The layers that the model reads, and those of them that are classes."""

    @abstractmethod
    def prepare(self, tracks: Tracks, grid: Grid, earlier: dict[str, Any]) -> Preparation:
        """Check the input, and split the work by animal. The tracks are in the grid's CRS."""


def layer_ranges(samples: Iterable[tuple[str, np.ndarray]]) -> dict[str, dict[str, float]]:
    """The least, the greatest and a typical value of each layer. The typical one occurs, so it suits classes too."""
    found: dict[str, list[list[float]]] = {}
    for name, values in samples:
        if values.size:
            found.setdefault(name, []).append(_least_middle_greatest(values))
    return {
        name: {key: _least_middle_greatest(np.array(each)[:, n])[n] for n, key in enumerate(("min", "typical", "max"))}
        for name, each in found.items()
    }


def _least_middle_greatest(values: np.ndarray) -> list[float]:
    return list(np.sort(values, axis=None)[[0, (values.size - 1) // 2, -1]].astype(float).tolist())


def validation_arrays(used: np.ndarray, available: Rows, rng: np.random.Generator) -> dict[str, Any]:
    """Samples of both, so that validation needs no grid. The weights keep their total."""
    values, weight = available.values, available.weight
    if len(weight) > VALIDATION_ROWS:
        marks = (np.arange(VALIDATION_ROWS) + rng.random()) * weight.sum() / VALIDATION_ROWS
        picked, counts = np.unique(
            np.searchsorted(np.cumsum(weight), marks).clip(max=len(weight) - 1), return_counts=True
        )
        values, weight = values[:, picked], counts * weight.sum() / VALIDATION_ROWS
    arrays = {"available": (("stratum", "term_then_log_weight", "row"), np.vstack([values, np.log(weight)])[None])}
    return arrays | {"used": (("term", "use"), used[:, :: 1 + used.shape[1] // VALIDATION_ROWS])}
