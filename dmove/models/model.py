"""A model before it is fitted: it checks a study, and splits it into one job for each animal."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Self, TypeVar

from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.tracks.reading import as_tracks
from dmove.tracks.tracks import Tracks
from dmove.tracks.traits import AnimalSource

from .fitted.reader import Reader
from .job import Job
from .record import Settings, StudyChoices

Chosen = TypeVar("Chosen", bound=StudyChoices)


@dataclass(frozen=True)
class Preparation:
    tracks: Tracks  # The fixes that will be used.
    jobs: Mapping[str, Job]
    refused: dict[str, str]  # Animals that cannot be fitted, and why.
    choices: StudyChoices = field(default_factory=StudyChoices)


class Model(ABC, Generic[Chosen]):
    """Its methods are for dmove's own use."""

    reader: ClassVar[type[Reader]]

    @property
    def needs_grid(self) -> bool:
        return True

    def read(self, source: Any, animals: AnimalSource | None) -> Tracks:
        """The study's data, from what `fit` was given."""
        return as_tracks(source, animals)

    def with_defaults_of(self, run_format: int) -> Self:
        """For updating a run that was begun in this format: options that were not given mean what they did then."""
        return self

    @abstractmethod
    def settings(self) -> Settings: ...

    @abstractmethod
    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """What the model wants of the rasters, which have these `layers`."""

    @abstractmethod
    def prepare(self, tracks: Tracks, grid: Grid, earlier: Chosen | None) -> Preparation:
        """The tracks are in the grid's CRS. `earlier` holds the choices of the run that is being updated, if any."""
