"""A model before it is fitted: it checks a study, and splits it into one job for each animal."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Self, TypeVar

from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.tracks.animal_table import AnimalSource
from dmove.tracks.reading import as_tracks
from dmove.tracks.tracks import Tracks

from .fitted.reader import Reader
from .job import Job
from .record import Settings, StudyChoices

# The record of what a model decides once for the whole study.
StudyChoicesT = TypeVar("StudyChoicesT", bound=StudyChoices)


@dataclass(frozen=True)
class Preparation:
    """A study that is ready to be fitted.

    Attributes:
        tracks: The fixes that will be used.
        jobs: The job of each animal that can be fitted.
        refused: For each of the other animals, why it cannot be.
        choices: What was decided once for the whole study.
    """

    tracks: Tracks
    jobs: Mapping[str, Job]
    refused: dict[str, str]
    choices: StudyChoices = field(default_factory=StudyChoices)


class Model(ABC, Generic[StudyChoicesT]):
    """The base of all models. Its methods are for dmove's own use."""

    reader: ClassVar[type[Reader]]

    @property
    def needs_grid(self) -> bool:
        """Whether the model reads rasters."""
        return True

    def read(self, source: Any, animals: AnimalSource | None) -> Tracks:
        """Return the study's data, from what `fit` was given."""
        return as_tracks(source, animals)

    def with_defaults_of(self, run_format: int) -> Self:
        """Return the model with which to update a run that was begun in this format.

        Options that were not given then mean what they did in that format.
        """
        return self

    @abstractmethod
    def settings(self) -> Settings:
        """Return the user's options, in the form that the run stores."""

    @abstractmethod
    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """Return what the model needs of the rasters, which have these `layers`."""

    @abstractmethod
    def prepare(self, tracks: Tracks, grid: Grid, earlier: StudyChoicesT | None) -> Preparation:
        """Check the study, and return a job for each animal.

        The tracks are in the grid's CRS. `earlier` holds the choices of the run that is being updated, if any.
        """
